"""The ZeroMQ publisher: it knows what is watched, greets newcomers and never blocks."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import zmq

from rtinv.base.callbacks import ignore
from rtinv.transport import sockets, wire
from rtinv.transport.channel import Channel
from rtinv.transport.listening import bind
from rtinv.transport.stragglers import Stragglers

MAX_SUBSCRIPTIONS = 100_000
_QUEUE_MESSAGES = 1 << 16
_MESSAGE_OVERHEAD = 1024
_MAX_SUBSCRIPTION_BYTES = 1024
_GREETING_PAUSE = 0.004  # s between sessions, so that greeting hundreds holds up none
_LOOK = 0.1  # s between looks for a subscription whose signal a send has swallowed
_SMALL = 1 << 16  # bytes
_LINGER_MS = 300


class Guard(Protocol):
    def socket(self, kind: int, role: str) -> "zmq.Socket[bytes]":
        """An encrypted socket that admits only the keys with this role."""

    def grants(self, frame: zmq.Frame, prefix: bytes) -> list[bytes]:
        """The topics under this prefix that the frame's sender may have."""

    def knows(self, frame: zmq.Frame) -> bool:
        """Whether a peer sent the frame, and not ZeroMQ for a peer that has left."""


class Publisher:
    """One XPUB socket, shared by the sessions that publish on it.

    Attributes
    ----------
    prefixes : Counter
        What is subscribed to. `changed` is called when that has changed.
    """

    def __init__(self, endpoint: str, guard: Guard | None = None) -> None:
        self.prefixes: Counter[bytes] = Counter()
        self.changed: Callable[[], object] = ignore
        self._gathering_on: asyncio.AbstractEventLoop | None = None
        self._gathered: list[tuple[bytes, int, wire.Header, np.ndarray | None]] = []
        self._guard = guard
        self._denied: Counter[bytes] = Counter()
        self._socket = (
            guard.socket(zmq.XPUB, "subscribe") if guard else zmq.Context().socket(zmq.XPUB)
        )
        self._context = self._socket.context
        self._socket.setsockopt(zmq.XPUB_MANUAL if guard else zmq.XPUB_VERBOSE, 1)
        self._socket.maxmsgsize = _MAX_SUBSCRIPTION_BYTES
        self._socket.sndhwm = _QUEUE_MESSAGES
        self._stragglers = Stragglers(self._socket)
        self._channels: dict[bytes, Channel] = {}
        self._ungreeted: dict[Channel, set[str]] = {}
        self._news = asyncio.Event()
        self._out_of_step = self._stale = self._closed = False
        self._reader: sockets.Reader | None = None
        try:
            self.endpoint = bind(self._socket, endpoint, "publish", "--publish")
        except BaseException:
            self.close()
            raise

    def channel(self, session: str) -> Channel:
        return self._channels.setdefault(session.encode(), Channel(self, session))

    def forget(self, session: str) -> None:
        self._ungreeted.pop(self._channels.pop(session.encode()), None)

    def gather(self, crowded: bool) -> None:
        """In a crowd of sessions, small messages wait for the end of the loop's turn.

        Packing and sending them together takes half the time.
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
                channel.greet(self._ungreeted.pop(channel))
                await asyncio.sleep(_GREETING_PAUSE)

    def watched(self, topic: bytes) -> bool:
        return wire.subscribed(topic, self.prefixes)

    def send(self, topic: bytes, seq: int, header: wire.Header, data: np.ndarray | None) -> None:
        """Queue a message for its subscribers."""
        if self._closed:  # slow work may end after the session
            return
        if self._gathering_on and (data is None or data.nbytes < _SMALL):
            if not self._gathered:
                self._gathering_on.call_soon(self._flush)
            self._gathered.append((topic, seq, header, data))
            return
        if self._gathered:
            self._flush()
        self._send(wire.encode(topic, seq, header, data))

    def _flush(self) -> None:
        gathered, self._gathered = self._gathered, []
        for frames in [wire.encode(*message) for message in gathered]:
            self._send(frames)

    def _send(self, frames: list[Any]) -> None:
        self._stragglers.count(len(frames[1]) + getattr(frames[2], "nbytes", 0) + _MESSAGE_OVERHEAD)
        sockets.send(self._socket, frames)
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
            return
        if joins and len(self.prefixes) >= MAX_SUBSCRIPTIONS:
            return
        granted = [prefix]
        if self._guard:
            allowed = self._guard.grants(frames[0], prefix)
            granted = [] if self._out_of_step else allowed
            for topic in granted:
                self._socket.setsockopt(zmq.SUBSCRIBE if joins else zmq.UNSUBSCRIBE, topic)
            if not self._counts(joins, prefix, allowed, self._guard.knows(frames[0])):
                return
        if joins:
            self.prefixes[prefix] += 1
        # Without a guard, only the last subscriber's leaving is announced.
        elif (left := self.prefixes.pop(prefix, 0) - 1) > 0 and self._guard:
            self.prefixes[prefix] = left
        self._stale = True
        for channel in self._under(prefix):
            channel.subscriptions_changed()
        for topic in granted if joins else ():
            for channel in self._under(topic):
                if kinds := channel.greeted_by(topic):
                    self._ungreeted.setdefault(channel, set()).update(kinds)
                    self._news.set()

    def _counts(self, joins: bool, prefix: bytes, allowed: list[bytes], present: bool) -> bool:
        """A key must neither start nor stop the computing of what is not its own."""
        if joins:
            if allowed or len(self._denied) >= MAX_SUBSCRIPTIONS:
                return True
            self._denied[prefix] += 1
            return False
        if present:
            return allowed == [prefix]
        # Nothing tells whose subscription has left, so it is taken for a denied one first.
        if (denied := self._denied.pop(prefix, 0)) > 1:
            self._denied[prefix] = denied - 1
        return not denied

    def _under(self, prefix: bytes) -> list[Channel]:
        session, slash, _ = prefix.partition(b"/")
        if slash:
            return [self._channels[session]] if session in self._channels else []
        return [channel for name, channel in self._channels.items() if name.startswith(prefix)]

    def _after_subscriptions(self) -> None:
        self._out_of_step &= not (self._reader and self._reader.caught_up)
        if self._stale:
            self._stale = False
            self.changed()
