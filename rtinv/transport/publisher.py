"""The ZeroMQ publisher: it knows what is watched, greets newcomers and never blocks."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import zmq

from rtinv.base.callbacks import ignore
from rtinv.system.connections import CAN_HANG_UP
from rtinv.transport import sockets, wire
from rtinv.transport.channel import Channel
from rtinv.transport.listening import bind
from rtinv.transport.stragglers import Stragglers

MAX_SUBSCRIPTIONS = 100_000
_QUEUE_MESSAGES = 1 << 16 if CAN_HANG_UP else 2000  # then this alone bounds a straggler
_MESSAGE_OVERHEAD = 1024
_MAX_SUBSCRIPTION_BYTES = 1024
_GREETING_PAUSE = 0.004  # s between sessions, so that greeting hundreds holds up none
_LOOK = 0.1  # s between looks for a subscription whose signal a send has swallowed
_SMALL = 1 << 16  # bytes
_LINGER_MS = 300


class Guard(Protocol):
    def socket(self, kind: int, role: str) -> "zmq.Socket[bytes]":
        """An encrypted socket that admits only the keys with this role."""

    def key_of(self, frame: zmq.Frame) -> str:
        """That of the frame's sender."""

    def grants(self, key: str, prefix: bytes) -> list[bytes]:
        """The topics under this prefix that the key may have."""


class _Peer(NamedTuple):
    key: str
    granted: dict[bytes, list[bytes]]  # for each prefix that it has asked for


class Publisher:
    """One XPUB socket, shared by the sessions that publish on it.

    Attributes
    ----------
    prefixes : Counter
        What is subscribed to. `changed` gets each prefix whose count has changed.
    make_channel : callable
        Makes a session's channel.
    """

    def __init__(self, endpoint: str, guard: Guard | None = None) -> None:
        self.prefixes: Counter[bytes] = Counter()
        self.changed: Callable[[bytes], object] = ignore
        self.make_channel: Callable[[Publisher, str], Channel] = Channel
        self._gathering_on: asyncio.AbstractEventLoop | None = None
        self._gathered: list[Sequence[Any]] = []
        self._guard = guard
        self._peers: dict[int, _Peer] = {}  # by descriptor, with a guard
        self._socket = (
            guard.socket(zmq.XPUB, "subscribe") if guard else zmq.Context().socket(zmq.XPUB)
        )
        self._context = self._socket.context
        self._socket.setsockopt(zmq.XPUB_MANUAL if guard else zmq.XPUB_VERBOSE, 1)
        self._socket.maxmsgsize = _MAX_SUBSCRIPTION_BYTES
        self._socket.sndhwm = _QUEUE_MESSAGES
        self._socket.rcvhwm = 0  # it is read at once, and a heartbeat must never meet a full queue
        self._socket.backlog = 1024
        self._stragglers = Stragglers(self._socket, self._left)
        self._channels: dict[bytes, Channel] = {}
        self._ungreeted: dict[Channel, set[str]] = {}
        self._news = asyncio.Event()
        self._out_of_step = self._closed = False
        self._reader: sockets.Reader | None = None
        try:
            self.endpoint = bind(self._socket, endpoint, "publish", "--publish")
        except BaseException:
            self.close()
            raise

    def channel(self, session: str) -> Channel:
        if session.encode() not in self._channels:
            self._channels[session.encode()] = self.make_channel(self, session)
            if self._reader:  # its first frame may come before the next look
                self._reader.poke()
        return self._channels[session.encode()]

    def forget(self, session: str) -> None:
        self._ungreeted.pop(self._channels.pop(session.encode()), None)

    def gather(self, crowded: bool) -> None:
        """In a crowd of sessions, small messages wait for the end of the loop's turn.

        Sending them together takes half the time.
        """
        self._gathering_on = asyncio.get_running_loop() if crowded else None

    async def serve(self) -> None:
        """Follow subscriptions until cancelled."""
        self._reader = sockets.Reader(
            self._socket, self._subscription, 256, self._after_subscriptions
        )
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK):
                    await self._news.wait()
            self._reader.read()
            self._stragglers.follow()
            self._news.clear()
            while self._ungreeted:
                channel = next(iter(self._ungreeted))
                channel.greet(kinds := self._ungreeted.pop(channel))
                await asyncio.sleep(_GREETING_PAUSE if "info" in kinds else 0)

    def watched(self, topic: bytes) -> bool:
        return wire.subscribed(topic, self.prefixes)

    def send(self, topic: bytes, seq: int, header: wire.Header, data: np.ndarray | None) -> None:
        """Queue a message for its subscribers."""
        if self._closed:  # slow work may end after the session
            return
        frames = wire.encode(topic, seq, header, data)
        if len(frames[1]) + (0 if data is None else data.nbytes) < _SMALL:
            self.send_small(frames)
            return
        if self._gathered:
            self._flush()
        self._stragglers.count(len(frames[1]) + getattr(frames[2], "nbytes", 0))
        sockets.send(self._socket, frames)
        self._sent()

    def send_small(self, frames: Sequence[Any]) -> None:
        """The same, of frames that are encoded already."""
        self._gathered.append(frames)
        if self._gathering_on is None:
            self._flush()
        elif len(self._gathered) == 1:
            self._gathering_on.call_soon(self._flush)

    def dismiss(self, keys: set[str]) -> None:
        """Hang up on these keys' subscribers. One that may come back gets what it may have now."""
        self._stragglers.follow()
        for descriptor, peer in self._peers.items():
            if peer.key in keys:
                sockets.hang_up(descriptor, self.endpoint)

    def _flush(self) -> None:
        gathered, self._gathered = self._gathered, []
        if not self._closed:
            arrays = sum([getattr(frames[2], "nbytes", 0) for frames in gathered])
            self._stragglers.count(arrays + len(gathered) * _MESSAGE_OVERHEAD)
            sockets.send_each(self._socket, gathered)
            self._sent()

    def _sent(self) -> None:
        if self._guard and self._reader:  # a grant must be made while its peer is still there
            self._reader.poke()

    def close(self) -> None:
        self._flush()
        self._closed = True
        if self._reader:
            self._reader.close()
            self._reader = None
        self._stragglers.close()
        self._socket.close(_LINGER_MS)
        if self._guard is None:
            self._context.term()

    def _subscription(self, frames: list[zmq.Frame]) -> None:
        event = frames[0].bytes
        joins, prefix = event[:1] == b"\x01", event[1:]
        if len(frames) > 1 or event[:1] not in (b"\x00", b"\x01"):
            # libzmq now pairs the waiting subscriptions with the wrong peers, so grant none.
            self._out_of_step = True
        elif joins and len(self.prefixes) >= MAX_SUBSCRIPTIONS:
            return
        elif self._guard:
            self._guarded(self._guard, frames[0], joins, prefix)
        elif joins:
            self._count(prefix, 1)
            self._greet(prefix)
        else:  # only the last subscriber's leaving is announced
            self._count(prefix, -self.prefixes[prefix])

    def _guarded(self, guard: Guard, frame: zmq.Frame, joins: bool, prefix: bytes) -> None:
        """Only what a key is granted counts, so it neither starts nor stops the work of others."""
        descriptor, key = sockets.descriptor_of(frame), guard.key_of(frame)
        if descriptor is None or self._out_of_step or not self._stragglers.is_connected(descriptor):
            return
        if descriptor in self._peers and self._peers[descriptor].key != key:
            self._left(descriptor)  # what its last owner had sent came late
        granted = self._peers.setdefault(descriptor, _Peer(key, {})).granted
        if not joins:
            for topic in granted.pop(prefix, ()):
                self._count(topic, -1)
                if not any(topic in others for others in granted.values()):
                    self._socket.setsockopt(zmq.UNSUBSCRIBE, topic)
        elif topics := guard.grants(key, prefix):
            for topic in topics:
                self._socket.setsockopt(zmq.SUBSCRIBE, topic)
                self._count(topic, int(prefix not in granted))
                self._greet(topic)
            granted[prefix] = topics

    def _left(self, descriptor: int) -> None:
        if peer := self._peers.pop(descriptor, None):
            for topics in peer.granted.values():
                for topic in topics:
                    self._count(topic, -1)

    def _count(self, prefix: bytes, step: int) -> None:
        count = self.prefixes.pop(prefix, 0) + step
        if count > 0:
            self.prefixes[prefix] = count
        self.changed(prefix)
        for channel in self._under(prefix):
            channel.subscriptions_changed()

    def _greet(self, prefix: bytes) -> None:
        for channel in self._under(prefix):
            if kinds := channel.greeted_by(prefix):
                self._ungreeted.setdefault(channel, set()).update(kinds)
                self._news.set()

    def _under(self, prefix: bytes) -> list[Channel]:
        session, slash, _ = prefix.partition(b"/")
        if slash:
            return [self._channels[session]] if session in self._channels else []
        return [channel for name, channel in self._channels.items() if name.startswith(prefix)]

    def _after_subscriptions(self) -> None:
        self._out_of_step &= not (self._reader and self._reader.caught_up)
