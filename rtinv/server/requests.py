"""A socket that takes wire-format requests from anyone, and survives whatever they send."""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import zmq

from rtinv.errors import InputError
from rtinv.server.access import Access
from rtinv.server.log import Log
from rtinv.stages.thread import explain
from rtinv.transport import sockets, wire
from rtinv.transport.listening import bind

MAX_HEADER_BYTES = 1 << 16
MAX_NESTING = 8
_HANG_UP = 4  # times the limit on a message; a frame past that is not even read
_BATCH = 128  # messages
_PLAIN_KEYS = 12  # an `eeg` header has no more, and each is checked where it is used


class Refusal(InputError):
    def __init__(self, reason: str, message: str, retry: bool = False) -> None:
        super().__init__(message)
        self.reason = reason
        self.retry = retry


class Request(NamedTuple):
    session: str
    kind: str
    header: wire.Header
    data: np.ndarray
    peer: bytes
    frame: zmq.Frame  # it knows the sender's key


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
    """`handle` may raise `InputError`, which goes back to the peer as kind `refused`."""

    def __init__(
        self,
        endpoint: str,
        role: str,
        access: Access,
        log: Log,
        max_bytes: int,
        handle: Callable[[Request], object],
    ) -> None:
        self._socket = access.socket(zmq.ROUTER, role)
        self._socket.maxmsgsize = _HANG_UP * max_bytes
        self._socket.sndhwm, self._socket.rcvhwm = 64, 16
        self._socket.backlog = 1024
        self.gather = 0.0  # s for which messages are left to gather
        self.handled: Callable[[], object] = int  # called after each batch
        self._messages: list[list[zmq.Frame]] = []
        self._log = log
        self._max_bytes = max_bytes
        self._handle = handle
        name = "ingest" if role == "push" else role
        self.endpoint = bind(self._socket, endpoint, "listen", f"--{name}")
        self._reader = sockets.Reader(self._socket, self._receive, _BATCH, self._process)

    def reply(self, peer: bytes, session: str, kind: str, header: wire.Header) -> None:
        sockets.send(self._socket, [peer, *wire.encode(wire.topic(session, kind), 0, header)])
        self._reader.poke()

    def close(self) -> None:
        self._reader.close()
        self._socket.close()

    def _process(self) -> None:
        """One step at a time over all that has come, which runs about twice as fast."""
        messages, self._messages = self._messages, []
        requests, began = [], time.monotonic()
        for frames in messages:
            peer = frames[0].bytes
            try:
                parsed = parse([frame.bytes for frame in frames[1:]], self._max_bytes)
                requests.append(Request(*parsed, peer, frames[1]))
            except Exception as error:
                self._refuse(peer, "server", error)
        for request in requests:
            try:
                self._handle(request)
            except Exception as error:
                self._refuse(request.peer, request.session, error)
        self.handled()
        if self.gather and 0 < len(messages) < _BATCH:
            self._reader.rest(max(0, began + self.gather - time.monotonic()))

    def _refuse(self, peer: bytes, session: str, error: Exception) -> None:
        known = isinstance(error, InputError)
        message = str(error) if known else "The server could not handle this message."
        reason = getattr(error, "reason", "request") if known else "error"
        self._log.refused(reason, explain(error))
        answer = {"reason": reason, "message": message, "retry": getattr(error, "retry", False)}
        self.reply(peer, session, "refused", answer)

    def _receive(self, frames: list[zmq.Frame]) -> None:
        self._messages.append(frames)
