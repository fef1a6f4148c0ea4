"""The front's stand-in for a worker."""

import asyncio
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import msgpack

from rtinv.server.cluster import link
from rtinv.server.cluster.channels import FrontChannel
from rtinv.server.hosting.host import Spec
from rtinv.server.log import Log
from rtinv.server.registry import Entry, Registry
from rtinv.system.clocks import clock
from rtinv.transport import wire
from rtinv.transport.channel import Channel


class RemoteHost:
    """`watched` gives the prefixes of the front's subscribers that concern a session.

    Attributes
    ----------
    endpoints : dict
        For `publish` and `ingest`; empty if clients are not to go there.
    heard : float
        When it last sent anything.
    is_congested : bool
        Whether its link is full.
    """

    def __init__(
        self,
        about: dict[str, Any],
        registry: Registry,
        log: Log,
        watched: Callable[[str], list[bytes]],
        send: Callable[["RemoteHost", bytes], object],
    ) -> None:
        self.name: str = about["name"]
        self.slot: int = about["slot"]
        self.endpoints = {role: about[role] for role in ("publish", "ingest") if about["direct"]}
        self.is_draining: bool = about["draining"]
        self.heard, self.is_congested = clock(), False
        self.put = link.Outbox(partial(send, self)).put
        self._registry, self._log, self._watched = registry, log, watched
        self._report: bytes | None = None
        self._refusals: Counter[str] = Counter()

    def start(self, ticket: int, spec: Spec, channel: Channel) -> None:
        self.put("start", ticket, dict(spec))
        self._serve(self._registry.tickets[ticket])

    def stop(self, ticket: int) -> None:
        self.put("session", ticket, "stop")

    def reconfigure(self, ticket: int, spec: Spec, baseline: float, forget: bool) -> None:
        self.put("session", ticket, "reconfigure", spec["config"], baseline, forget)

    def refresh(self) -> None:
        if self._report is not None:
            refusals, sessions = msgpack.unpackb(self._report, strict_map_key=False)
            self._log.refusals.update(Counter(refusals) - self._refusals)
            self._report, self._refusals = None, Counter(refusals)
            for ticket, checkpoint in sessions.items():
                if entry := self._registry.tickets.get(ticket):
                    _note(entry, checkpoint)

    def drain(self, restart: bool) -> None:
        self.is_draining = True
        self.put("drain", restart)
        for entry in self._registry.on(self):
            self.put("session", entry.ticket, "release")

    def reconcile(self, sessions: dict[int, Spec]) -> None:
        """With what the worker says that it has."""
        registry = self._registry
        self.refresh()
        for entry in registry.on(self):
            if entry.ticket not in sessions:
                registry.lose(entry)
        for ticket, spec in sessions.items():
            self._adopt(ticket, spec)
        asyncio.get_running_loop().call_later(link.OLD_WATCHERS, self._watch_all)

    def receive(self, command: str, *rest: Any) -> None:
        registry = self._registry
        if command == "report":
            self._report = rest[0]
        elif command == "log":
            self._log.write(*rest)
        elif command == "beat" or (entry := registry.tickets.get(rest[0])) is None:
            return
        elif command == "send":
            _channel(entry).pass_on(*rest[1:])
        elif command == "calibrated":
            registry.calibrated(*rest)
        elif command == "released" and not entry.stopping:
            _note(entry, rest[1])
            registry.unassign(entry)
            registry.place(entry)
        else:
            _note(entry, rest[1])
            problem, entry.spec["finished"] = rest[2:] or (None, False)
            registry.ended(entry.ticket, problem)

    def _adopt(self, ticket: int, spec: Spec) -> None:
        registry, entry = self._registry, self._registry.entries.get(spec["name"])
        if spec["name"] in registry.stopped or (entry and entry.ticket > ticket):
            self.put("session", ticket, "dismiss")  # it has gone on elsewhere
            return
        if entry is None:
            entry = registry.add(spec | {"calibration": None})
        elif isinstance(entry.host, RemoteHost) and entry.ticket != ticket:
            entry.host.put("session", entry.ticket, "dismiss")
        registry.assign(entry, self, ticket)
        if spec.get("calibration") and not entry.spec.get("forgotten"):
            registry.calibrated(ticket, spec["calibration"])
        _note(entry, spec)
        self._serve(entry)
        if entry.stopping:
            self.stop(ticket)
        elif entry.spec.pop("forgotten", False) or entry.spec["config"] != spec["config"]:
            self.reconfigure(ticket, entry.spec, 0.0, entry.spec.get("calibration") is None)

    def _serve(self, entry: Entry) -> None:
        channel = _channel(entry)
        channel.watch = partial(self._watch, entry)
        channel.ask = partial(self.put, "session", entry.ticket, "greet")
        channel.seam.cut()
        self._watch(entry)
        channel.ask(["info", "alarm"])
        channel.send(
            wire.ROUTE, {"endpoint": self.endpoints.get("publish"), "run": entry.spec["run"]}
        )

    def _watch(self, entry: Entry) -> None:
        self.put("session", entry.ticket, "watch", self._watched(entry.name))

    def _watch_all(self) -> None:
        for entry in self._registry.on(self):
            self._watch(entry)


def _note(entry: Entry, checkpoint: Spec) -> None:
    entry.spec |= {key: checkpoint[key] for key in ("past", "link", "watchers")}
    entry.channel.status, entry.channel.alarms = checkpoint["status"], checkpoint["alarms"]


def _channel(entry: Entry) -> FrontChannel:
    return cast(FrontChannel, entry.channel)
