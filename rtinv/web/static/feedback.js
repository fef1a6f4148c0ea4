// The operator's view of a feedback protocol.

import { BLUE, INK, timeChart, YELLOW } from "./chart.js";
import { $, milliseconds, minutes, number, scaled, write } from "./text.js";

const SPAN = 20; // s

export class Feedback {
  kinds = ["feedback", "info"];
  protocols = new Set();

  constructor(store, redraw) {
    Object.assign(this, { store, redraw });
    $("pattern").onclick = () => {
      this.wantsPattern = !this.wantsPattern;
      redraw("feedback");
    };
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
    const errors = history["trigger-error"].filter((row) => row.source === last?.source).map((row) => Math.abs(row.error));
    // A phase is plotted as its amplitude. While the filters fill, a value means nothing.
    const unit = last?.measure === "phase" ? "V" : last?.unit;
    const plotted = (row) => (row.state === "gap" || row.unit !== last.unit ? null : row.amplitude ?? row.value);
    const limit = (row) => (row.unit === last.unit ? row.threshold : null);
    const values = rows.flatMap((row) => [plotted(row), limit(row)]);
    const [factor, name] = scaled(Math.max(0, ...values.map(Math.abs)), unit);
    const chart = timeChart($("feedback"), { now, span: SPAN, values, factor });
    this.#offerPattern(history.pattern.findLast((row) => row.source === last?.source));
    $("meter").hidden = !last;
    write("feedback-empty", last || !info ? "" : info.plugins.includes("feedback") ? "Waiting for the protocol." : "No protocol runs. Add --plugin feedback.");
    write("feedback-state", last ? words(last.reward ? "★ reward" : last.state, last.block !== last.state && last.block, last.remaining != null && `${minutes(last.remaining)} left`) : "");
    write("feedback-note", last ? words(
      `${last.measure === "phase" ? "amplitude" : last.measure} ${number((last.amplitude ?? last.value) * factor)} ${name}`.trim(),
      last.z != null && `z ${last.z.toFixed(1)}`, `score ${Math.floor(last.score)} s`, `delay ${milliseconds(last.delay)}`,
      errors.length && `triggers ${Math.round(errors.reduce((a, b) => a + b) / errors.length)}° off`,
    ) : "");
    if (!last) return;
    $("meter").classList.toggle("reward", last.reward);
    $("meter-level").style.width = `${100 * last.level}%`;
    chart?.shade(rows, (row) => row.reward, `${YELLOW}30`);
    chart?.line(rows, limit, INK, 1, [6, 4]);
    chart?.line(rows, plotted, BLUE);
  }

  #offerPattern(pattern) {
    $("pattern").hidden = !pattern;
    const shown = (this.wantsPattern && pattern) || null;
    $("pattern").ariaPressed = Boolean(shown);
    if (shown === this.store.pattern) return;
    this.store.pattern = shown;
    this.redraw("shown");
  }
}

const words = (...parts) => parts.filter(Boolean).join(" · ");
