// The operator's actions. Only the page with the token in its address has them.

import { $, write } from "./text.js";

const METHODS = ["sloreta", "eloreta", "dspm", "wmne", "mne", "loreta", "sstr", "lcmv"];

async function act(action) {
  try {
    const reply = await fetch("action", { method: "POST", headers: { "X-Token": location.hash.slice(1) }, body: action, referrerPolicy: "same-origin" });
    write("act-result", await reply.text());
  } catch {
    write("act-result", "The viewer does not answer.");
  }
}

export class Controls {
  kinds = ["info", "status", "feedback"];

  constructor(store) {
    this.store = store;
    $("act-baseline").onclick = () => act("baseline");
    $("act-pause").onclick = () => act(this.paused ? "resume" : "pause");
    for (const verb of ["raise", "lower"]) $(`act-${verb}`).onclick = () => act(`${verb} ${$("protocol").value}`);
    $("act-record").onclick = () => act(store.latest.status?.recording ? "stop-recording" : "record");
    for (const list of [$("act-electrode"), $("act-method")]) {
      list.onchange = () => {
        act(list.value);
        list.selectedIndex = 0;
      };
    }
    $("act-note").onsubmit = (event) => {
      event.preventDefault();
      act(`note ${$("note").value}`);
      $("note").value = "";
    };
    onhashchange = () => this.draw();
  }

  get paused() {
    return this.store.latest.feedback?.state === "paused";
  }

  draw() {
    const { info, status, feedback } = this.store.latest;
    $("controls").hidden = !info || location.hash.length < 2;
    $("protocol-controls").hidden = !feedback;
    write("act-pause", this.paused ? "Resume" : "Pause");
    write("act-record", status?.recording ? "■ Stop recording" : "● Record");
    $("act-record").ariaPressed = Boolean(status?.recording);
    if (info && info !== this.listed) this.#list(info);
  }

  #list(info) {
    this.listed = info;
    const electrode = (name) => (info.excluded?.includes(name) ? new Option(`Include ${name}`, `include ${name}`) : new Option(`Exclude ${name}`, `exclude ${name}`));
    $("act-electrode").replaceChildren(new Option("Electrodes…", ""), ...info.channels.map(electrode));
    const others = METHODS.filter((method) => method !== info.method);
    $("act-method").replaceChildren(new Option(`Method: ${info.method}`, ""), ...others.map((method) => new Option(method, `method ${method}`)));
  }
}
