"""Take EEG that senders push over ZeroMQ (the protocol is in docs/wire.md)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np

from rtinv.inputs.stream import MAX_LABEL, Marker
from rtinv.server import senders
from rtinv.server.config import ServerSettings
from rtinv.server.gate.access import Access
from rtinv.server.gate.intake import Message
from rtinv.server.gate.quotas import BURST, Quotas, Refusal, charged
from rtinv.server.gate.requests import Relayed, Request, RequestSocket
from rtinv.server.hosting.batches import Delivery
from rtinv.server.hosting.host import Host
from rtinv.server.log import Log
from rtinv.server.registry import Entry, Registry
from rtinv.system.clocks import clock
from rtinv.transport import wire

_TAKEOVER = 2.0  # s of silence after which another sender may have the session
_SAME_CLOCK = 1.0  # s
_PLAIN_HEADER = 256  # bytes
_FLOAT32 = np.dtype(wire.DTYPE)


@dataclass(eq=False, slots=True)
class Link:
    """One sender's run."""

    entry: Entry
    heard: float
    token: str
    next: int  # the sequence number that is due
    sample: int | None = None  # the index that is due
    skipped: int = 0  # samples in the session's gaps
    offset: float | None = None  # from its clock to ours, once it has said hello here
    time: float | None = None  # of the last sample
    key: str | None = None  # that it was last checked with
    messages: float = 0.0  # how far into the future each rate limit is used up
    samples: float = 0.0
    hellos: float = 0.0
    is_direct: bool = True  # and not through a cluster's front
    is_held: bool = False  # nothing is taken for now
    finished: bool = False  # it has said bye

    def place(self) -> dict[str, Any]:
        """What another host needs to go on with it."""
        return {
            "token": self.token,
            "next": self.next,
            "sample": self.sample,
            "skipped": self.skipped,
        }


class Ingest:
    """`admit` starts a session for a hello that has none here, or refuses it."""

    def __init__(
        self,
        limits: ServerSettings,
        access: Access,
        registry: Registry,
        host: Host,
        log: Log,
        admit: Callable[[Request], Entry],
    ) -> None:
        self.links: dict[str, Link] = {}
        self.farewells = senders.Farewells()
        self._limits, self._access, self._admit = limits, access, admit
        self._registry, self._host = registry, host
        self._quotas = Quotas(access, limits.max_message_rate)
        self._by_topic: dict[bytes, Link] = {}  # of `eeg`
        self._deliveries: list[Delivery] = []
        most = limits.max_message_bytes
        self.socket = RequestSocket(limits.ingest, "push", access, log, most, self._handle)
        self.socket.shortcut, self.socket.handled = self._take_plain, self._deliver
        registry.listeners.append(self)
        access.listeners.append(self._check_keys_again)

    def sweep(self) -> None:
        too_old = clock() - self._limits.push_linger
        for link in [link for link in self.links.values() if link.heard < too_old]:
            if not link.entry.stopping:
                self._registry.stop(link.entry)

    def forgive(self, session: str) -> None:
        self.farewells.forgive(session)

    def began(self, entry: Entry) -> None:
        if place := entry.spec.get("link"):
            self._add(Link(entry, clock(), **place))

    def ended(self, entry: Entry, problem: str | None) -> None:
        if link := self.links.pop(entry.name, None):
            del self._by_topic[wire.topic(entry.name, "eeg")]
            problem = senders.last_word(entry, problem, self._registry)
            entry.spec |= {"link": link.place(), "finished": link.finished}
            if problem or link.finished:  # or else it may come back
                self.farewells.add(entry.name, link.token, link.next, problem)

    def _add(self, link: Link) -> Link:
        self.links[link.entry.name] = self._by_topic[wire.topic(link.entry.name, "eeg")] = link
        return link

    def _check_keys_again(self, keys: set[str]) -> None:
        for link in self.links.values():
            if link.key in keys:
                link.key = None

    def _deliver(self) -> None:
        deliveries, self._deliveries = self._deliveries, []
        if deliveries:
            self._host.put(deliveries)

    def _take_plain(self, message: Message, now: float) -> bool:
        """The usual message, which goes on from the last. All others take the long way."""
        _, key, frames = message
        link = self._by_topic.get(frames[0])
        if link is None or key != link.key or len(frames) != 3 or len(frames[1]) > _PLAIN_HEADER:
            return False
        try:
            header = msgpack.unpackb(frames[1])
            (rows, columns), time = header["shape"], header["time"] + link.offset
            is_plain = (
                (header["link"], header["seq"], header["sample"])
                == (link.token, link.next, link.sample)
                and (header["v"], header["dtype"]) == (wire.VERSION, wire.DTYPE)
                and columns == len(link.entry.spec["channels"])
                and 0 < 4 * rows * columns == len(frames[2]) <= wire.SENDER_MESSAGE_BYTES
                and -wire.MAX_TIME < header["time"] < wire.MAX_TIME
            )
            data = np.ndarray((rows, columns), _FLOAT32, frames[2]) if is_plain else None
        except (ValueError, TypeError, KeyError, msgpack.UnpackException):
            return False
        if data is None or link.sample is None or not self._may_take(link, rows, now, False):
            return False
        self._put(link, data, link.sample, time, 0)
        link.heard, link.next = now, link.next + 1
        return True

    def _handle(self, request: Request) -> None:
        senders.check_request(request, self._access)
        link, now = self.links.get(request.session), clock()
        if request.kind == "hello":
            self._hello(request, link, now)
        elif link is not None and link.token == request.header.get("link"):
            link.heard, link.key = now, request.key
            if request.header["seq"] == link.next:
                self._take(link, request, now)
        elif link is None and not self.farewells.knows(request):
            raise Refusal("unknown", "Send hello first.", retry=True)

    def _may_take(self, link: Link, rows: int, now: float, explain: bool) -> bool:
        """What is not taken is not acknowledged either, so the sender sends it again."""
        entry, limits = link.entry, self._limits
        if (
            link.is_held
            or link.offset is None
            or entry.stopping
            or not self._host.has_room(entry.ticket)
        ):
            return False
        if link.messages > now + BURST or link.samples > now + BURST:
            if not explain:
                return False
            raise Refusal(
                "rate",
                f"The limit is {limits.max_message_rate:g} messages a second and "
                f"{limits.max_speed:g} times real time. Send more slowly.",
                retry=True,
            )
        link.messages = max(link.messages, now) + 1 / limits.max_message_rate
        link.samples = max(link.samples, now) + rows / entry.spec["sfreq"] / limits.max_speed
        return True

    def _take(self, link: Link, request: Request, now: float) -> None:
        entry, header, data = link.entry, request.header, request.data
        if not self._may_take(link, len(data), now, True):
            return
        time = senders.number(header, "time", wire.MAX_TIME) + (link.offset or 0.0)
        if request.kind != "eeg":
            self._deliver()  # what came before it
        if request.kind == "markers":
            label = senders.text(header.get("label"), "label", MAX_LABEL)
            self._host.mark(entry.ticket, Marker(time, label, entry.name))
        elif request.kind == "bye":
            link.finished = entry.stopping = True
            self._host.end(entry.ticket)
        elif len(data):
            sample, count = int(senders.number(header, "sample")), len(entry.spec["channels"])
            if data.shape[1] != count or sample < (link.sample or 0):
                raise Refusal(
                    "malformed", f"Send {count} channels, with a `sample` that counts up."
                )
            gap = 0 if link.sample is None else sample - link.sample
            if link.sample is None and link.time is not None:  # it follows another sender
                gap = max(0, round((time - link.time) * entry.spec["sfreq"]) - 1)
            if link.skipped + gap > wire.MAX_SAMPLE:
                raise Refusal("malformed", "The gaps of this session add up to too much.")
            link.skipped += gap
            self._put(link, data, sample, time, gap)
        link.next += 1

    def _put(self, link: Link, data: np.ndarray, sample: int, time: float, gap: int) -> None:
        link.sample, link.time = (
            sample + len(data),
            time + (len(data) - 1) / link.entry.spec["sfreq"],
        )
        self._deliveries.append((link.entry.ticket, data, time, gap))

    def _hello(self, hello: Request, link: Link | None, now: float) -> None:
        token, poll = senders.token_of(hello), senders.number(hello.header, "poll")
        oldest = int(senders.number(hello.header, "seq"))
        if link is not None and link.token == token:
            link.hellos = charged(link.hellos, self._limits.max_message_rate, now)
        else:
            self._quotas.charge(hello.key, hello.peer, now)
            if self.farewells.knows(hello):
                self.farewells.answer(hello, self.socket)
                return
            link = (
                self._take_over(hello, link, now) if link else self.links[self._admit(hello).name]
            )
        if link.offset is None:
            offset = now - senders.number(hello.header, "clock", wire.MAX_TIME)
            link.offset = offset if abs(offset) > _SAME_CLOCK else 0.0
        link.heard, link.next, link.key = now, max(link.next, oldest), hello.key
        link.is_direct = not isinstance(hello.peer, Relayed)
        # Nothing is acknowledged before the model stands, so that a refusal can still come.
        if link.entry.channel.status.get("sample") is not None or link.time is None:
            self.socket.reply(hello, "ack", {"next": link.next, "poll": poll})
        elif "avoid" in hello.header:  # such a sender would take silence for a dead worker
            self.socket.reply(hello, "wait", {})

    def _take_over(self, hello: Request, before: Link, now: float) -> Link:
        entry, about = before.entry, senders.description(hello.header, self._limits)
        is_silent = now - before.heard > _TAKEOVER
        if is_silent and not entry.stopping and any(entry.spec[k] != about[k] for k in about):
            self._registry.stop(entry)
        if not is_silent or entry.stopping:
            raise Refusal("name", f'Another sender has "{entry.name}". Choose another name.', True)
        problem = f'Another sender has taken over "{entry.name}".'
        self.farewells.add(entry.name, before.token, before.next, problem)
        link = Link(
            entry, now, senders.token_of(hello), 0, skipped=before.skipped, time=before.time
        )
        return self._add(link)
