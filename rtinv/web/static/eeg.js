// EEG traces with markers, a page of channels at a time.

import { blank, FAINT, INK, label, LINE, ORANGE, PANEL, roundUp, stroke, YELLOW } from "./chart.js";
import { $, quantity, write } from "./text.js";

const SPAN = 6; // s
const TRACE = "#8fcdf2", BEFORE = "#c0597f";

export class Eeg {
  kinds = ["eeg", "markers", "info", "alarm", "page"];
  first = 0;
  rows = 16;
  gain = 1;
  before = false; // whether the EEG before cleaning is drawn too
  volts = 0; // between two traces, before the user's gain

  constructor(store, redraw) {
    this.store = store;
    this.change = (values) => {
      Object.assign(this, values);
      redraw("page");
    };
    $("eeg-before").onclick = () => this.change({ before: !this.before });
    $("eeg-back").onclick = () => this.change({ first: this.first - this.rows });
    $("eeg-next").onclick = () => this.change({ first: this.first + this.rows });
    $("eeg-larger").onclick = () => this.change({ gain: Math.min(64, this.gain * 2) });
    $("eeg-smaller").onclick = () => this.change({ gain: Math.max(1 / 64, this.gain / 2) });
  }

  show(channel) {
    this.change({ first: channel - (this.rows >> 1) });
  }

  draw() {
    const { latest: { info }, history, now, faults } = this.store;
    const { pen, width, height, em } = blank($("eeg"));
    if (!info) return;
    const count = info.channels.length;
    const [left, bottom] = [4.4 * em, height - 1.5 * em];
    this.rows = Math.max(1, Math.min(count, Math.floor(bottom / (1.55 * em))));
    this.first = Math.max(0, Math.min(this.first, count - this.rows));
    Object.assign($("eeg-before"), { hidden: !info.clean, ariaPressed: String(this.before) });
    const visible = (all) => all.filter((chunk) => chunk.columns === count && chunk.time > now - SPAN - 2);
    const chunks = visible(history.eeg);
    this.#rescale(chunks.slice(-30));
    const pitch = bottom / this.rows;
    const volts = this.volts / this.gain || 1;
    const x = (time) => width - ((now - time) / SPAN) * (width - left);
    for (let ago = 0; ago <= SPAN; ago++) {
      stroke(pen, [[x(now - ago), 0], [x(now - ago), bottom]], LINE);
      label(pen, ago ? `−${ago} s` : "now", x(now - ago), height - 0.5 * em, ago ? "center" : "right");
    }
    const names = info.channels.slice(this.first, this.first + this.rows);
    names.forEach((name, row) => {
      const bad = faults.has(name);
      label(pen, (bad ? "✕ " : "") + name.slice(0, 12), left - 0.6 * em, (row + 0.5) * pitch, "right", bad ? ORANGE : FAINT, left - 0.6 * em);
    });
    pen.beginPath();
    pen.rect(left, 0, width - left, bottom);
    pen.clip();
    const trace = (shown, row, colour) => {
      let end = -Infinity;
      pen.beginPath();
      for (const { time, step, data } of shown) {
        const joined = Math.abs(time - end) < 4 * step;
        for (let i = 0; i * count < data.length; i++) {
          const rise = Math.max(-1.5, Math.min(1.5, data[i * count + this.first + row] / volts));
          pen[i || joined ? "lineTo" : "moveTo"](x(time + i * step), (row + 0.5 - rise) * pitch);
        }
        end = time + (step * data.length) / count;
      }
      Object.assign(pen, { strokeStyle: colour, lineWidth: 1, lineJoin: "bevel" });
      pen.stroke();
    };
    if (this.before) names.forEach((_, row) => trace(visible(history.uncleaned), row, BEFORE));
    names.forEach((name, row) => trace(chunks, row, faults.has(name) ? ORANGE : TRACE));
    for (const marker of history.markers.filter((each) => each.time > now - SPAN)) {
      const [at, text] = [x(marker.time), String(marker.label).slice(0, 24)];
      stroke(pen, [[at, 0], [at, bottom]], YELLOW, 1, [4, 3]);
      pen.fillStyle = PANEL;
      pen.fillRect(at + 1, 0, pen.measureText(text).width + 8, 1.4 * em);
      label(pen, text, at + 5, 0.7 * em, "left", INK);
    }
    const page = `channels ${this.first + 1}–${this.first + this.rows} of ${count}`;
    write("eeg-note", this.volts ? `${page} · ${quantity(volts, "V")} between traces` : page);
  }

  // Follows the typical amplitude, in round steps and only when it is far off.
  #rescale(chunks) {
    const sizes = Float32Array.from(chunks.flatMap(({ data, columns }) => [...data.subarray(0, columns)]), Math.abs).sort();
    const wanted = 3 * sizes[Math.floor(0.93 * sizes.length)];
    if (wanted > 0 && (wanted > 1.3 * this.volts || wanted < 0.3 * this.volts)) this.volts = roundUp(wanted);
  }
}
