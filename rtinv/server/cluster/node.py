"""A worker: a server whose sessions the front chooses."""

import asyncio
import time
from contextlib import AsyncExitStack
from functools import partial
from typing import Any, cast

import msgpack

from rtinv.base.packing import plain
from rtinv.live.status import COUNTS
from rtinv.live.threads import call_from_thread
from rtinv.server.cluster import link
from rtinv.server.cluster.channels import WorkerChannel
from rtinv.server.cluster.uplink import Uplink
from rtinv.server.config import ServerSettings
from rtinv.server.gate.access import Access, Rights
from rtinv.server.gate.quotas import Refusal
from rtinv.server.gate.requests import Relayed, Request
from rtinv.server.hosting.directory import Directory
from rtinv.server.hosting.host import Spec
from rtinv.server.log import Log
from rtinv.server.parts import Local, log_faults, open_publisher
from rtinv.server.registry import Entry, Registry
from rtinv.server.state import State
from rtinv.system.clocks import clock
from rtinv.transport import wire

_WATCHERS_WAIT = 3.0  # s for the subscribers of a session that has moved here
_IDLE = 30.0  # s without a front or a client
_REPORTED = (
    *("state", "message", "stream", "n_channels", "sfreq", "method", "calibrated"),
    *("latency", "latency_max", "plugins", "sample", "sample_time", "time", *COUNTS),
)


class Node:
    """Make it on the loop. `about` has its `slot`, its `name` and the `address` for clients."""

    def __init__(
        self,
        about: dict[str, Any],
        settings: ServerSettings,
        secret: bytes,
        endpoints: tuple[str, str],
        stack: AsyncExitStack,
    ) -> None:
        """`endpoints` are those to publish and to take senders on."""
        self.uplink = Uplink(self._receive)
        self._loop, self._outlast = asyncio.get_running_loop(), settings.outlast
        self._log = Log(partial(call_from_thread, self._loop, self.uplink.put, "log"))
        log_faults(self._log)
        self._access = Access(secret, {}, self._log.refused)
        stack.callback(self._access.close)
        self._publisher = open_publisher(endpoints[0], self._access, stack)
        self._publisher.make_channel = WorkerChannel
        self._registry = Registry(self._publisher, 0, Log(len), State(None))
        own = settings.model_copy(update={"ingest": endpoints[1]})
        parts = self._access, self._publisher, self._registry, Directory(), self._log
        self._local = Local(own, *parts, _not_here, self)
        stack.push_async_callback(self._local.close)
        self._host, self._ingest = self._local.host, self._local.ingest
        self._ingest.socket.relay = self._reply_through_front
        bound = {"publish": self._publisher.endpoint, "ingest": self._ingest.socket.endpoint}
        ports = {role: endpoint.rpartition(":")[2] for role, endpoint in bound.items()}
        self._about = about | {role: f"tcp://{about['address']}:{n}" for role, n in ports.items()}
        self._waiting: dict[str, tuple[int, Spec]] = {}  # for an old session of the name to end
        self._early: dict[int, list[list[Any]]] = {}  # what the front has said of those
        self._released: set[int] = set()
        self._keeps_watchers_until = self._emptied = 0.0
        self._is_draining = self._front_has_left = self._must_restart = False

    async def run(self) -> bool:
        """Until it is no longer needed. Returns whether it is to be started again."""
        while not self._is_over():
            self._local.tick()
            self.uplink.put("report", self._report())
            for _ in range(round(1 / link.BEAT)):
                if self.uplink.has_dropped:
                    self._introduce()
                self.uplink.put("beat")
                self.uplink.check()
                await asyncio.sleep(link.BEAT)
        return self._must_restart

    def ended(self, ticket: int, problem: str | None) -> None:
        entry = self._registry.tickets[ticket]
        report = self._checkpoint(entry, in_full=True)
        self._registry.ended(ticket, problem)
        if ticket in self._released and not problem and not entry.spec.get("finished"):
            self.uplink.put("released", ticket, report)
        else:
            self.uplink.put("ended", ticket, report, problem, entry.spec.get("finished", False))
        self._released.discard(ticket)
        if waiting := self._waiting.pop(entry.name, None):
            self._start(*waiting)
            self._receive(self._early.pop(waiting[0], []))

    def tell(self, ticket: int, line: str) -> None:
        if entry := self._registry.tickets.get(ticket):
            self._log("session", session=entry.name, message=line)

    def calibrated(self, ticket: int, packed: bytes) -> None:
        self._registry.calibrated(ticket, packed)
        self.uplink.put("calibrated", ticket, packed)

    def _is_over(self) -> bool:
        if self._registry.entries:
            self._emptied = clock()
        elif self._must_restart and clock() > self._emptied + _WATCHERS_WAIT:
            return True
        away = clock() - self.uplink.heard
        if self._publisher.prefixes or any(k.is_direct for k in self._ingest.links.values()):
            return away > self._outlast + link.SILENCE
        return self._front_has_left or away > min(_IDLE, self._outlast + link.SILENCE)

    def _receive(self, messages: list[list[Any]]) -> None:
        relayed = [(Relayed(m[1]), m[2], m[3]) for m in messages if m[0] == "relay"]
        for command, *rest in messages:
            if command == "session" and (entry := self._registry.tickets.get(rest[0])):
                self._steer(entry, *rest[1:])
            elif command == "session" and rest[0] in self._early:
                self._early[rest[0]].append([command, *rest])
            elif command == "start":
                self._start(*rest)
            elif command == "keys":
                self._access.update(
                    {k: Rights(tuple(r[0]), tuple(r[1]), *r[2:]) for k, r in rest[0].items()}
                )
            elif command == "introduce":
                self._introduce()
            elif command == "drain":
                self._is_draining, self._must_restart = True, rest[0]
            elif command == "forgive":
                self._ingest.forgive(*rest)
            elif command == "goodbye":
                self._front_has_left = True
                self._stop_if_over()
        if relayed:
            self._ingest.socket.process(relayed)

    def _start(self, ticket: int, spec: Spec) -> None:
        if old := self._registry.entries.get(spec["name"]):
            self._waiting[old.name], self._early[ticket] = (ticket, spec), []
            self._steer(old, "dismiss")
            return
        if spec.get("past") and spec["past"][1] is not None:
            spec["past"][1] += clock() - time.time()
        entry = self._registry.add(spec)
        self._registry.assign(entry, self._host, ticket)
        _channel(entry).relay.put = partial(self.uplink.put, "send", ticket)
        entry.channel.send(wire.ROUTE, {"endpoint": self._about["publish"], "run": spec["run"]})
        self._host.start(ticket, spec, entry.channel)
        self._wait_for_watchers(entry, clock() + _WATCHERS_WAIT)

    def _wait_for_watchers(self, entry: Entry, until: float) -> None:
        """The sender keeps its samples meanwhile, so no subscriber misses one."""
        if (sender := self._ingest.links.get(entry.name)) and entry.ticket not in self._released:
            sender.is_held = (
                self._watchers(entry) < entry.spec.get("watchers", 0) and clock() < until
            )
            if sender.is_held:
                self._loop.call_later(0.05, self._wait_for_watchers, entry, until)

    def _steer(self, entry: Entry, command: str, *rest: Any) -> None:
        channel = _channel(entry)
        if command == "watch":
            old = channel.relay.prefixes if clock() < self._keeps_watchers_until else set()
            channel.watch(old | set(rest[0]))
        elif command == "greet":
            channel.relayed.greet(set(rest[0]))
        elif command == "reconfigure":
            config, baseline, forget = rest
            entry.spec |= {"config": config} | ({"calibration": None} if forget else {})
            self._host.reconfigure(entry.ticket, entry.spec, baseline, forget)
        elif command == "release":
            channel.is_leaving = True
            self._released.add(entry.ticket)
            if sender := self._ingest.links.get(entry.name):
                sender.is_held, sender.trusted_until = True, 0
            self._host.end(entry.ticket)
        else:
            channel.is_leaving = command == "dismiss"
            self._registry.stop(entry)

    def _stop_if_over(self) -> None:
        if self._is_over():
            for entry in list(self._registry.entries.values()):
                self._registry.stop(entry)

    def _introduce(self) -> None:
        """Tell a front all that it needs, whether it is new or has only missed something."""
        self.uplink.has_dropped = self._front_has_left = False
        self._keeps_watchers_until = clock() + link.OLD_WATCHERS - 1
        sessions = {
            ticket: entry.spec | self._checkpoint(entry, in_full=True)
            for ticket, entry in self._registry.tickets.items()
            if not _channel(entry).is_leaving or ticket in self._released
        }
        self.uplink.put("introduction", self._about | {"draining": self._is_draining}, sessions)

    def _report(self) -> bytes:
        """Packed apart, so that the front need not read it until someone asks."""
        sessions = {t: self._checkpoint(entry) for t, entry in self._registry.tickets.items()}
        return bytes(msgpack.packb([self._log.refusals, sessions], default=plain))

    def _checkpoint(self, entry: Entry, in_full: bool = False) -> Spec:
        """From where another worker can go on, and the session's status."""
        session, sender = self._host.sessions.get(entry.ticket), self._ingest.links.get(entry.name)
        if session and self._host.is_level(entry.ticket):
            if past := session.past:
                # A sender says what is lost. For LSL it takes a time, and clocks differ.
                when = None if sender or past.time is None else past.time - clock() + time.time()
                entry.spec["past"] = past.sample, when, past.counts
            if sender:
                entry.spec["link"] = sender.place()
        status = entry.channel.status
        if not in_full:
            status = {key: status[key] for key in _REPORTED if key in status}
        return {
            "past": entry.spec.get("past"),
            "link": entry.spec.get("link"),
            "watchers": self._watchers(entry),
            "status": status,
            "alarms": entry.channel.alarms,
        }

    def _watchers(self, entry: Entry) -> int:
        return self._publisher.prefixes[wire.topic(entry.name, wire.ROUTE)]

    def _reply_through_front(self, peer: bytes, frames: list[Any]) -> None:
        self.uplink.put("reply", bytes(peer), frames)


def _channel(entry: Entry) -> WorkerChannel:
    return cast(WorkerChannel, entry.channel)


def _not_here(hello: Request) -> Entry:
    raise Refusal("unknown", "This worker does not have that session. Ask the front.", retry=True)
