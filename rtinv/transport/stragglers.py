"""Hang up on subscribers that fall too far behind, which bounds their queues in bytes.

ZeroMQ limits a queue in messages only. Changing that limit on a live socket is no way out: it can
block a healthy subscriber for good.
"""

import contextlib
import selectors
import socket
import time
from collections.abc import Callable
from typing import Any

import zmq
from zmq.utils.monitor import parse_monitor_message

from rtinv.system.connections import hang_up
from rtinv.system.loops import Selector
from rtinv.transport import sockets

QUEUE_BYTES = 64 << 20
_STEP = QUEUE_BYTES // 8  # published between two looks
_GRACE = 0.5  # s for which a connection may be full, whatever is published


class Stragglers:
    """Make it before the socket is bound. Call `follow` often, and `count` before each send.

    `left` gets the descriptor of each connection that has ended.
    """

    def __init__(self, publisher: "zmq.Socket[bytes]", left: Callable[[int], object]) -> None:
        self._left = left
        self._publisher = publisher
        self._monitor: Any = zmq.Socket(publisher.context, zmq.PAIR)
        address = f"inproc://stragglers-{id(self)}"
        publisher.monitor(address, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._monitor.connect(address)
        self._behind: dict[int, tuple[int, float]] = {}  # bytes and since when, by descriptor
        self._unchecked = 0

    def is_connected(self, descriptor: int | None) -> bool:
        self.follow()
        return descriptor in self._behind

    def follow(self) -> None:
        while frames := sockets.receive(self._monitor):
            event = parse_monitor_message([frame.bytes for frame in frames])
            if event["event"] == zmq.EVENT_ACCEPTED:
                self._behind[event["value"]] = 0, time.monotonic()
            else:
                self._behind.pop(event["value"], None)
                self._left(event["value"])

    def count(self, size: int) -> None:
        if self._unchecked >= _STEP:
            self._look()
        self._unchecked += size

    def close(self) -> None:
        if not self._publisher.closed:
            self._publisher.monitor(None, 0)
        self._monitor.close(0)

    def _look(self) -> None:
        self.follow()
        published, self._unchecked, now = self._unchecked, 0, time.monotonic()
        with contextlib.ExitStack() as stack:
            selector = stack.enter_context(Selector())
            ends = {}
            for descriptor in self._behind:
                with contextlib.suppress(OSError):  # it has just closed
                    end = stack.enter_context(socket.socket(fileno=socket.dup(descriptor)))
                    selector.register(end, selectors.EVENT_WRITE, descriptor)
                    ends[descriptor] = end
            flowing = {key.data for key, _ in selector.select(0)}
            self.follow()  # a descriptor that was closed meanwhile may now be another's
            for descriptor in ends.keys() & self._behind.keys():
                behind, since = self._behind[descriptor]
                behind = max(0, behind + (-2 if descriptor in flowing else 1) * published)
                self._behind[descriptor] = behind, since if behind else now
                if behind >= QUEUE_BYTES and descriptor not in flowing and now - since > _GRACE:
                    hang_up(ends[descriptor])
