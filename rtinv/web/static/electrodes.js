// The electrodes from above, with their noise and health, and the verdict on the signal.

import { blank, BLUE, FAINT, label, ORANGE, stroke, YELLOW } from "./chart.js";
import { $, quantity, write } from "./text.js";

const NAMED = 21; // more labels than this do not fit
const NOISE = [[10e-6, BLUE], [20e-6, YELLOW], [Infinity, ORANGE]]; // colours up to so many volts

// Such as "Removed 31%: eyes 25%, noise 6%". The shares are of the last second's power.
function removal({ removed_share: shares }, keep = []) {
  const percent = (share) => `${Math.round(100 * share)}%`;
  const parts = Object.entries(shares).filter(([, share]) => share >= 0.005).sort((a, b) => b[1] - a[1]);
  const whole = percent(parts.reduce((sum, [, share]) => sum + share, 0));
  const removed = parts.length ? `Removed ${whole}: ${parts.map(([kind, share]) => `${kind} ${percent(share)}`).join(", ")}` : "Removed nothing";
  return keep.length ? `${removed} · keeps ${keep.join(", ")}` : removed;
}

// Within the unit disc: an azimuthal projection, or a grid if the positions are unknown.
function flatten({ electrodes, channels }) {
  if (!electrodes) {
    const side = Math.ceil(Math.sqrt(channels.length));
    return channels.map((_, i) => [i % side, Math.floor(i / side)].map((at) => 1.5 * ((at + 0.5) / side - 0.5)));
  }
  const along = (axis) => electrodes.map((point) => point[axis]);
  const middle = (axis) => (Math.min(...along(axis)) + Math.max(...along(axis))) / 2;
  const centre = channels.length > NAMED ? [middle(0), middle(1), 0] : [0, -0.015, 0];
  const flat = electrodes.map((point) => {
    const [x, y, z] = point.map((value, axis) => value - centre[axis]);
    const across = Math.hypot(x, y) || 1e-9;
    return [x, -y].map((value) => (value / across) * Math.atan2(across, z));
  });
  const reach = Math.max(Math.PI / 2, ...flat.map((point) => Math.hypot(...point)));
  return flat.map((point) => point.map((value) => value / reach));
}

export class Electrodes {
  kinds = ["info", "status", "alarm", "quality", "shown"];
  places = [];

  constructor(store, showChannel) {
    this.store = store;
    const under = ({ offsetX, offsetY }) => {
      const distances = this.places.map(([x, y]) => Math.hypot(x - offsetX, y - offsetY));
      return distances.indexOf(Math.min(20, ...distances));
    };
    $("electrodes").onclick = (event) => under(event) >= 0 && showChannel(under(event));
    $("electrodes").onpointermove = (event) => {
      const [name, noise] = [store.latest.info?.channels, store.quality?.noise].map((list) => list?.[under(event)]);
      event.target.title = noise ? `${name}: ${quantity(noise, "V")} of noise` : name ?? "";
    };
  }

  draw() {
    const { latest: { info }, faults, quality, pattern } = this.store;
    const { pen, width, height, em } = blank($("electrodes"));
    if (!info) return;
    const radius = Math.max(1, Math.min(width, height - 0.8 * em) / 2 - 2);
    const [cx, cy, count] = [width / 2, height - radius - 2, info.channels.length];
    if (info.electrodes) {
      pen.arc(cx, cy, radius, 0, 2 * Math.PI);
      Object.assign(pen, { strokeStyle: "#4a5b72", lineWidth: 1.5 }).stroke();
      stroke(pen, [[cx - 0.7 * em, cy - radius], [cx, cy - radius - 0.7 * em], [cx + 0.7 * em, cy - radius]], "#4a5b72", 1.5);
    }
    const size = Math.max(1.5, Math.min(0.35 * em, (0.36 * radius) / Math.sqrt(count)));
    this.places = flatten(info).map(([x, y]) => [cx + 0.9 * radius * x, cy + 0.9 * radius * y]);
    this.places.forEach(([x, y], i) => {
      const name = info.channels[i];
      if (faults.has(name)) {
        const arm = size + 2;
        stroke(pen, [[x - arm, y - arm], [x + arm, y + arm], null, [x - arm, y + arm], [x + arm, y - arm]], ORANGE, 3);
      } else if (pattern) {
        const share = pattern.scalp[i] / Math.max(...pattern.scalp.map(Math.abs));
        pen.beginPath();
        pen.arc(x, y, size * (0.3 + 1.9 * Math.abs(share)), 0, 2 * Math.PI);
        Object.assign(pen, { fillStyle: share > 0 ? YELLOW : BLUE }).fill();
      } else {
        pen.beginPath();
        pen.arc(x, y, size, 0, 2 * Math.PI);
        Object.assign(pen, { fillStyle: NOISE.find(([most]) => !(quality?.noise[i] >= most))[1] }).fill();
      }
      if (count <= NAMED && radius > 5 * em) label(pen, name.slice(0, 5), x, y + (y > cy + radius / 2 ? -em : em), "center", FAINT);
    });
    write("health", `${info.channels.filter((name) => !faults.has(name)).length} of ${count} good`);
    const [low, high] = NOISE.map(([most]) => most * 1e6);
    if (quality && !pattern && width > 2 * radius + 4 * em) {
      [`<${low} µV`, `<${high}`, "more"].forEach((text, i) => label(pen, `● ${text}`, 0, (0.7 + 1.2 * i) * em, "left", NOISE[i][1]));
    }
    const faulty = [...faults].map(([name, fault]) => `✕ ${name} ${fault}`).join(" · ");
    const legend = pattern && `The pattern, as ${pattern.electrode} sees it: yellow is positive, blue negative.`;
    write("faults", legend || faulty || (quality?.message ?? "● good · ✕ faulty"));
    $("faults").classList.toggle("trouble", faults.size > 0);
    const removed = info.clean && quality?.removed_share ? removal(quality, info.keep) : "";
    write("removed", removed);
    $("removed").title = `${removed} (of the last second's power)`;
    const verdict = info.clean ? quality?.verdict ?? "unknown" : "not cleaned";
    Object.assign($("verdict"), { hidden: false, title: [quality?.message, quality?.limits].join(" ").trim() });
    $("verdict").dataset.verdict = verdict;
    write("verdict", `Signal ${verdict}`);
    $("advice").hidden = !quality || verdict === "good";
    write("advice", quality?.message ?? "");
  }
}
