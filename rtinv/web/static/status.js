// The header, and the notice that covers the panels whenever they are not live.

import { $, element, milliseconds, number, write } from "./text.js";

const METHODS = { sloreta: "sLORETA", eloreta: "eLORETA", dspm: "dSPM", wmne: "wMNE" };
const ENGINE = {
  waiting: ["Waiting", "Waiting for an EEG stream"],
  starting: ["Starting", "Building the head model"],
  running: ["Live", ""],
  stalled: ["Stalled", "The EEG stream has stalled"],
  lost: ["Stream lost", "The EEG stream is gone"],
  error: ["Error", "The stream cannot be used"],
  stopped: ["Stopped", "The session has ended"],
};

// The state, its name, and the notice's title and text.
function describe({ connected, latest: { link, status, hello } }) {
  if (!connected) return ["disconnected", "Disconnected", "Disconnected from the viewer", "This page reconnects by itself when rtinv view, run --view or demo is back."];
  const where = hello ? `session “${hello.session}” at ${hello.endpoint}` : "the session";
  if (link?.state === "foreign") return ["error", "Error", "These messages are not understood", `Check ${where}. ${link.message}`];
  if (link?.state === "silent" && status?.state !== "stopped") return ["silent", "No engine", "The engine has gone silent", `Nothing comes from ${where}. This page resumes when it is back.`];
  if (!status) return ["waiting", "Waiting", "Waiting for the engine", `Listening for ${where}. Start it with rtinv run.`];
  return [status.state, ...(ENGINE[status.state] ?? [status.state, status.state]), status.message || "This page resumes by itself."];
}

export class Status {
  kinds = ["link", "status", "info", "hello"];

  constructor(store) {
    this.store = store;
  }

  draw() {
    const { info, status, hello } = this.store.latest;
    const [state, name, title, text] = describe(this.store);
    document.body.dataset.state = state;
    document.title = `${name} · ${hello?.session ?? ""} · rtinv`;
    write("state", name);
    write("notice-title", title);
    write("notice-text", text);
    write("stream", [info?.stream, hello && `session ${hello.session}`].filter(Boolean).join(" · "));
    write("model", !info ? "" : [
      METHODS[info.method] ?? info.method.toUpperCase(),
      `${info.n_sources.toLocaleString("en")} sources`,
      `${info.channels.length} electrodes at ${number(info.sfreq, 5)} Hz`,
      `${info.band[0] || 0}–${info.band[1] || info.sfreq / 2} Hz`,
      ...(status?.calibrating ? ["calibrating"] : []),
      ...Object.entries(status?.plugins ?? {})
        .filter(([, plugin]) => ["lagging", "failed", "hung"].includes(plugin.state))
        .map(([plugin, about]) => `▲ ${plugin} ${about.state}`),
    ].join(" · "));
    const count = (key) => [status?.[key]?.toLocaleString("en") ?? "–", status?.[key] > 0];
    const figures = {
      "Engine latency": [milliseconds(status?.latency)],
      "Worst": [milliseconds(status?.latency_max)],
      "Filter delay": [milliseconds(info?.delay)],
      "Samples lost": count("lost"),
      "Gaps": count("gaps"),
      "Shed": count("shed"),
    };
    $("figures").replaceChildren(...Object.entries(figures).map(([term, [value, bad]]) =>
      element("div", {}, element("dt", {}, term), element("dd", { className: bad ? "trouble" : "" }, value))));
  }
}
