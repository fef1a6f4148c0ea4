"""Which sessions exist, and on which host each runs."""

import time
from collections import Counter
from dataclasses import dataclass
from typing import Protocol

from rtinv.errors import InputError
from rtinv.live.status import COUNTS
from rtinv.server.config import OWN_SESSION
from rtinv.server.gate.quotas import Refusal
from rtinv.server.hosting.host import Runs, Spec
from rtinv.server.log import Log
from rtinv.server.state import State
from rtinv.system.clocks import clock
from rtinv.transport import wire
from rtinv.transport.channel import Channel
from rtinv.transport.publisher import Publisher

LISTED = ("n_channels", "sfreq", "latency", "method", "calibrated", "message", *COUNTS)


@dataclass(eq=False)
class Entry:
    name: str
    spec: Spec
    channel: Channel
    ticket: int = 0
    host: Runs | None = None
    stopping: bool = False

    @property
    def state(self) -> str:
        return str(self.channel.status.get("state", "starting"))

    def summary(self) -> wire.Header:
        status = self.channel.status
        return {key: status.get(key) for key in LISTED} | {
            "name": self.name,
            "state": self.state,
            "source": "lsl" if self.spec.get("stream") else "push",
            "stream": status.get("stream"),
            "alarms": list(self.channel.alarms),
            "host": self.host and self.host.name,
        }


class Listener(Protocol):
    def began(self, entry: Entry) -> None: ...

    def ended(self, entry: Entry, problem: str | None) -> None: ...


class Registry:
    """Attributes
    ----------
    stopped : set of str
        Sessions that were stopped by hand, and so do not start by themselves.
    totals : Counter
        The counts of the sessions that have ended, and how many were started and moved.
    owned : Counter
        The sessions of each key.
    unplaced : dict
        Sessions that have no host, and since when.
    is_open : bool
        False while a cluster's workers may still report sessions of their own.
    """

    def __init__(self, publisher: Publisher, most: int, log: Log, state: State) -> None:
        self.entries: dict[str, Entry] = {}
        self.tickets: dict[int, Entry] = {}
        self.hosts: list[Runs] = []
        self.listeners: list[Listener] = []
        self.stopped: set[str] = set()
        self.totals: Counter[str] = Counter()
        self.owned: Counter[str] = Counter()
        self.unplaced: dict[Entry, float] = {}
        self.is_open = True
        self.state = state
        self._publisher = publisher
        self._most = most
        self._log = log
        self._loads: Counter[Runs] = Counter()
        self._ticket = 0

    def start(self, spec: Spec) -> Entry:
        name = spec["name"]
        if name == OWN_SESSION or name in self.entries:
            raise Refusal(
                "name", f'The name "{name}" is in use. Choose another.', name != OWN_SESSION
            )
        if name in self.stopped:
            raise Refusal(
                "stopped", f'"{name}" was stopped. `rtinv sessions start` allows it again.'
            )
        if len(self.entries) >= self._most:
            raise Refusal("sessions", f"The server is at its limit of {self._most} sessions.")
        entry = self.add(self._restored(spec) | {"run": self._new_ticket()})
        self.totals["started"] += 1
        self.place(entry)
        self._log("session_started", session=name, host=entry.host and entry.host.name)
        return entry

    def add(self, spec: Spec) -> Entry:
        """A session that has no host yet."""
        name = spec["name"]
        entry = self.entries[name] = Entry(name, spec, self._publisher.channel(name))
        self.owned[spec.get("owner", "")] += 1
        self.unplaced[entry] = clock()
        for listener in self.listeners:
            listener.began(entry)
        return entry

    def place(self, entry: Entry) -> None:
        """Start it on the host with the fewest, from the `past` and `calibration` in its spec."""
        if hosts := [host for host in self.hosts if not host.is_draining]:
            host = min(hosts, key=self._loads.__getitem__)
            self.totals["moved"] += bool(entry.ticket)
            self.assign(entry, host, self._new_ticket())
            host.start(entry.ticket, entry.spec, entry.channel)

    def assign(self, entry: Entry, host: Runs, ticket: int) -> None:
        self.unassign(entry)
        del self.unplaced[entry]
        entry.host, entry.ticket, self.tickets[ticket] = host, ticket, entry
        self._loads[host] += 1
        self._ticket = max(self._ticket, ticket)

    def unassign(self, entry: Entry) -> None:
        if entry.host is not None:
            self._loads[entry.host] -= 1
            del self.tickets[entry.ticket]
            entry.host, self.unplaced[entry] = None, clock()

    def stop(self, entry: Entry) -> None:
        entry.stopping = True
        if entry.host is None:
            self._remove(entry, None)
        else:
            entry.host.stop(entry.ticket)

    def ended(self, ticket: int, problem: str | None) -> None:
        if entry := self.tickets.get(ticket):
            self._remove(entry, problem)

    def tell(self, ticket: int, line: str) -> None:
        if entry := self.tickets.get(ticket):
            self._log("session", session=entry.name, message=line)

    def calibrated(self, ticket: int, packed: bytes) -> None:
        if (entry := self.tickets.get(ticket)) and packed != entry.spec.get("calibration"):
            entry.spec["calibration"] = packed
            try:
                self.state.save_calibration(entry.name, packed)
            except InputError as error:
                self._log("state", "error", session=entry.name, message=str(error))

    def add_host(self, host: Runs) -> None:
        self.hosts.append(host)
        self.place_streams()

    def place_streams(self) -> None:
        """A pushed session waits for its sender, who may still be with the host that was lost."""
        for entry in [entry for entry in self.unplaced if entry.spec.get("stream")]:
            self.place(entry)

    def lose_host(self, host: Runs) -> None:
        self.hosts.remove(host)
        for entry in self.on(host):
            self.lose(entry)
        self._loads.pop(host, None)
        self.place_streams()

    def lose(self, entry: Entry) -> None:
        """Its host no longer has it."""
        self.unassign(entry)
        channel = entry.channel
        for alarm in list(channel.alarms.values()):
            channel.send("alarm", alarm | {"state": "cleared", "message": "The session moves."})
        channel.send("status", channel.status | {"state": "lost", "message": "Its worker is gone."})
        if entry.stopping:
            self._remove(entry, None)

    def on(self, host: Runs) -> list[Entry]:
        return [entry for entry in self.entries.values() if entry.host is host]

    def refresh(self) -> None:
        """Before the entries' status is read."""
        for host in self.hosts:
            host.refresh()

    def summaries(self) -> list[wire.Header]:
        self.refresh()
        idle = [{"name": name, "state": "stopped"} for name in self.stopped - self.entries.keys()]
        return [entry.summary() for entry in self.entries.values()] + idle

    def _new_ticket(self) -> int:
        """Of two places of one session the later has the higher, whichever front gave them."""
        self._ticket = max(self._ticket + 1, time.time_ns() // 1000)
        return self._ticket

    def _restored(self, spec: Spec) -> Spec:
        try:
            kept = self.state.load(spec["name"])
        except InputError as error:
            self._log("state", "error", session=spec["name"], message=str(error))
            return spec
        restored = {"calibration": kept.calibration, "calibrated": kept.calibrated}
        return spec | restored | {"config": spec["config"] | kept.tables}

    def _remove(self, entry: Entry, problem: str | None) -> None:
        channel = entry.channel
        if problem:
            channel.send("status", channel.status | {"state": "error", "message": problem})
        self.totals.update({key: channel.status.get(key, 0) for key in COUNTS})
        self.unassign(entry)
        del self.entries[entry.name], self.unplaced[entry]
        self.owned[entry.spec.get("owner", "")] -= 1
        self._publisher.forget(entry.name)
        self._log(
            "session_ended", "error" if problem else "info", session=entry.name, message=problem
        )
        for listener in self.listeners:
            listener.ended(entry, problem)
