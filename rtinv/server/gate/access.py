"""CurveZMQ on every socket, and what each key may do."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import zmq
from zmq.utils import z85

from rtinv.errors import InputError
from rtinv.server.config import Client
from rtinv.transport import sockets
from rtinv.transport.keys import read_key


class Rights(NamedTuple):
    roles: tuple[str, ...]
    topics: tuple[bytes, ...]  # prefixes
    max_sessions: int | None = None
    max_request_rate: float | None = None


_NONE, _ALL = Rights((), ()), Rights(("subscribe", "push", "control"), (b"",))


def rights_by_key(clients: Mapping[str, Client]) -> dict[str, Rights]:
    rights = {}
    for name, client in clients.items():
        key = read_key(client.key, "public").decode()
        if key in rights:
            raise InputError(f'The client "{name}" has the key of another. Give it its own.')
        topics = tuple((s[:-1] if s.endswith("*") else f"{s}/").encode() for s in client.sessions)
        rights[key] = Rights(client.may, topics, client.max_sessions, client.max_request_rate)
    return rights


class Access:
    """Without the server's `secret` key, everyone may do everything. Make it on the loop.

    Attributes
    ----------
    listeners : list
        Each gets the keys that have lost something, after `update`.
    """

    def __init__(
        self, secret: bytes, rights: Mapping[str, Rights], refused: Callable[[str, str], object]
    ) -> None:
        self.secret, self.keyed, self.rights = secret, bool(secret), rights
        self.listeners: list[Callable[[set[str]], object]] = []
        self._refused = refused
        self._guests: dict[str, Rights] = {}
        self._context: Any = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 64)
        self._questions = self._context.socket(zmq.ROUTER)  # ZeroMQ's, about each new connection
        self._questions.set_hwm(0)
        self._questions.bind("inproc://zeromq.zap.01")
        self._reader = sockets.Reader(self._questions, self._answer)

    def update(self, rights: Mapping[str, Rights]) -> set[str]:
        """Returns the keys whose roles or sessions are gone or changed."""
        changed = {k for k, old in self.rights.items() if rights.get(k, _NONE)[:2] != old[:2]}
        self.rights = rights
        for listener in self.listeners:
            listener(changed)
        return changed

    def admit(self, role: str, key: str) -> None:
        """Let one more key connect to the sockets with this role."""
        self._guests[key] = Rights((role,), ())

    def socket(self, kind: int, role: str, secret: bytes = b"") -> "zmq.Socket[bytes]":
        socket: Any = zmq.Socket(self._context, kind)
        socket.linger = 0
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 60  # phones vanish without a word
        if secret := secret or self.secret:
            socket.zap_domain, socket.curve_server = role.encode(), True
            socket.curve_secretkey = secret
        return socket

    def key_of(self, frame: zmq.Frame) -> str:
        try:
            return str(frame.get("User-Id")) if self.keyed else ""
        except zmq.ZMQError:  # a peer that has left has no key
            return ""

    def of(self, key: str) -> Rights:
        return self.rights.get(key, _NONE) if self.keyed else _ALL

    def grants(self, key: str, prefix: bytes) -> list[bytes]:
        topics = self._topics(key, "subscribe")
        if prefix.startswith(topics):
            return [prefix]
        return [topic for topic in topics if topic.startswith(prefix)]

    def covers(self, key: str, role: str, session: str) -> bool:
        return f"{session}/".encode().startswith(self._topics(key, role))

    def controls_all(self, key: str) -> bool:
        return b"" in self._topics(key, "control")

    def close(self) -> None:
        """After its sockets, because with nobody to ask they would admit any key."""
        self._reader.close()
        self._questions.close(0)
        self._context.destroy()

    def _answer(self, frames: list[zmq.Frame]) -> None:
        """By ZeroMQ's authentication protocol (RFC 27), whose domain is the socket's role."""
        peer, empty, version, number, role, _, _, mechanism, public = (f.bytes for f in frames)
        key = z85.encode(public).decode() if mechanism == b"CURVE" else ""
        may = role.decode() in self._guests.get(key, self.rights.get(key, _NONE)).roles
        if not may:
            self._refused("key", f"A key that may not {role.decode()} was turned away.")
        status = b"200" if may else b"400"
        sockets.send(
            self._questions, [peer, empty, version, number, status, b"", key.encode(), b""]
        )
        self._reader.poke()

    def _topics(self, key: str, role: str) -> tuple[bytes, ...]:
        rights = self.of(key)
        return rights.topics if role in rights.roles else ()
