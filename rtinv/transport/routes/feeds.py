"""A subscriber's sockets: the one that it was given, and that of the worker with its session."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import zmq

from rtinv.transport import sockets, wire
from rtinv.transport.routes.seam import Seam

_OVERLAP = 0.5  # s for which the old source is still read, after the new one has answered
_UNREACHABLE = 1.5  # s, after which the front passes the frames on

Message = tuple[str, str, wire.Header, np.ndarray]


class Feeds:
    """`connect` makes a SUB socket for an endpoint. A lone engine never names another."""

    def __init__(
        self,
        endpoint: str,
        session: str,
        kinds: set[str],
        connect: Callable[[str], "zmq.Socket[bytes]"],
    ) -> None:
        self._connect = connect
        self._session, self._topics = session, {wire.topic(session, kind) for kind in kinds}
        self._route = wire.topic(session, wire.ROUTE)
        self._front = self._current = self._open(endpoint)
        self._next: zmq.Socket[bytes] | None = None
        self._place: tuple[Any, Any] = None, None  # the worker's endpoint, and the session's run
        self._asked, self._answered = 0.0, np.inf  # when `_next` was connected, and has spoken
        self._seam = Seam()

    @property
    def sockets(self) -> list["zmq.Socket[bytes]"]:
        """Those to wait on."""
        waited = [self._front] if self._current is self._front else [self._current, self._front]
        return [*waited, self._next] if self._next and self._answered == np.inf else waited

    @property
    def is_moving(self) -> bool:
        return self._next is not None

    def watch(self, kind: str, is_wanted: bool) -> None:
        topic = wire.topic(self._session, kind)
        self._topics = self._topics | {topic} if is_wanted else self._topics - {topic}
        for socket in filter(None, (self._current, self._next)):
            socket.setsockopt(zmq.SUBSCRIBE if is_wanted else zmq.UNSUBSCRIBE, topic)

    def receive(self) -> Message | None:
        """The next message, if one is waiting."""
        while (message := self._read()) is not None:
            session, kind, header, data = message
            if kind != wire.ROUTE and (joined := self._seam.join(kind, header, data)):
                return session, kind, *joined
        return None

    def close(self) -> None:
        for socket in filter(None, (self._front, self._current, self._next)):
            socket.close()

    def _read(self) -> Message | None:
        while self._current is not self._front and (news := _decoded(self._front)):
            if news[1] == wire.ROUTE:
                self._follow(news[2])
        message = _decoded(self._current)
        if message and message[1] == wire.ROUTE and self._current is self._front:
            self._follow(message[2])
        if self._next is not None and self._answered == np.inf and self._next.poll(0):
            self._answered = time.monotonic()
        if message is None and self._next is not None and self._move_on():
            return _decoded(self._current)
        return message

    def _follow(self, route: wire.Header) -> None:
        (_, run), place = self._place, (route.get("endpoint"), route.get("run"))
        if place == self._place:
            return
        self._place = place
        if run not in (None, place[1]):  # another session has taken the name
            self._use(self._front)
            self._seam = Seam()
        if self._next is not None:
            self._next.close()
        self._next, self._asked, self._answered = None, time.monotonic(), np.inf
        if isinstance(place[0], str) and place[0].startswith("tcp://"):
            self._next = self._open(place[0])
        else:
            self._use(self._front)

    def _move_on(self) -> bool:
        """When the current source has nothing. Returns whether there is another."""
        now = time.monotonic()
        if self._next is not None and now > self._answered + _OVERLAP:
            following, self._next = self._next, None
            self._use(following)
            return True
        if self._answered == np.inf and now > self._asked + _UNREACHABLE:
            self._use(self._front)
        return False

    def _use(self, socket: "zmq.Socket[bytes]") -> None:
        if socket is self._current:
            return
        for topic in self._topics:
            if socket is self._front:
                self._front.subscribe(topic)
            elif self._current is self._front:
                self._front.unsubscribe(topic)
        if self._current is not self._front:
            self._current.close()
        self._current = socket
        self._seam.cut()

    def _open(self, endpoint: str) -> "zmq.Socket[bytes]":
        socket = self._connect(endpoint)
        for topic in [*self._topics, self._route]:
            socket.subscribe(topic)
        return socket


def _decoded(socket: "zmq.Socket[bytes]") -> Message | None:
    frames = sockets.receive(socket)
    return None if frames is None else wire.decode([frame.buffer for frame in frames])
