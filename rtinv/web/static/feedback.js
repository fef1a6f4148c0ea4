// The operator's view of a feedback protocol.

import { BLUE, INK, timeChart, YELLOW } from "./chart.js";
import { $, milliseconds, minutes, number, write } from "./text.js";

const SPAN = 20; // s

export class Feedback {
  kinds = ["feedback", "info"];
  protocols = new Set();

  constructor(store) {
    this.store = store;
  }

  draw() {
    const { latest: { info, feedback }, history, now } = this.store;
    for (const { source } of history.feedback) {
      if (!this.protocols.has(source)) $("protocol").add(new Option(source, source));
      this.protocols.add(source);
    }
    $("protocol").hidden = this.protocols.size < 2;
    const query = new URLSearchParams(location.search);
    if (this.protocols.size > 1) query.set("protocol", $("protocol").value);
    $("participant").search = query;
    if (feedback && !history.feedback.some((row) => row.source === $("protocol").value)) $("protocol").value = feedback.source;
    const rows = history.feedback.filter((row) => row.source === $("protocol").value && row.time > now - SPAN - 1);
    const last = rows.at(-1);
    const values = rows.flatMap((row) => [row.value, row.threshold]);
    // Powers in SI units are tiny, so the axis counts in a power of ten that the caption names.
    const size = Math.max(0, ...values.map(Math.abs));
    const power = size && size < 0.01 ? 3 * Math.floor(Math.log10(size) / 3) : 0;
    const chart = timeChart($("feedback"), { now, span: SPAN, values, factor: 10 ** -power });
    $("meter").hidden = !last;
    write("feedback-empty", last || !info ? "" : info.plugins.includes("feedback") ? "Waiting for the protocol." : "No protocol runs. Add --plugin feedback.");
    write("feedback-state", last ? words(last.reward ? "★ reward" : last.state, last.block !== last.state && last.block, last.remaining != null && `${minutes(last.remaining)} left`) : "");
    write("feedback-note", last ? words(
      `${last.measure} ${number(last.value * 10 ** -power)}${power ? `e${power}` : ""} ${last.unit === "1" ? "" : last.unit}`,
      last.z != null && `z ${last.z.toFixed(1)}`, `score ${Math.floor(last.score)} s`, `delay ${milliseconds(last.delay)}`,
    ) : "");
    if (!last) return;
    $("meter").classList.toggle("reward", last.reward);
    $("meter-level").style.width = `${100 * last.level}%`;
    chart?.shade(rows, (row) => row.reward, `${YELLOW}30`);
    chart?.line(rows, (row) => row.threshold, INK, 1, [6, 4]);
    chart?.line(rows, (row) => row.value, BLUE);
  }
}

const words = (...parts) => parts.filter(Boolean).join(" · ");
