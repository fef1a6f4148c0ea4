"""Which sessions exist, and on which host each runs."""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from rtinv.live.status import COUNTS
from rtinv.server.config import OWN_SESSION
from rtinv.server.host import Runs, Spec
from rtinv.server.log import Log
from rtinv.server.requests import Refusal
from rtinv.transport import wire
from rtinv.transport.channel import Channel
from rtinv.transport.publisher import Publisher

_LISTED = ("n_channels", "sfreq", "latency", "method", "calibrated", "message", *COUNTS)


@dataclass(eq=False)
class Entry:
    name: str
    spec: Spec
    channel: Channel
    ended: Callable[["Entry", str | None], object]
    ticket: int = 0
    host: Runs | None = None
    stopping: bool = False

    @property
    def state(self) -> str:
        return str(self.channel.status.get("state", "starting"))

    def summary(self) -> wire.Header:
        status = self.channel.status
        return {key: status.get(key) for key in _LISTED} | {
            "name": self.name,
            "state": self.state,
            "source": "lsl" if self.spec.get("stream") else "push",
            "stream": status.get("stream"),
            "alarms": list(self.channel.alarms),
            "host": self.host and self.host.name,
        }


class Registry:
    """Attributes
    ----------
    stopped : set of str
        Sessions that were stopped by hand, and so do not start by themselves.
    totals : Counter
        The counts of the sessions that have ended, and how many were started and moved.
    """

    def __init__(self, publisher: Publisher, most: int, log: Log) -> None:
        self.entries: dict[str, Entry] = {}
        self.tickets: dict[int, Entry] = {}
        self.hosts: list[Runs] = []
        self.stopped: set[str] = set()
        self.totals: Counter[str] = Counter()
        self._publisher = publisher
        self._most = most
        self._log = log
        self._numbers = itertools.count(1)

    def start(self, spec: Spec, ended: Callable[[Entry, str | None], object]) -> Entry:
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
        entry = self.entries[name] = Entry(name, spec, self._publisher.channel(name), ended)
        self.totals["started"] += 1
        self._place(entry)
        self._log("session_started", session=name, host=entry.host and entry.host.name)
        return entry

    def stop(self, entry: Entry, drain: bool = False) -> None:
        entry.stopping = True
        if entry.host is None:
            self._remove(entry, None)
        elif drain:
            entry.host.end(entry.ticket)
        else:
            entry.host.stop(entry.ticket)

    def ended(self, ticket: int, problem: str | None) -> None:
        if entry := self.tickets.pop(ticket, None):
            self._remove(entry, problem)

    def tell(self, ticket: int, line: str) -> None:
        if entry := self.tickets.get(ticket):
            self._log("session", session=entry.name, message=line)

    def add_host(self, host: Runs) -> None:
        self.hosts.append(host)
        for entry in self.entries.values():
            if entry.host is None:
                self._place(entry)

    def lose_host(self, host: Runs) -> None:
        """Its sessions go on elsewhere, from the `past` and `calibration` in their specs."""
        self.hosts.remove(host)
        for entry in [entry for entry in self.entries.values() if entry.host is host]:
            del self.tickets[entry.ticket]
            entry.host, channel = None, entry.channel
            for alarm in list(channel.alarms.values()):
                channel.send("alarm", alarm | {"state": "cleared", "message": "The session moves."})
            channel.send(
                "status", channel.status | {"state": "lost", "message": "Its worker is gone."}
            )
            if entry.stopping:
                self._remove(entry, None)
            else:
                self.totals["moved"] += 1
                self._place(entry)

    def summaries(self) -> list[wire.Header]:
        idle = [{"name": name, "state": "stopped"} for name in self.stopped - self.entries.keys()]
        return [entry.summary() for entry in self.entries.values()] + idle

    def _place(self, entry: Entry) -> None:
        if self.hosts:
            load = Counter(other.host for other in self.entries.values())
            entry.host, entry.ticket = min(self.hosts, key=load.__getitem__), next(self._numbers)
            self.tickets[entry.ticket] = entry
            entry.host.start(entry.ticket, entry.spec, entry.channel)

    def _remove(self, entry: Entry, problem: str | None) -> None:
        channel = entry.channel
        if problem:
            channel.send("status", channel.status | {"state": "error", "message": problem})
        self.totals.update({key: channel.status.get(key, 0) for key in COUNTS})
        del self.entries[entry.name]
        self._publisher.forget(entry.name)
        self._log(
            "session_ended", "error" if problem else "info", session=entry.name, message=problem
        )
        entry.ended(entry, problem)
