"""ZeroMQ on the data path, without the futures and enums that cost as much as the imaging."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable, Sequence
from socket import dup
from socket import socket as system_socket
from typing import Any

import zmq
import zmq.backend

from rtinv.base.callbacks import ignore
from rtinv.system import connections

_MORE, _NOW = int(zmq.SNDMORE), int(zmq.DONTWAIT)
_EVENTS, _IN = zmq.EVENTS, int(zmq.POLLIN)
_send: Any = zmq.backend.Socket.send
_get: Any = zmq.backend.Socket.get
_COPY_BELOW = 1 << 16  # bytes; sharing memory costs more than copying this
_MAX_PARTS = 16


def send(socket: "zmq.Socket[bytes]", frames: Sequence[Any], wait: bool = False) -> None:
    """Without `wait`, a socket that cannot take the message raises `zmq.Again`."""
    flags = 0 if wait else _NOW
    for frame in frames[:-1]:
        _send(socket, frame, flags | _MORE, len(frame) < _COPY_BELOW)
    last = frames[-1]
    _send(socket, last, flags, getattr(last, "nbytes", 0) < _COPY_BELOW)


def send_each(socket: "zmq.Socket[bytes]", messages: Iterable[Sequence[Any]]) -> None:
    """Small messages of three frames, on a socket that never refuses one."""
    for topic, header, payload in messages:
        _send(socket, topic, _NOW | _MORE)
        _send(socket, header, _NOW | _MORE)
        _send(socket, payload, _NOW)


def keep_alive(socket: "zmq.Socket[Any]") -> None:
    """Notice within 20 s a peer that has vanished without a word.

    ZeroMQ's own heartbeats abort the process if they meet a full queue and a broken connection.
    """
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 8
    socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 3, 4


def descriptor_of(frame: zmq.Frame) -> int | None:
    """That of the connection which brought it."""
    try:
        return int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:
        return None


def hang_up(descriptor: int, endpoint: str) -> None:
    """End a connection to this endpoint, where the system allows that."""
    with contextlib.suppress(OSError), system_socket(fileno=dup(descriptor)) as end:
        address = end.getsockname()  # the descriptor may have become another's meanwhile
        if endpoint.endswith(address if isinstance(address, str) else f":{address[1]}"):
            connections.hang_up(end)


def receive(socket: "zmq.Socket[bytes]", expected: bool = False) -> list[zmq.Frame] | None:
    """The next message, if one is waiting. Frames past any sensible count are dropped."""
    if not expected and not _get(socket, _EVENTS) & _IN:
        return None
    try:
        frames = [frame := socket.recv(_NOW, copy=False)]
    except zmq.Again:
        return None
    while frame.more:
        frame = socket.recv(_NOW, copy=False)
        if len(frames) < _MAX_PARTS:
            frames.append(frame)
    return frames


class Watcher:
    """Calls `read` on the loop when messages may have come. That returns whether more are waiting.

    ZeroMQ signals only changes, and a send can swallow the signal. So call `poke` after sending.
    """

    def __init__(self, socket: "zmq.Socket[bytes]", read: Callable[[], bool]) -> None:
        self._read = read
        self._loop = asyncio.get_running_loop()
        self._poked = self._resting = self._closed = False
        self._descriptor = socket.fileno()
        self._loop.add_reader(self._descriptor, self.read)
        self.poke()

    def poke(self) -> None:
        if not self._poked:
            self._poked = True
            self._loop.call_soon(self._after_poke)

    def rest(self, seconds: float) -> None:
        """Let messages gather for a while. Handled together, each takes far less time."""
        if not self._resting:
            self._resting = self._poked = True
            self._loop.remove_reader(self._descriptor)
            self._loop.call_later(seconds, self._after_rest)

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self._closed = True

    def read(self) -> None:
        again = not self._closed
        try:
            again = again and self._read()
        finally:
            if again:
                self.poke()

    def _after_rest(self) -> None:
        self._resting = self._poked = False
        if not self._closed:
            self._loop.add_reader(self._descriptor, self.read)
            self.read()

    def _after_poke(self) -> None:
        if not self._resting:
            self._poked = False
            self.read()


class Reader(Watcher):
    """Calls `handle` with the frames of each message, up to `most` in a turn.

    Each turn ends with `after`, when `caught_up` says whether no message was left.
    """

    def __init__(
        self,
        socket: "zmq.Socket[bytes]",
        handle: Callable[[list[zmq.Frame]], object],
        most: int = 64,
        after: Callable[[], object] = ignore,
    ) -> None:
        self._socket, self._handle, self._most, self._after = socket, handle, most, after
        self.caught_up = False
        super().__init__(socket, self._turn)

    def _turn(self) -> bool:
        self.caught_up = False
        for count in range(self._most):
            if self._closed or (frames := receive(self._socket, expected=count > 1)) is None:
                self.caught_up = True
                break
            self._handle(frames)
        self._after()
        return not self.caught_up
