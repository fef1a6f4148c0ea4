"""The ZeroMQ publisher: it knows what is watched, greets newcomers and never blocks."""

from collections import Counter
from typing import Any

import numpy as np
import zmq
import zmq.asyncio

from rtinv import wire
from rtinv.errors import InputError
from rtinv.inverse.operator import Operator

QUEUE_BYTES = 64 << 20  # for each subscriber
_QUEUE_MESSAGES = (16, 4096)
_MESSAGE_OVERHEAD = 1024
_RECENT_MESSAGES = 256
_MAX_SUBSCRIPTION_BYTES = 1024
_LINGER_MS = 300


class Publisher:
    """One XPUB socket, shared by the sessions that publish on it."""

    def __init__(self, endpoint: str) -> None:
        self._context = zmq.asyncio.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        self._socket.maxmsgsize = _MAX_SUBSCRIPTION_BYTES
        self._socket.sndhwm = _QUEUE_MESSAGES[1]
        self._largest = 0
        self._recent: list[int] = []
        self._prefixes: set[bytes] = set()
        self._channels: list[Channel] = []
        try:
            self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            self.close()
            taken = error.errno == zmq.EADDRINUSE
            raise InputError(
                f'Cannot publish on "{endpoint}": {zmq.strerror(error.errno or 0)}. '
                + (
                    "Stop the other engine, or choose another port with "
                    if taken
                    else "Write it as "
                )
                + "--publish tcp://127.0.0.1:PORT."
            ) from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def channel(self, session: str) -> "Channel":
        self._channels.append(Channel(self, session))
        return self._channels[-1]

    async def serve(self) -> None:
        """Follow subscriptions until cancelled."""
        while True:
            events = await self._socket.recv_multipart()
            while len(events) < 1000 and await self._socket.poll(0):
                events += await self._socket.recv_multipart()
            for event in events:
                if event[:1] == b"\x01":
                    self._prefixes.add(event[1:])
                elif event[:1] == b"\x00":  # comes only when the last subscriber has left
                    self._prefixes.discard(event[1:])
            fresh = [event[1:] for event in events if event[:1] == b"\x01"]
            for channel in self._channels:
                channel.subscriptions_changed(fresh)

    def watched(self, topic: bytes) -> bool:
        return any(topic[:end] in self._prefixes for end in range(len(topic) + 1))

    def send(self, frames: list[Any], counted: bool) -> None:
        """Queue a message for its subscribers. One whose queue is full misses it."""
        size = len(frames[1]) + memoryview(frames[2]).nbytes + _MESSAGE_OVERHEAD
        if counted:
            self._fit_queue(size)
        self._socket.send_multipart(frames, zmq.DONTWAIT, copy=False)

    def _fit_queue(self, size: int) -> None:
        """ZeroMQ limits a queue in messages, so the limit follows the largest recent one."""
        self._recent.append(size)
        if size <= self._largest and len(self._recent) < _RECENT_MESSAGES:
            return
        self._largest = max(self._recent)
        self._recent.clear()
        self._socket.sndhwm = int(np.clip(QUEUE_BYTES // self._largest, *_QUEUE_MESSAGES))

    def close(self) -> None:
        self._socket.close(_LINGER_MS)
        self._context.term()


class Channel:
    """One session's topics on a publisher. It is a `Sink`."""

    def __init__(self, publisher: Publisher, session: str) -> None:
        self._publisher = publisher
        self._session = session
        self._seq: Counter[str] = Counter()
        self._wanted: dict[str, bool] = {}
        self._alarms: dict[object, wire.Header] = {}  # those standing, by their source
        self._model: tuple[Operator, wire.Header] | None = None
        self._expansion: np.ndarray | None = None

    def wants(self, kind: str) -> bool:
        wanted = self._wanted  # stages ask from their own threads, so it is replaced, not cleared
        if kind not in wanted:
            wanted[kind] = self._publisher.watched(wire.topic(self._session, kind))
        return wanted[kind]

    def send(self, kind: str, header: wire.Header, data: np.ndarray | None = None) -> None:
        if kind == "alarm":
            self._alarms.pop(header.get("source"), None)
            if header.get("state") == "raised":
                self._alarms[header.get("source")] = header
        if self.wants(kind):
            frames = wire.encode(wire.topic(self._session, kind), self._seq[kind], header, data)
            self._seq[kind] += 1
            # Every copy of one model's `info` shares one array, so it needs no room in a queue.
            self._publisher.send(frames, counted=kind != "info")

    def announce(self, operator: Operator, info: wire.Header) -> None:
        if self._model is None or self._model[0] is not operator:
            self._expansion = None
        self._model = operator, info
        self._send_info()

    def subscriptions_changed(self, fresh: list[bytes]) -> None:
        self._wanted = {}
        if any(self._covers(prefix, kind) for prefix in fresh for kind in ("info", "modes")):
            self._send_info()
        if any(self._covers(prefix, "alarm") for prefix in fresh):
            for alarm in list(self._alarms.values()):
                self.send("alarm", alarm | {"standing": True})

    def _covers(self, prefix: bytes, kind: str) -> bool:
        return wire.topic(self._session, kind).startswith(prefix)

    def _send_info(self) -> None:
        if self._model is None:
            return
        operator, info = self._model
        if self.wants("modes") and self._expansion is None:
            self._expansion = operator.expansion.reshape(-1, operator.rank).astype(wire.DTYPE)
        self.send("info", info, self._expansion if self.wants("modes") else None)
