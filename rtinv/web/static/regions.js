// Region traces: those that the user picks, or else the strongest.

import { timeChart } from "./chart.js";
import { $, element, regionName, scaled, write } from "./text.js";

const COLOURS = ["#ffd95a", "#56b4e9", "#e8eef6", "#d98cc0", "#2fbf9b"];
const DASHES = [[], [], [6, 3], [2, 3], [9, 3, 2, 3]];
const SPAN = 20; // s
const STRONGEST = 4;
const RANKED_FOR = 3; // s, so that the legend can be read

export function toggleRegion(store, region) {
  const others = store.chosen.filter((each) => each !== region);
  store.chosen = others.length < store.chosen.length ? others : [...others, region].slice(-COLOURS.length);
}

export class Regions {
  kinds = ["regions", "info", "chosen"];
  strongest = [];

  constructor(store, redraw) {
    this.store = store;
    $("regions-auto").onclick = () => {
      store.chosen = [];
      redraw("chosen");
    };
    $("regions-add").onchange = ({ target }) => {
      toggleRegion(store, Number(target.value));
      target.selectedIndex = 0;
      redraw("chosen");
    };
  }

  draw() {
    const { latest: { info }, history, chosen, now } = this.store;
    if (!info) return;
    if (String(info.regions) !== this.names) {
      [this.names, this.strongest] = [String(info.regions), []];
      $("regions-add").replaceChildren(new Option("Add a region"), ...info.regions.map((name, i) => new Option(regionName(name), i)));
    }
    const rows = history.regions.filter((row) => row.time > now - SPAN - 1);
    if (rows.length && (!this.strongest.length || Math.abs(now - this.ranked) > RANKED_FOR)) this.#rank(rows.slice(-15), now);
    const shown = chosen.length ? chosen : this.strongest;
    const values = rows.flatMap((row) => shown.map((region) => row.data[region]));
    const [factor, unit] = scaled(Math.max(0, ...values), info.unit);
    const chart = timeChart($("regions"), { now, span: SPAN, values, zero: true, factor });
    shown.forEach((region, i) => chart?.line(rows, (row) => row.data[region], COLOURS[i], 1.8, DASHES[i]));
    write("regions-note", info.regions.length ? `RMS, ${unit || "standardised"}` : "This head model has no regions.");
    $("regions-auto").ariaPressed = !chosen.length;
    $("regions-legend").replaceChildren(...shown.map((region, i) => {
      const key = element("b", {}, ["━━", "━━", "╍ ╍", "····", "━ ·"][i]);
      key.style.color = COLOURS[i];
      return element("li", {}, key, regionName(info.regions[region]));
    }));
  }

  // A region that stays among the strongest keeps its colour.
  #rank(rows, now) {
    const totals = rows[0].data.map((_, region) => rows.reduce((sum, row) => sum + row.data[region], 0));
    const best = [...totals.keys()].sort((a, b) => totals[b] - totals[a]).slice(0, STRONGEST);
    const fresh = best.filter((region) => !this.strongest.includes(region));
    this.strongest = best.map((_, i) => (best.includes(this.strongest[i]) ? this.strongest[i] : fresh.shift()));
    this.ranked = now;
  }
}
