// Joins the connection to the panels. A panel is drawn when a kind that it shows has changed.

import { Consistency, Log } from "./alarms.js";
import { Conductivity } from "./conductivity.js";
import { connect } from "./connection.js";
import { Controls } from "./controls.js";
import { Cortex } from "./cortex.js";
import { Eeg } from "./eeg.js";
import { Electrodes } from "./electrodes.js";
import { Feedback } from "./feedback.js";
import { Regions } from "./regions.js";
import { Sessions } from "./sessions.js";
import { Status } from "./status.js";
import { Store } from "./store.js";

const store = new Store();
let scheduled = false;

function redraw(...kinds) {
  for (const kind of kinds) store.changed.add(kind);
  if (!scheduled) requestAnimationFrame(draw);
  scheduled = true;
}

function draw() {
  const { changed } = store;
  [store.changed, scheduled] = [new Set(), false];
  for (const panel of panels.filter(({ kinds }) => kinds.some((kind) => changed.has(kind)))) {
    try {
      panel.draw();
    } catch (error) {
      reportError(error); // one odd message must not freeze the other panels
    }
  }
}

const eeg = new Eeg(store, redraw);
const panels = [
  ...[Status, Sessions, Log, Cortex, Regions, Consistency, Feedback, Conductivity, Controls].map((Panel) => new Panel(store, redraw)),
  new Electrodes(store, (channel) => eeg.show(channel)),
  eeg,
];

const resized = new ResizeObserver(() => store.connected && redraw("info", "status"));
for (const stage of document.querySelectorAll(".stage")) resized.observe(stage);

connect("dashboard", {
  opened() {
    store.clear();
    store.connected = true;
  },
  received(packets) {
    for (const packet of packets) store.add(packet);
    redraw();
  },
  closed() {
    store.connected = false;
    redraw("link");
  },
});
