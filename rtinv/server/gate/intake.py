"""Empty a ROUTER socket into a queue that is bounded, and fair among its peers.

ZeroMQ's own bound cannot be used. When it has stopped reading a connection that then breaks, a
heartbeat among what it had read aborts the process. So ZeroMQ's queue is unlimited, and is emptied
first in every turn. What a peer sends beyond its share is dropped, which a sender mends by sending
it again, and one that floods is hung up on.
"""

from collections import Counter, deque
from collections.abc import Callable
from typing import Any

import zmq
import zmq.backend

from rtinv.system.clocks import clock
from rtinv.transport import sockets

# A message weighs its bytes and `_OVERHEAD`, and the rest are weights.
_OVERHEAD = 4096
_FREE = 4 << 20  # of the queue, below which nothing is counted
_SHARE = 6 << 20  # of each peer beyond that
_MOST = 96 << 20
_FLOOD = (96 << 20, 1 << 20)  # dropped in a second: as a rule, and when a flood has just been seen
_TURN = 8192  # messages
_MAX_PARTS = 8
_NOW = int(zmq.DONTWAIT)
_receive: Any = zmq.backend.Socket.recv

Message = tuple[bytes, str, list[bytes]]  # its peer, the peer's key and its frames


class Intake:
    """Make it before the socket is bound. `key_of` is given if there are keys."""

    def __init__(
        self,
        socket: "zmq.Socket[bytes]",
        key_of: Callable[[zmq.Frame], str] | None,
        refused: Callable[[str, str], object],
    ) -> None:
        socket.rcvhwm, socket.rcvbuf = 0, 1 << 18
        self._socket, self._key_of, self._refused = socket, key_of, refused
        self._queue: deque[tuple[Message, int]] = deque()
        self._weight = 0
        self._shares: Counter[bytes] = Counter()
        self._dropped: Counter[bytes] = Counter()
        self._dropped_since = self._flooded = -1.0

    def __len__(self) -> int:
        return len(self._queue)

    def fill(self) -> bool:
        """Returns whether the socket has more."""
        socket, key_of = self._socket, self._key_of
        for _ in range(_TURN):
            try:
                peer = _receive(socket, _NOW)
            except zmq.Again:
                return False
            parts: list[bytes] = []
            weight, more = _OVERHEAD, True
            while more:
                frame = _receive(socket, _NOW, False)
                more = frame.more
                if len(parts) < _MAX_PARTS:
                    parts.append(part := frame.bytes)
                    weight += len(part)
            if self._weight < _FREE or self._has_room(peer, weight, frame):
                self._queue.append(((peer, key_of(frame) if key_of else "", parts), weight))
                self._weight += weight
        return True

    def take(self, most: int) -> list[Message]:
        taken = [self._queue.popleft() for _ in range(min(most, len(self._queue)))]
        self._weight -= sum(weight for _, weight in taken)
        if not self._queue:
            self._shares.clear()
        for (peer, _, _), weight in taken if self._shares else ():
            if (left := self._shares.pop(peer, 0) - weight) > 0:
                self._shares[peer] = left
        return [message for message, _ in taken]

    def _has_room(self, peer: bytes, weight: int, frame: zmq.Frame) -> bool:
        if self._shares[peer] < _SHARE and self._weight < _MOST:
            self._shares[peer] += weight
            return True
        if (now := clock()) > self._dropped_since + 1:
            self._dropped, self._dropped_since = Counter(), now
        before, limit = self._dropped[peer], _FLOOD[now < self._flooded + 2]
        self._dropped[peer] += weight
        if before + weight > limit and self._shares[peer] >= _SHARE:
            self._flooded, self._dropped[peer] = now, -(1 << 62)  # so that it is done once
            self._refused("flood", "A connection sent more than could be read.")
            if (descriptor := sockets.descriptor_of(frame)) is not None:
                sockets.hang_up(descriptor, self._socket.getsockopt_string(zmq.LAST_ENDPOINT))
        return False
