// What the page knows: the newest packet of each kind, and a bounded history of some.

const KEPT = { eeg: 200, uncleaned: 200, regions: 500, consistency: 600, conductivity: 600, feedback: 2000, markers: 200, alarm: 100, pattern: 32, "trigger-error": 100 };

export class Store {
  latest = {};
  changed = new Set();
  chosen = []; // the regions that the user plots
  pattern = null; // a personal filter's, while the user looks at it
  now = 0; // the engine's clock at the newest sample
  origin = null; // its clock at the session's first

  constructor() {
    this.clear();
  }

  clear() {
    this.history = Object.fromEntries(Object.keys(KEPT).map((kind) => [kind, []]));
    for (const kind of [...Object.keys(KEPT), "map", "truth", "location", "status", "quality"]) {
      delete this.latest[kind];
      this.changed.add(kind);
    }
    this.now = 0;
    this.origin = null;
  }

  add(packet) {
    const { kind } = packet;
    if (kind === "restart") this.clear();
    if (kind === "info") this.#compare(this.latest.info, packet);
    if (kind === "geometry") delete this.latest.map;
    if (kind === "eeg") {
      this.now = packet.time + (packet.step * packet.data.length) / packet.columns;
      this.origin ??= packet.origin;
    }
    this.latest[kind] = packet;
    this.changed.add(kind);
    const log = this.history[kind];
    if (log && log.push(packet) > KEPT[kind]) log.shift();
  }

  // The alarms that stand.
  get alarms() {
    const last = new Map(this.history.alarm.map((alarm) => [alarm.source, alarm]));
    return [...last.values()].filter((alarm) => alarm.state === "raised");
  }

  // The newest verdict, if it is the engine's own and of these electrodes.
  get quality() {
    const { info, quality } = this.latest;
    return quality?.source === "cleaning" && String(quality.channels) === String(info?.channels) ? quality : null;
  }

  // What is wrong with each electrode that is poor, left out or named by an alarm.
  get faults() {
    const named = this.alarms.filter((a) => a.cause === "electrode").flatMap((a) => a.channels ?? []);
    const states = (this.quality?.state ?? []).map((state, i) => [this.quality.channels[i], state]);
    return new Map([
      ...states.filter(([, state]) => ["noisy", "bridged"].includes(state)),
      ...named.map((name) => [name, "suspect"]),
      ...(this.latest.info?.bads ?? []).map((name) => [name, "left out"]),
      ...Object.entries(this.latest.status?.bad_channels ?? {}),
    ]);
  }

  #compare(old, info) {
    const differs = (...keys) => old && keys.some((key) => String(old[key]) !== String(info[key]));
    if (differs("channels")) Object.assign(this.history, { eeg: [], uncleaned: [] });
    if (differs("regions")) this.chosen = [];
    if (differs("regions", "unit", "method")) {
      this.history.regions = [];
      delete this.latest.map;
    }
  }
}
