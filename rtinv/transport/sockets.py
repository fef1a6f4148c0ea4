"""ZeroMQ on the data path, without the futures and enums that cost as much as the imaging."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

import zmq
import zmq.backend

from rtinv.base.callbacks import ignore

_MORE, _NOW = int(zmq.SNDMORE), int(zmq.DONTWAIT)
_EVENTS, _IN = zmq.EVENTS, int(zmq.POLLIN)
_send: Any = zmq.backend.Socket.send
_get: Any = zmq.backend.Socket.get
_COPY_BELOW = 1 << 16  # bytes; sharing memory costs more than copying this
_MAX_PARTS = 8


def send(socket: "zmq.Socket[bytes]", frames: Sequence[Any], wait: bool = False) -> None:
    """Without `wait`, a socket that cannot take the message raises `zmq.Again`."""
    flags = 0 if wait else _NOW
    for frame in frames[:-1]:
        _send(socket, frame, flags | _MORE, len(frame) < _COPY_BELOW)
    last = frames[-1]
    _send(socket, last, flags, getattr(last, "nbytes", 0) < _COPY_BELOW)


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


class Reader:
    """Calls `handle` on the loop with the frames of each message, up to `most` in a turn.

    Each turn ends with `after`, when `caught_up` says whether no message was left.

    ZeroMQ signals only changes, and a send can swallow the signal. So call `poke` after sending.
    """

    def __init__(
        self,
        socket: "zmq.Socket[bytes]",
        handle: Callable[[list[zmq.Frame]], object],
        most: int = 64,
        after: Callable[[], object] = ignore,
    ) -> None:
        self._socket = socket
        self._handle = handle
        self._most = most
        self._after = after
        self.caught_up = False
        self._loop = asyncio.get_running_loop()
        self._poked = self._resting = False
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

    def _after_rest(self) -> None:
        self._resting = self._poked = False
        if self._most:
            self._loop.add_reader(self._descriptor, self.read)
            self.read()

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self._most = 0

    def read(self) -> None:
        again, self.caught_up = bool(self._most), False
        try:
            for count in range(self._most):
                if (frames := receive(self._socket, expected=count > 1)) is None:
                    again = False
                    self.caught_up = True
                    break
                self._handle(frames)
            self._after()
        finally:
            if again:
                self.poke()

    def _after_poke(self) -> None:
        self._poked = False
        self.read()
