// Canvases, colours and the time chart that several panels share.

import { number } from "./text.js";

export const INK = "#e8eef6", FAINT = "#93a3b8", LINE = "#243040", PANEL = "#121923";
export const BLUE = "#56b4e9", YELLOW = "#ffd95a", ORANGE = "#ff8a4c";

export function fit(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const pixels = [width, height].map((size) => Math.max(1, Math.round(size * devicePixelRatio)));
  if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) [canvas.width, canvas.height] = pixels;
  return [width, height];
}

// A cleared canvas in CSS pixels. `em` is the size of its letters.
export function blank(canvas) {
  const [width, height] = fit(canvas);
  const pen = canvas.getContext("2d");
  const style = getComputedStyle(canvas);
  const em = Math.max(10, 0.82 * parseFloat(style.fontSize));
  pen.reset();
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: `${em}px ${style.fontFamily}`, textBaseline: "middle", lineJoin: "round" });
  return { pen, width, height, em };
}

export function label(pen, text, x, y, align = "left", colour = FAINT, room = undefined) {
  Object.assign(pen, { textAlign: align, fillStyle: colour });
  pen.fillText(text, x, y, room);
}

// A null among the points lifts the pen.
export function stroke(pen, points, colour, width = 1, dash = []) {
  let down = false;
  pen.beginPath();
  for (const point of points) {
    if (point) pen[down ? "lineTo" : "moveTo"](...point);
    down = Boolean(point);
  }
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.setLineDash(dash);
  pen.stroke();
  pen.setLineDash([]);
}

// The least of 1, 2, 5, 10, ... that is at least this.
export function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [1, 2, 5, 10].find((step) => step * decade >= value * 0.999);
}

export function ticks(low, high, most) {
  const step = roundUp((high - low) / most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

// Axes for the last `span` seconds, with room for all `values`. Further drawing is clipped to them.
export function timeChart(canvas, { now, span, values, log = false, zero = false, factor = 1 }) {
  const { pen, width, height, em } = blank(canvas);
  const warp = log ? Math.log10 : (value) => value * factor;
  const known = values.filter(Number.isFinite).map(warp).filter(Number.isFinite);
  if (!known.length) return null;
  let [low, high] = [zero ? 0 : Math.min(...known), Math.max(...known)];
  const margin = 0.1 * (high - low || Math.abs(high) || 1);
  [low, high] = [zero ? 0 : low - margin, high + margin];
  const [left, top, bottom] = [4 * em, 0.5 * em, height - 1.5 * em];
  const x = (time) => width - ((now - time) / span) * (width - left);
  const y = (value) => bottom - ((warp(value) - low) / (high - low)) * (bottom - top);
  const most = Math.max(3, Math.min(5, (bottom - top) / (2 * em)));
  const marks = !log ? ticks(low, high, most).map((mark) => mark / factor)
    : high - low < 1.5 ? ticks(10 ** low, 10 ** high, most)
    : ticks(low, high, most).filter(Number.isInteger).map((power) => 10 ** power);
  for (const mark of marks) {
    stroke(pen, [[left, y(mark)], [width, y(mark)]], LINE);
    label(pen, number(mark * factor), left - 0.5 * em, y(mark), "right");
  }
  label(pen, `−${Math.round(span)} s`, left, height - 0.5 * em);
  label(pen, "now", width, height - 0.5 * em, "right");
  pen.beginPath();
  pen.rect(left, 0, width - left, bottom);
  pen.clip();
  return {
    pen, x, y, em, left, width, bottom,
    line(rows, value, colour, thickness = 1.6, dash = [], gap = 2) {
      const points = rows.flatMap((row, i) => {
        const point = Number.isFinite(value(row)) ? [x(row.time), y(value(row))] : null;
        return i && row.time - rows[i - 1].time > gap ? [null, point] : [point];
      });
      stroke(pen, points, colour, thickness, dash);
    },
    shade(rows, chosen, colour) {
      pen.beginPath();
      rows.forEach((row, i) => {
        const end = Math.min(rows[i + 1]?.time ?? now, row.time + 2 / (row.sfreq || 1));
        if (chosen(row)) pen.rect(x(row.time), 0, x(end) - x(row.time), bottom);
      });
      pen.fillStyle = colour;
      pen.fill();
    },
  };
}
