"""A socket that takes wire-format requests from anyone, and survives whatever they send."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import zmq

from rtinv.base.callbacks import ignore
from rtinv.errors import InputError
from rtinv.server.gate.access import Access
from rtinv.server.gate.intake import Intake, Message
from rtinv.server.gate.quotas import Refusal
from rtinv.server.log import Log
from rtinv.stages.thread import explain
from rtinv.system.clocks import clock
from rtinv.transport import sockets, wire
from rtinv.transport.listening import bind

MAX_HEADER_BYTES = 1 << 16
MAX_NESTING = 8
_HANG_UP = 4  # times the limit on a message; a frame past that is not even read
_BATCH = 512  # messages
_PLAIN_KEYS = 12  # an `eeg` header has no more, and each is checked where it is used


class Relayed(bytes):
    """A peer of a cluster's front, whose messages have come through that."""


class Request(NamedTuple):
    session: str
    kind: str
    header: wire.Header
    data: np.ndarray
    peer: bytes
    key: str


def parse(frames: list[Any], max_bytes: int) -> tuple[str, str, wire.Header, np.ndarray]:
    if sum(map(len, frames)) > max_bytes:
        raise Refusal("size", f"A message may have {max_bytes:,} bytes. Send smaller chunks.")
    if len(frames) > 1 and len(frames[1]) > MAX_HEADER_BYTES:
        raise Refusal("size", f"A header may have {MAX_HEADER_BYTES:,} bytes.")
    try:
        session, kind, header, data = wire.decode(frames)
        wire.check_name(session, "session")
    except (wire.WireError, InputError) as error:
        raise Refusal("malformed", str(error)) from None
    if kind != "eeg" or len(header) > _PLAIN_KEYS:
        level: Iterable[Any] = [header]
        for _ in range(MAX_NESTING):
            inner = (v.values() if isinstance(v, dict) else v for v in level)
            level = [item for items in inner for item in items if isinstance(item, dict | list)]
        if level:
            raise Refusal("nesting", f"A header may be nested {MAX_NESTING} deep.")
    return session, kind, header, data


class RequestSocket:
    """`handle` may raise `InputError`, which goes back to the peer as kind `refused`.

    Attributes
    ----------
    gather : float
        Seconds for which messages are left to gather.
    shortcut : callable
        Gets each message and the time before it is parsed, and says if it has dealt with it.
    handled : callable
        Called after each batch.
    relay : callable
        Gets a `Relayed` peer and the frames for it.
    """

    def __init__(
        self,
        endpoint: str,
        role: str,
        access: Access,
        log: Log,
        max_bytes: int,
        handle: Callable[[Request], object],
    ) -> None:
        self.gather = 0.0
        self.shortcut: Callable[[Message, float], object] = ignore
        self.handled: Callable[[], object] = ignore
        self.relay: Callable[[bytes, list[Any]], object] = ignore
        self._socket = access.socket(zmq.ROUTER, role)
        self._socket.maxmsgsize = _HANG_UP * max_bytes
        self._socket.sndhwm, self._socket.backlog = 64, 1024
        self._intake = Intake(self._socket, access.key_of if access.keyed else None, log.refused)
        self._log = log
        self._max_bytes = max_bytes
        self._handle = handle
        name = "ingest" if role == "push" else role
        self.endpoint = bind(self._socket, endpoint, "listen", f"--{name}")
        self._watcher = sockets.Watcher(self._socket, self._turn)

    def reply(self, request: Request, kind: str, header: wire.Header) -> None:
        self.send(request.peer, wire.encode(wire.topic(request.session, kind), 0, header))

    def send(self, peer: bytes, frames: list[Any]) -> None:
        if isinstance(peer, Relayed):
            self.relay(peer, frames)
        else:
            sockets.send(self._socket, [peer, *frames])
            self._watcher.poke()

    def close(self) -> None:
        self._watcher.close()
        self._socket.close()

    def process(self, messages: Iterable[Message]) -> None:
        now = clock()
        for message in messages:
            session = "server"
            try:
                if not self.shortcut(message, now):
                    peer, key, frames = message
                    request = Request(*parse(frames, self._max_bytes), peer, key)
                    session = request.session
                    self._handle(request)
            except Exception as error:
                self._refuse(message[0], session, error)
        self.handled()

    def _turn(self) -> bool:
        began, has_more = clock(), self._intake.fill()
        messages = self._intake.take(_BATCH)
        self.process(messages)
        if has_more or len(self._intake):
            return True
        if self.gather and messages:
            self._watcher.rest(max(0, began + self.gather - clock()))
        return False

    def _refuse(self, peer: bytes, session: str, error: Exception) -> None:
        known = isinstance(error, InputError)
        message = str(error) if known else "The server could not handle this message."
        reason = getattr(error, "reason", "request") if known else "error"
        self._log.refused(reason, explain(error))
        answer = {"reason": reason, "message": message, "retry": getattr(error, "retry", False)}
        self.send(peer, wire.encode(wire.topic(session, "refused"), 0, answer))
