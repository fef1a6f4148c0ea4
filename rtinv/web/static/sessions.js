// The list of a server's sessions.

import { $, element, milliseconds, number, write } from "./text.js";

export class Sessions {
  kinds = ["sessions", "filter"];
  rows = new Map(); // kept between updates, so that a link survives a click on it

  constructor(store, redraw) {
    this.store = store;
    $("sessions-open").onclick = () => {
      $("sessions").showModal();
      redraw("filter");
    };
    $("sessions-close").onclick = () => $("sessions").close();
    $("sessions-filter").oninput = () => redraw("filter");
  }

  draw() {
    const { hello, sessions: { sessions = [] } = {} } = this.store.latest;
    $("sessions-open").hidden = !sessions.length;
    write("sessions-open", `Sessions (${sessions.length})`);
    if (sessions.length && hello && !this.offered) {
      this.offered = true;
      if (!sessions.some(({ name }) => name === hello.session)) $("sessions").showModal();
    }
    if (!$("sessions").open) return;
    const filter = $("sessions-filter").value.toLowerCase();
    const shown = sessions.filter((each) => `${each.name} ${each.state} ${each.stream}`.toLowerCase().includes(filter));
    this.rows = new Map(shown.map((each) => [each.name, this.#row(each)]));
    const [body, rows] = [$("sessions-rows"), [...this.rows.values()]];
    if (rows.length !== body.rows.length || rows.some((row, i) => row !== body.rows[i])) body.replaceChildren(...rows);
    write("sessions-count", `${shown.length} of ${sessions.length}`);
  }

  #row({ name, state, stream, n_channels, sfreq, latency, lost, alarms }) {
    const row = this.rows.get(name) ?? element("tr", {},
      element("td", {}, element("a", { href: `?${new URLSearchParams({ session: name })}` }, name)));
    const alarm = String(alarms || "");
    const cells = [state, stream, n_channels, sfreq && `${number(sfreq, 5)} Hz`, milliseconds(latency), lost, alarm && `▲ ${alarm}`];
    cells.forEach((text, i) => ((row.cells[i + 1] ?? row.insertCell()).textContent = text ?? "–"));
    row.className = alarm ? "trouble" : "";
    return row;
  }
}
