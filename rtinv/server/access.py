"""CurveZMQ on every socket, and what each key may do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator

from rtinv.errors import InputError
from rtinv.server.config import ServerConfig
from rtinv.transport.keys import read_key


class _Rights(NamedTuple):
    roles: tuple[str, ...]
    topics: tuple[bytes, ...]  # prefixes


class Access:
    """Without keys in the config, everyone may do everything. Make it on the loop."""

    def __init__(self, config: ServerConfig, refused: Callable[[str, str], object]) -> None:
        self.keyed = config.server.key is not None
        self._refused = refused
        self._secret = read_key(config.server.key, "secret") if config.server.key else b""
        self._rights: dict[str, _Rights] = {}
        for name, client in config.clients.items():
            key = read_key(client.key, "public").decode()
            if key in self._rights:
                raise InputError(f'The client "{name}" has the key of another. Give it its own.')
            topics = (s[:-1] if s.endswith("*") else f"{s}/" for s in client.sessions)
            self._rights[key] = _Rights(client.may, tuple(topic.encode() for topic in topics))
        self._context = zmq.asyncio.Context()
        self._context.set(zmq.MAX_SOCKETS, 64)
        self._authenticator = AsyncioAuthenticator(self._context)
        self._authenticator.start()

    def admit(self, role: str, key: str) -> None:
        """Let one more key connect to the sockets with this role."""
        self._rights[key] = _Rights((role,), ())

    def socket(self, kind: int, role: str, secret: bytes = b"") -> "zmq.Socket[bytes]":
        socket: Any = zmq.Socket(self._context, kind)
        socket.linger = 0
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 60  # phones vanish without a word
        if secret := secret or self._secret:
            self._authenticator.configure_curve_callback(role, self)
            socket.zap_domain, socket.curve_server, socket.curve_secretkey = (
                role.encode(),
                True,
                secret,
            )
        return socket

    def callback(self, role: str, key: bytes) -> bool:
        """The authenticator's question about each new connection."""
        rights = self._rights.get(key.decode())
        if rights is None or role not in rights.roles:
            self._refused("key", f"A key that may not {role} was turned away.")
            return False
        return True

    def grants(self, frame: zmq.Frame, prefix: bytes) -> list[bytes]:
        topics = self._topics(frame)
        if prefix.startswith(topics):
            return [prefix]
        return [topic for topic in topics if topic.startswith(prefix)]

    def knows(self, frame: zmq.Frame) -> bool:
        return bool(self._topics(frame))

    def covers(self, frame: zmq.Frame, session: str) -> bool:
        return not self.keyed or f"{session}/".encode().startswith(self._topics(frame))

    def covers_all(self, frame: zmq.Frame) -> bool:
        return b"" in self._topics(frame)

    def close(self) -> None:
        """After its sockets, because without the authenticator they would admit any key."""
        self._authenticator.stop()
        self._context.destroy()

    def _topics(self, frame: zmq.Frame) -> tuple[bytes, ...]:
        if not self.keyed:
            return (b"",)
        try:
            return self._rights[str(frame.get("User-Id"))].topics
        except (zmq.ZMQError, KeyError):  # a peer that has left has no key
            return ()
