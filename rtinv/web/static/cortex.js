// The cortex panel: one view that turns, four that do not, the colour bar, and rings for sources.

import { blank, FAINT, INK, label, LINE, stroke, ticks } from "./chart.js";
import { Mesh } from "./mesh.js";
import { toggleRegion } from "./regions.js";
import { RAMP, Renderer, rotation } from "./renderer.js";
import { $, element, milliseconds, number, quantity, regionName, scaled, write } from "./text.js";

const QUARTER = Math.PI / 2;
const POSES = { Left: [-QUARTER, 0], Top: [0, QUARTER], Right: [QUARTER, 0], Back: [0, 0.2], Front: [Math.PI, 0.2] };
const SIDES = [["left lateral", 0, -1], ["left medial", 0, 1], ["right lateral", 1, 1], ["right medial", 1, -1]];
const LOCATED = "#5eead4";
const SCALE_MEMORY = 4; // s in which the scale follows a falling peak

const dot = (row, points, vertex) => row[0] * points[3 * vertex] + row[1] * points[3 * vertex + 1] + row[2] * points[3 * vertex + 2];

export class Cortex {
  kinds = ["geometry", "map", "info", "chosen", "pose", "location", "shown"];
  pose = [0, 1.15];
  zoom = 1;
  inflation = 1;
  wanted = 1;
  top = 0;

  constructor(store, redraw) {
    this.store = store;
    this.renderer = new Renderer($("cortex"), () => {
      this.packet = null;
      redraw("pose");
    });
    this.redraw = redraw;
    this.#listen($("cortex-marks"));
    for (const [name, pose] of Object.entries(POSES)) {
      $("views").append(element("button", { onclick: () => this.#change({ pose, zoom: 1 }) }, name));
    }
    $("folded").onclick = () => this.#change({ wanted: 0 });
    $("inflated").onclick = () => this.#change({ wanted: 1 });
    $("threshold").oninput = () => this.#change({});
    if (!this.renderer.gl) {
      $("cortex-empty").hidden = false;
      write("cortex-empty", "This browser has no WebGL. Turn on its graphics acceleration to see the cortex.");
    }
  }

  draw() {
    const { latest: { geometry, info }, pattern } = this.store;
    const map = pattern ?? this.store.latest.map;
    const unit = pattern ? "1" : info?.unit;
    if (!geometry || !info || !this.renderer.ready) return;
    this.#shape(geometry);
    const { mesh, renderer } = this;
    const threshold = $("threshold").value / 100;
    const values = map ? mesh.spread(map.data) : new Float32Array(mesh.count);
    const peak = values.reduce((best, value, i) => (value > values[best] ? i : best), 0);
    this.#rescale(values[peak], map?.time ?? 0, pattern ? "pattern" : `${info.method} ${unit}`);
    renderer.set("value", values.map((value) => value / (this.top || 1)));
    renderer.set("chosen", mesh.regions.map((region) => this.store.chosen.includes(region)));
    this.views = this.#layout();
    renderer.draw(mesh, this.views, 1, threshold);
    this.#marks();
    this.#nameLocation();
    this.#bar(threshold, unit, map?.window);
    const region = info.regions[mesh.regions[peak]];
    if (pattern) write("scale-unit", "Pattern, of its peak");
    write("peak", map ? `${pattern ? "the filter's pattern peaks" : `peak ${quantity(values[peak], unit)}`}${region ? ` in ${regionName(region)}` : ""}` : "");
  }

  #shape(geometry) {
    const fresh = geometry !== this.packet;
    if (fresh) [this.packet, this.mesh] = [geometry, new Mesh(geometry)];
    if (fresh || this.inflation !== this.wanted) {
      this.inflation += Math.max(-0.125, Math.min(0.125, this.wanted - this.inflation));
      this.mesh.inflate(this.inflation);
      this.renderer.shape(this.mesh);
      $("folded").parentNode.hidden = !this.mesh.isSurface;
      $("folded").ariaPressed = !this.wanted;
      $("inflated").ariaPressed = Boolean(this.wanted);
      if (this.inflation !== this.wanted) this.redraw("pose");
    }
  }

  #rescale(peak, time, measure) {
    if (measure !== this.measure || !this.top) this.top = peak;
    else if (!$("hold").checked) this.top = Math.max(peak, this.top * Math.exp(-Math.abs(time - this.time) / SCALE_MEMORY));
    Object.assign(this, { time, measure });
  }

  #layout() {
    const { clientWidth: width, clientHeight: height } = $("cortex");
    const tall = 0.93 * height; // the captions take the rest
    const [w, h] = [0.245 * width, tall / 2];
    const small = SIDES.map(([name, side, eye], i) => ({
      name, side,
      box: [side * (width - w), (i % 2) * h, w, h],
      turn: rotation(eye * QUARTER, 0),
      scale: Math.min(w / 2.1, h / 2.1),
    }));
    const scale = this.zoom * Math.min((width - 2 * w) / 2.1, tall / 2.15);
    return [{ box: [w, 0, width - 2 * w, tall], turn: rotation(...this.pose), scale }, ...small];
  }

  #project({ box: [x, y, w, h], turn, scale }, vertex) {
    const [right, up, near] = turn.map((row) => dot(row, this.mesh.points, vertex));
    return [x + w / 2 + scale * right, y + h / 2 - scale * up, near];
  }

  #marks() {
    const { pen, width, height, em } = blank($("cortex-marks"));
    const { mesh } = this;
    const ring = (x, y, radius, hidden, colour = INK) => {
      const circle = Array.from({ length: 25 }, (_, i) => [x + radius * Math.cos((i * Math.PI) / 12), y + radius * Math.sin((i * Math.PI) / 12)]);
      if (!hidden) stroke(pen, circle, "#0a0e14", 5);
      stroke(pen, circle, colour, hidden ? 1 : 2, hidden ? [2, 3] : []);
    };
    const truths = (this.store.latest.truth?.positions ?? []).map((position) => mesh.nearest(position));
    const { location } = this.store.latest;
    const located = location?.one_source ? mesh.nearest(location.position) : null;
    for (const view of this.views) {
      const { box: [x, y, w, h], name, side, scale, turn } = view;
      if (name) label(pen, name, x + w / 2, y + h / 2 + 0.78 * scale + em, "center");
      for (const vertex of truths.filter((each) => side === undefined || mesh.side(each) === side)) {
        const hidden = dot(turn[2], mesh.normals, vertex) < 0;
        if (!(name && hidden)) ring(...this.#project(view, vertex).slice(0, 2), name ? 0.55 * em : 0.8 * em, hidden);
      }
      if (located !== null && (side === undefined || mesh.side(located) === side)) {
        const hidden = dot(turn[2], mesh.normals, located) < 0;
        ring(...this.#project(view, located).slice(0, 2), (scale * location.radius) / mesh.radius, hidden, LOCATED);
      }
    }
    const { box, turn, scale } = this.views[0];
    for (const [name, sign] of [["L", -1], ["R", 1]]) {
      const reach = sign * Math.min(0.98 * scale, box[2] / 2 - em / 2);
      if (Math.abs(turn[2][0]) < 0.5) label(pen, name, width / 2 + reach * turn[0][0], box[3] / 2 - reach * turn[1][0], "center", INK);
    }
    label(pen, "Drag to turn · click a region to plot it", width / 2, height - em, "center");
    if (truths.length) {
      ring(0.8 * em, height - em, 0.45 * em, false);
      label(pen, "true source", 1.9 * em, height - em, "left", INK);
    }
  }

  #nameLocation() {
    const { location } = this.store.latest;
    $("location").hidden = !location;
    if (!location) return;
    const { label: condition, n_epochs: count, latency, radius, regions, one_source: one, message } = location;
    const likeliest = Object.entries(regions).sort((a, b) => b[1] - a[1]).slice(0, 3);
    const names = likeliest.map(([name, share]) => `${regionName(name)} ${Math.round(100 * share)}%`).join(", ");
    const verdict = one ? `within ${Math.round(1000 * radius)} mm of the ring's centre, 9 times in 10${names && ` · ${names}`}` : message;
    write("location", `${condition}, mean of ${count}${latency === null ? "" : `, at ${milliseconds(latency)}`}: ${verdict}`);
  }

  #bar(threshold, unit, window) {
    const { pen, width, height, em } = blank($("scale"));
    const [factor, name] = scaled(this.top, unit);
    write("scale-unit", `RMS${window ? ` over ${window} s` : ""}, ${name || "standardised"}`);
    const x = (share) => em + share * (width - 2.5 * em);
    const colours = pen.createLinearGradient(x(threshold), 0, x(1), 0);
    RAMP.forEach((colour, i) => colours.addColorStop(i / (RAMP.length - 1), `rgb(${colour})`));
    for (const [fill, from] of [[LINE, 0], [colours, threshold]]) {
      pen.fillStyle = fill;
      pen.fillRect(x(from), 2, x(1) - x(from), height - 1.8 * em);
    }
    if (!this.top) return;
    for (const mark of ticks(0, this.top * factor, Math.max(2, width / (6 * em)))) {
      const at = x(mark / factor / this.top);
      stroke(pen, [[at, height - 1.7 * em], [at, height - 1.3 * em]], FAINT);
      label(pen, number(mark), at, height - 0.6 * em, "center");
    }
  }

  #change(values) {
    Object.assign(this, values);
    this.redraw("pose");
  }

  #turn(right, down) {
    this.#change({ pose: [this.pose[0] - right, Math.max(-QUARTER, Math.min(QUARTER, this.pose[1] + down))] });
  }

  #listen(canvas) {
    let moved = null;
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      moved = 0;
    };
    canvas.onpointermove = ({ movementX, movementY }) => {
      if (moved === null) return;
      moved += Math.hypot(movementX, movementY);
      this.#turn(movementX / 150, movementY / 150);
    };
    canvas.onpointerup = ({ offsetX, offsetY }) => {
      if (moved !== null && moved < 4) this.#pick(offsetX, offsetY);
      moved = null;
    };
    canvas.onpointercancel = () => (moved = null);
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.#change({ zoom: Math.max(0.6, Math.min(3, this.zoom * Math.exp(-event.deltaY / 800))) });
    };
    canvas.onkeydown = ({ key }) => {
      const step = { ArrowLeft: [-0.2, 0], ArrowRight: [0.2, 0], ArrowUp: [0, -0.2], ArrowDown: [0, 0.2] }[key];
      if (step) this.#turn(...step);
    };
  }

  // The region of the vertex nearest to the eye, among those under the pointer.
  #pick(px, py) {
    const { mesh } = this;
    const view = this.views?.find(({ box: [x, y, w, h] }) => px >= x && px < x + w && py >= y && py < y + h);
    if (!view) return;
    const reach = view.scale * (mesh.isSurface ? 0.025 : 0.06);
    let [region, nearest] = [-1, -Infinity];
    for (let vertex = 0; vertex < mesh.count; vertex++) {
      if (view.side !== undefined && mesh.side(vertex) !== view.side) continue;
      const [x, y, near] = this.#project(view, vertex);
      if (near > nearest && Math.hypot(x - px, y - py) < reach) [region, nearest] = [mesh.regions[vertex], near];
    }
    if (region >= 0) toggleRegion(this.store, region);
    this.redraw("chosen");
  }
}
