"""A worker's connection to the front, which may be away for a while."""

from collections.abc import Callable
from typing import Any

import zmq

from rtinv.server.cluster import link
from rtinv.system.clocks import clock
from rtinv.transport import sockets

Keys = tuple[bytes, bytes, bytes]  # the front's public one, and the workers' public and secret


class Uplink:
    """It never waits. Call `check` often.

    Attributes
    ----------
    heard : float
        When the front last said anything.
    has_dropped : bool
        Whether messages were lost. Whoever makes up for that clears it.
    """

    def __init__(self, receive: Callable[[list[Any]], object]) -> None:
        self.heard = self._connected = clock()
        self.has_dropped = False
        self.put = link.Outbox(self._send).put
        self._receive = receive
        self._target: tuple[str, Keys] | None = None
        self._socket: Any = None

    def connect(self, endpoint: str, keys: Keys) -> None:
        if (endpoint, keys) != self._target:
            self._target = endpoint, keys
            self._open(endpoint, keys)

    def check(self) -> None:
        """After a partition, TCP could take minutes to try again."""
        if self._target and clock() - max(self.heard, self._connected) > link.SILENCE:
            self._open(*self._target)

    def _open(self, endpoint: str, keys: Keys) -> None:
        if self._socket is not None:
            self._reader.close()
            self._socket.close()
        self._socket, self._connected = zmq.Context.instance().socket(zmq.DEALER), clock()
        self._socket.linger, self._socket.sndhwm, self._socket.rcvhwm = 0, 2048, 256
        options = zmq.CURVE_SERVERKEY, zmq.CURVE_PUBLICKEY, zmq.CURVE_SECRETKEY
        for option, key in zip(options, keys, strict=True):
            self._socket.set(option, key)
        self._socket.connect(endpoint)
        self._reader: sockets.Reader = sockets.Reader(self._socket, self._read, 8)

    def _send(self, frame: bytes) -> None:
        if self._socket is None:
            return
        try:
            sockets.send(self._socket, [frame])
        except zmq.Again:
            self.has_dropped = True
        self._reader.poke()

    def _read(self, frames: list[zmq.Frame]) -> None:
        self.heard = clock()
        self._receive(link.messages(frames[0].buffer))
