"""Take EEG that senders push over ZeroMQ (the protocol is in docs/reference/protocol.md)."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import msgpack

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
_PLAIN_HEADER, _PLAIN_BYTES, _PLAIN_KEYS = 256, 8192, 12  # the most in a plain message
_PLACE = itemgetter("link", "seq", "sample", "shape", "v", "dtype")
_TRUSTED = 32  # messages


@dataclass(eq=False, slots=True)
class Link:
    """One sender's run."""

    entry: Entry
    heard: float
    token: str
    next: int  # the sequence number that is due
    sample: int = 0  # the index that is due, once any has come
    skipped: int = 0  # samples in the session's gaps
    width: int = 0  # channels
    has_greeted: bool = False  # this process
    offset: float = 0.0  # from its clock to ours
    time: float | None = None  # when its last chunk began
    rows: int = 0  # of that chunk
    key: str | None = None  # that it was last checked with
    trusted_until: int = 0  # the sequence number up to which plain messages need no more checks
    taken: int = 0  # samples
    charged: tuple[int, int] = (0, 0)  # `next` and `taken` when the rate limits were last charged
    charged_at: float = 0.0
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
        link.width, link.charged = len(link.entry.spec["channels"]), (link.next, 0)
        self.links[link.entry.name] = self._by_topic[wire.topic(link.entry.name, "eeg")] = link
        return link

    def _check_keys_again(self, keys: set[str]) -> None:
        for link in self.links.values():
            if link.key in keys:
                link.key = None

    def _deliver(self) -> None:
        deliveries, self._deliveries = self._deliveries, []
        for ticket in self._host.put(deliveries) if deliveries else ():
            self.links[self._registry.tickets[ticket].name].trusted_until = 0

    def _take_plain(self, message: Message, now: float) -> bool:
        """The usual message, which goes on from the last. All others take the long way."""
        _, key, frames = message
        link = self._by_topic.get(frames[0])
        if link is None or link.entry.stopping:
            return False
        if link.next >= link.trusted_until or key != link.key:
            return False
        try:
            _, packed, content = frames
            if len(packed) > _PLAIN_HEADER:
                return False
            header = msgpack.unpackb(packed, max_map_len=_PLAIN_KEYS)
            rows = len(content) // (4 * link.width)
            due = link.token, link.next, link.sample, [rows, link.width], wire.VERSION, wire.DTYPE
            if _PLACE(header) != due or not -wire.MAX_TIME < header["time"] < wire.MAX_TIME:
                return False
        except (ValueError, TypeError, KeyError, msgpack.UnpackException):
            return False
        if not 0 < len(content) == 4 * rows * link.width <= _PLAIN_BYTES:
            return False
        self._put(link, content, rows, header["time"] + link.offset, 0)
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

    def _is_open(self, link: Link, now: float) -> bool:
        """Whether it may send more. What is not taken is not acknowledged, so it comes again."""
        limits, entry = self._limits, link.entry
        messages, samples = link.next - link.charged[0], link.taken - link.charged[1]
        link.messages = max(link.messages, link.charged_at) + messages / limits.max_message_rate
        link.samples = (
            max(link.samples, link.charged_at) + samples / entry.spec["sfreq"] / limits.max_speed
        )
        link.charged, link.charged_at, link.trusted_until = (link.next, link.taken), now, 0
        if link.is_held or not link.has_greeted or entry.stopping:
            return False
        if not self._host.has_room(entry.ticket):
            return False
        if link.sample and max(link.messages, link.samples) <= now + BURST / 2:
            link.trusted_until = link.next + _TRUSTED
        return True

    def _take(self, link: Link, request: Request, now: float) -> None:
        entry, header, data, limits = link.entry, request.header, request.data, self._limits
        if not self._is_open(link, now):
            return
        if max(link.messages, link.samples) > now + BURST:
            raise Refusal(
                "rate",
                f"The limit is {limits.max_message_rate:g} messages a second and "
                f"{limits.max_speed:g} times real time. Send more slowly.",
                retry=True,
            )
        time = senders.number(header, "time", wire.MAX_TIME) + link.offset
        if request.kind != "eeg":
            self._deliver()  # what came before it
        if request.kind == "markers":
            label = senders.text(header.get("label"), "label", MAX_LABEL)
            self._host.mark(entry.ticket, Marker(time, label, entry.name))
        elif request.kind == "bye":
            link.finished = entry.stopping = True
            self._host.end(entry.ticket)
        elif len(data):
            sample = int(senders.number(header, "sample"))
            if data.shape[1] != link.width or sample < link.sample:
                raise Refusal(
                    "malformed", f"Send {link.width} channels, with a `sample` that counts up."
                )
            gap = sample - link.sample if link.sample else 0
            if not link.sample and link.time is not None:  # it follows another sender
                gap = max(0, round((time - link.time) * entry.spec["sfreq"]) - link.rows)
            if link.skipped + gap > wire.MAX_SAMPLE:
                raise Refusal("malformed", "The gaps of this session add up to too much.")
            link.sample, link.skipped = sample, link.skipped + gap
            self._put(link, data.tobytes(), len(data), time, gap)
        link.next += 1

    def _put(self, link: Link, content: bytes, rows: int, time: float, gap: int) -> None:
        link.sample += rows
        link.taken += rows
        link.time, link.rows = time, rows
        self._deliveries.append((link.entry.ticket, content, rows, time, gap))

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
            if link is None:
                link = self.links[self._admit(hello).name]
            else:
                link = self._take_over(hello, link, now)
        if not link.has_greeted:
            link.has_greeted = True
            offset = now - senders.number(hello.header, "clock", wire.MAX_TIME)
            link.offset = offset if abs(offset) > _SAME_CLOCK else 0.0
        self._is_open(link, now)
        link.heard, link.next, link.key = now, max(link.next, oldest), hello.key
        link.charged = link.next, link.taken  # what it has given up costs nothing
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
        link = Link(entry, now, senders.token_of(hello), 0, skipped=before.skipped)
        link.time, link.rows = before.time, before.rows
        return self._add(link)
