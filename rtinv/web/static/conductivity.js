// The skull's conductivity with its interval, on the range that skulls have.

import { blank, BLUE, FAINT, INK, label, LINE, stroke, YELLOW } from "./chart.js";
import { $, number, write } from "./text.js";

const MARKS = [0.003, 0.01, 0.04]; // S/m

export class Conductivity {
  kinds = ["conductivity", "info", "status"];

  constructor(store) {
    this.store = store;
  }

  draw() {
    const { info, conductivity: estimate, truth } = this.store.latest;
    const { pen, width, height, em } = blank($("conductivity"));
    if (!info) return;
    const [used, { sigma, interval } = {}] = [info.skull_conductivity, estimate];
    write("sigma", sigma || used ? `${number(sigma || used, 2)} S/m` : "Unknown");
    write("sigma-note", interval
      ? `90% interval ${number(interval[0], 2)} to ${number(interval[1], 2)}, from ${estimate.n_events} events`
      : estimate ? `Assumed. No estimate: ${estimate.reason}.`
      : "Assumed, not estimated.");
    const known = [...MARKS, ...(interval ?? []), used, truth?.skull].filter((value) => value > 0);
    const [low, high] = [Math.min(...known), Math.max(...known)];
    const x = (value) => 1.6 * em + (Math.log(value / low) / Math.log(high / low)) * (width - 3.2 * em);
    const y = Math.min(height / 2 + 0.4 * em, height - 1.9 * em);
    stroke(pen, [[x(low), y], [x(high), y]], LINE, 0.6 * em);
    for (const mark of MARKS) label(pen, mark, x(mark), y + 1.3 * em, "center");
    if (interval) stroke(pen, interval.map((end) => [x(end), y]), BLUE, 0.6 * em);
    if (sigma) stroke(pen, [[x(sigma), y - 0.6 * em], [x(sigma), y + 0.6 * em]], INK, 3);
    for (const [name, value, colour, rise] of [["model", used, FAINT, 1.2], ["true", truth?.skull, YELLOW, 2.3]]) {
      if (!value) continue;
      stroke(pen, [[x(value), y + 0.3 * em], [x(value), y - (rise - 0.5) * em]], colour, 1.5);
      label(pen, name, x(value), y - rise * em, "center", colour);
    }
  }
}
