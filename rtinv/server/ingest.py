"""Take EEG that senders push over ZeroMQ (the protocol is in docs/wire.md)."""

import math
from collections import OrderedDict
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from rtinv.errors import InputError
from rtinv.inputs.stream import MAX_LABEL, Chunk, Marker
from rtinv.server.access import Access
from rtinv.server.config import ServerConfig
from rtinv.server.host import Runs
from rtinv.server.log import Log
from rtinv.server.registry import Entry, Registry
from rtinv.server.requests import Refusal, Request, RequestSocket
from rtinv.system.clocks import clock
from rtinv.transport import wire

_TAKEOVER = 2.0  # s of silence after which another sender may have the session
_SAME_CLOCK = 1.0  # s
_BURST = 3.0  # s of each rate limit that may come at once
_REMEMBERED = 4096  # senders that have ended
_MIN_SFREQ = 8.0


@dataclass(eq=False, slots=True)
class _Link:
    """One sender's run."""

    token: str
    entry: Entry
    next: int  # the sequence number that is due
    offset: float  # from its clock to ours
    heard: float
    messages: float = 0.0  # how far into the future each rate limit is used up
    samples: float = 0.0
    sample: int | None = None  # the index that is due
    time: float | None = None  # of the last sample
    skipped: int = 0  # samples in the session's gaps
    finished: bool = False  # it has said bye


class Ingest:
    def __init__(self, config: ServerConfig, access: Access, registry: Registry, log: Log) -> None:
        self._config, self._limits = config, config.server
        self._access = access
        self._registry = registry
        self._chunks: list[tuple[Runs, int, Chunk]] = []
        self._links: dict[str, _Link] = {}
        self._ended: OrderedDict[tuple[str, str], tuple[int, str | None]] = OrderedDict()
        most = self._limits.max_message_bytes
        self.socket = RequestSocket(self._limits.ingest, "push", access, log, most, self._handle)
        self.socket.handled = self._deliver

    def _deliver(self) -> None:
        chunks, self._chunks = self._chunks, []
        for host, ticket, chunk in chunks:
            host.put(ticket, chunk)

    def sweep(self) -> None:
        for link in list(self._links.values()):
            if clock() - link.heard > self._limits.push_linger and not link.entry.stopping:
                self._registry.stop(link.entry)

    def _handle(self, request: Request) -> None:
        session, kind, header = request[:3]
        if not self._access.covers(request.frame, session):
            raise Refusal("scope", f'Your key may not push to the session "{session}".')
        if kind not in ("eeg", "hello", "markers", "bye"):
            raise Refusal("malformed", "A sender's kinds are hello, eeg, markers and bye.")
        link, token = self._links.get(session), header.get("link")
        if kind == "hello":
            self._hello(request, link)
        elif link is not None and link.token == token:
            now = link.heard = clock()
            if header["seq"] == link.next and not link.entry.stopping:
                self._take(link, request, now)
        elif link is None and (session, str(token)) not in self._ended:
            raise Refusal("unknown", "Send hello first.", retry=True)

    def _take(self, link: _Link, request: Request, now: float) -> None:
        """What is not taken is not acknowledged either, so the sender sends it again."""
        entry, header, data = link.entry, request.header, request.data
        if entry.host is None or not entry.host.has_room(entry.ticket):
            return
        limits, sfreq = self._limits, entry.spec["sfreq"]
        if max(link.messages, link.samples) > now + _BURST:
            raise Refusal(
                "rate",
                f"The limit is {limits.max_message_rate:g} messages a second and "
                f"{limits.max_speed:g} times real time. Send more slowly.",
                retry=True,
            )
        link.messages = max(link.messages, now) + 1 / limits.max_message_rate
        link.samples = max(link.samples, now) + len(data) / sfreq / limits.max_speed
        time = _number(header, "time", wire.MAX_TIME) + link.offset
        if request.kind != "eeg":
            self._deliver()  # what came before it
        if request.kind == "markers":
            label = _text(header.get("label"), "label", MAX_LABEL)
            entry.host.mark(entry.ticket, Marker(time, label, entry.name))
        elif request.kind == "bye":
            link.finished = True
            self._registry.stop(entry, drain=True)
        elif len(data):
            sample, count = int(_number(header, "sample")), len(entry.spec["channels"])
            if data.shape[1] != count or sample < (link.sample or 0):
                raise Refusal(
                    "malformed", f"Send {count} channels, with a `sample` that counts up."
                )
            gap = 0 if link.sample is None else sample - link.sample
            if link.sample is None and link.time is not None:  # it follows another sender
                gap = max(0, round((time - link.time) * sfreq) - 1)
            if gap:
                if link.skipped + gap > wire.MAX_SAMPLE:
                    raise Refusal("malformed", "The gaps of this session add up to too much.")
                link.skipped += gap
            times = time + _offsets(len(data), sfreq)
            link.sample, link.time = sample + len(data), times[-1]
            self._chunks.append((entry.host, entry.ticket, Chunk(data, times, gap)))
        link.next += 1

    def _hello(self, request: Request, link: _Link | None) -> None:
        session, header, now = request.session, request.header, clock()
        token, poll = _text(header.get("link"), "link", 64), _number(header, "poll")
        oldest = int(_number(header, "seq"))
        if (session, token) in self._ended:
            due, problem = self._ended[session, token]
            if problem:
                raise Refusal("session", problem)
            self.socket.reply(request.peer, session, "ack", {"next": due, "poll": poll})
            return
        if link is None or link.token != token:
            link = self._join(request, link, token, oldest)
        link.heard, link.next = now, max(link.next, oldest)
        # Nothing is acknowledged before the model stands, so that a refusal can still come.
        if link.entry.channel.status.get("sample") is not None or link.time is None:
            self.socket.reply(request.peer, session, "ack", {"next": link.next, "poll": poll})

    def _join(self, request: Request, before: _Link | None, token: str, oldest: int) -> _Link:
        name, about, now = request.session, self._description(request.header), clock()
        offset = now - _number(request.header, "clock", wire.MAX_TIME)
        if before is None:
            if (rule := self._config.rule("push", name)) is None:
                raise Refusal("rule", f'No rule of the server takes a pushed session "{name}".')
            entry = self._registry.start({"name": name, "config": rule.config, **about}, self._end)
        else:
            entry, silent = before.entry, now - before.heard > _TAKEOVER
            if silent and not entry.stopping and any(entry.spec[k] != about[k] for k in about):
                self._registry.stop(entry)
            if not silent or entry.stopping:
                raise Refusal("name", f'Another sender has "{name}". Choose another name.', True)
            self._remember(before, f'Another sender has taken over "{name}".')
        link = self._links[name] = _Link(
            token, entry, oldest, offset if abs(offset) > _SAME_CLOCK else 0.0, now
        )
        if before:
            link.time, link.skipped = before.time, before.skipped
        return link

    def _description(self, header: dict[str, Any]) -> dict[str, Any]:
        labels, sfreq, limits = header.get("channels"), _number(header, "sfreq"), self._limits
        if not isinstance(labels, list) or not 0 < len(labels) <= limits.max_channels:
            raise Refusal("size", f"`channels` must list 1 to {limits.max_channels} labels.")
        if not _MIN_SFREQ <= sfreq <= limits.max_sfreq:
            raise Refusal(
                "rate", f"`sfreq` must be from {_MIN_SFREQ:g} to {limits.max_sfreq:g} Hz."
            )
        channels = [_text(label, "channels", 64) for label in labels]
        return {
            "channels": channels,
            "sfreq": float(sfreq),
            "unit": _text(header["unit"], "unit", 32),
        }

    def _end(self, entry: Entry, problem: str | None) -> None:
        link = self._links.pop(entry.name)
        if entry.name in self._registry.stopped:
            problem = f'"{entry.name}" was stopped. `rtinv sessions start` allows it again.'
        if problem or link.finished:  # or else it may come back
            self._remember(link, problem)

    def _remember(self, link: _Link, problem: str | None) -> None:
        self._ended[link.entry.name, link.token] = link.next, problem
        if len(self._ended) > _REMEMBERED:
            self._ended.popitem(last=False)

    def forgive(self, session: str) -> None:
        """Let the senders that were refused try this session again."""
        for key in [
            key for key, (_, problem) in self._ended.items() if key[0] == session and problem
        ]:
            del self._ended[key]


@lru_cache(maxsize=64)
def _offsets(count: int, sfreq: float) -> np.ndarray:
    return np.arange(count) / sfreq


def _number(header: dict[str, Any], key: str, most: int = wire.MAX_SAMPLE) -> float:
    value = header.get(key)
    if type(value) not in (int, float) or not math.fabs(value) < most:  # type: ignore[arg-type]
        raise Refusal("malformed", f"`{key}` must be a number within ±{most:,}.")
    return value  # type: ignore[return-value]


def _text(value: Any, key: str, most: int) -> str:
    if not isinstance(value, str) or len(value) > most:
        raise InputError(f"`{key}` must be text of at most {most} characters.")
    return value
