// τ² against its threshold, the standing alarm, and the log.

import { BLUE, label, ORANGE, timeChart } from "./chart.js";
import { $, element, minutes, number, write } from "./text.js";

const SPAN = 30; // s
const LOGGED = 60; // markers

export class Consistency {
  kinds = ["consistency", "status"];

  constructor(store) {
    this.store = store;
  }

  draw() {
    const { latest: { consistency: last, info, status }, history, now } = this.store;
    const rows = history.consistency.filter((row) => row.time > now - SPAN - 1);
    const values = rows.flatMap((row) => [row.tau2, row.threshold]);
    const chart = timeChart($("consistency"), { now, span: SPAN, values, log: true });
    const absent = info?.plugins.includes("consistency")
      ? status?.plugins?.consistency?.message || "Learning the baseline."
      : "Nothing is tested. Add --plugin consistency.";
    write("consistency-empty", chart || !info ? "" : absent);
    write("tau", chart ? `τ² ${number(last.tau2)} · threshold ${number(last.threshold)}` : "");
    if (!chart) return;
    chart.shade(rows, (row) => row.flagged, `${ORANGE}38`);
    chart.line(rows, (row) => row.threshold, ORANGE, 1.3, [6, 4], 11);
    chart.line(rows, (row) => row.tau2, BLUE, 1.8, [], 11);
    label(chart.pen, "threshold", chart.width, chart.y(last.threshold) + 0.9 * chart.em, "right", ORANGE);
  }
}

export class Log {
  kinds = ["alarm", "markers", "status"];

  constructor(store) {
    this.store = store;
  }

  draw() {
    const { history, alarms, origin, latest: { status } } = this.store;
    $("alarm").hidden = !alarms.length;
    $("alarm").classList.toggle("repaired", alarms.every((alarm) => alarm.repaired));
    write("alarm", alarms.map((alarm) => `▲ ${alarm.message || alarm.cause}`).join("  "));
    const entry = (when, text, className = "") => element("li", { className }, element("time", {}, when), element("span", {}, text));
    const events = [...history.alarm, ...history.markers.slice(-LOGGED)].sort((a, b) => b.time - a.time);
    const entries = events.map(({ kind, time, state, message, cause, source, repaired, label: text }) => {
      const when = origin === null ? "" : minutes(time - origin);
      if (kind === "markers") return entry(when, `◆ ${text}`);
      return state === "raised" ? entry(when, `▲ ${message || cause}`, repaired ? "" : "trouble") : entry(when, `✓ The ${source} alarm has cleared.`);
    });
    entries.push(...(status?.warnings ?? []).map((warning) => entry("note", warning)).reverse());
    const words = entries.map((each) => each.textContent).join("");
    if (words !== $("log").textContent) $("log").replaceChildren(...entries);
    $("log-empty").hidden = entries.length > 0;
  }
}
