"""The front: it keeps track of the workers, and of which has each session."""

import asyncio
from collections import defaultdict, deque
from functools import partial
from typing import Any

import zmq

from rtinv.errors import InputError, listed
from rtinv.live.threads import in_thread
from rtinv.server.cluster import link
from rtinv.server.cluster.actors import Actors, unreachable
from rtinv.server.cluster.channels import FrontChannel
from rtinv.server.cluster.door import Door
from rtinv.server.cluster.remote import RemoteHost
from rtinv.server.config import OWN_SESSION, ServerConfig
from rtinv.server.gate.access import Access
from rtinv.server.log import Log
from rtinv.server.parts import gather
from rtinv.server.registry import Registry
from rtinv.stages.thread import explain
from rtinv.system.clocks import clock
from rtinv.transport import sockets, wire
from rtinv.transport.listening import bind, is_local
from rtinv.transport.publisher import Publisher

_CONNECTING = 45.0  # s
_REPORTING = 6.0  # s for the workers of an earlier front to say what they have
_CALL = 2.0  # s between calls to the workers that are missing
_CLOSING = 0.6  # s
_OWN_SETTINGS = {  # that workers are not given
    *("ingest", "control", "http", "key", "link"),
    *("state", "workers", "max_sessions", "linger"),
}


class Front:
    def __init__(
        self,
        config: ServerConfig,
        access: Access,
        publisher: Publisher,
        registry: Registry,
        log: Log,
    ) -> None:
        self._config, self._access, self._publisher = config, access, publisher
        self._registry, self._log = registry, log
        registry.is_open = False
        (public, secret), workers = zmq.curve_keypair(), zmq.curve_keypair()
        access.admit("link", workers[0].decode())
        self._socket = access.socket(zmq.ROUTER, "link", secret)
        self._socket.router_mandatory, self._socket.rcvhwm = 1, 256
        endpoint = bind(self._socket, config.server.link, "listen for workers", "server.link =")
        self._link = endpoint, (public, *workers)
        self._hosts: dict[bytes, RemoteHost] = {}  # by the peer of its link
        self._unsent: dict[RemoteHost, tuple[bytes, deque[bytes]]] = {}
        # By session, and under b"" those that are wider.
        self._prefixes: defaultdict[bytes, set[bytes]] = defaultdict(set)
        self._tasks: list[asyncio.Task[None]] = []
        self._reader = sockets.Reader(self._socket, self._receive, 16)
        self.door = Door(config, access, registry, log)
        publisher.channel(OWN_SESSION)
        publisher.make_channel, publisher.changed = FrontChannel, self._note_prefix
        access.listeners.append(lambda _: self._tell_all("keys", dict(access.rights)))

    async def open(self, address: str) -> None:
        try:
            make = partial(Actors, address, self._config.server)
            actors = await asyncio.wait_for(in_thread(make), _CONNECTING)
        except InputError:
            raise
        except Exception as error:
            raise unreachable(address, error) from None
        if actors.machines > 1 and is_local(self._link[0]):
            message = "Workers on other machines cannot reach server.link."
            self._log("link", "warning", message=message)
        self._tasks = [asyncio.create_task(job) for job in (self._call(actors), self._watch())]
        deadline = clock() + _REPORTING
        while actors.found - self._slots() and clock() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        self._registry.is_open = True

    def tick(self) -> None:
        gather(self._publisher, self.door.socket, len(self._registry.entries))
        too_old = clock() - self._config.server.push_linger
        for entry, since in list(self._registry.unplaced.items()):
            if since < too_old and not entry.spec.get("stream"):
                self._registry.stop(entry)

    def forgive(self, session: str) -> None:
        self.door.farewells.forgive(session)
        self._tell_all("forgive", session)

    def drain(self, name: str, restart: bool) -> str:
        hosts = {host.name: host for host in self._hosts.values()}
        if name not in hosts:
            raise InputError(f'There is no worker "{name}". There are: {listed(hosts) or "none"}.')
        count = len(self._registry.on(host := hosts.pop(name)))
        if count and all(other.is_draining for other in hosts.values()):
            raise InputError("No other worker could take its sessions. Add one first.")
        host.drain(restart)
        after = "then it starts anew" if restart else "and it gets no more until it is restarted"
        return f'The {count} sessions of "{name}" move to other workers, {after}.'

    async def close(self) -> None:
        """A worker with clients of its own goes on for `server.outlast`, and the others end."""
        self.door.socket.close()
        for task in self._tasks:
            task.cancel()
        self._tell_all("goodbye")
        if self._hosts:
            await asyncio.sleep(_CLOSING)
        self._hosts.clear()
        self._unsent.clear()
        self._reader.close()
        self._socket.close()

    def _slots(self) -> set[int]:
        return {host.slot for host in self._hosts.values()}

    async def _call(self, actors: Actors) -> None:
        settings = self._config.server
        is_exposed = not is_local(self._config.publish) and not is_local(settings.ingest)
        is_direct = settings.direct and (is_exposed or is_local(settings.link))
        values = settings.model_dump(exclude=_OWN_SETTINGS)
        worker = values, self._access.secret, is_exposed and is_direct, is_direct
        while True:
            if missing := (set(range(actors.count)) | actors.found) - self._slots():
                try:
                    await in_thread(
                        partial(actors.call, missing, {"link": self._link, "worker": worker})
                    )
                except Exception as error:
                    self._log("link", "warning", message=f"Ray starts no worker: {explain(error)}")
            await asyncio.sleep(_CALL)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(link.BEAT)
            self._reader.read()  # so that a pause of our own is not blamed on the workers
            for peer, host in list(self._hosts.items()):
                if clock() - host.heard > link.SILENCE:
                    self._lose(peer)
            self._tell_all("beat")

    def _receive(self, frames: list[zmq.Frame]) -> None:
        peer = frames[0].bytes
        for command, *rest in link.messages(frames[1].buffer):
            if command == "introduction":
                self._meet(peer, *rest)
            elif (host := self._hosts.get(peer)) is None:
                if command == "beat":
                    self._ask_who(peer)
            elif command == "reply":
                self.door.socket.send(*rest)
            else:
                host.heard = clock()
                host.receive(command, *rest)

    def _ask_who(self, peer: bytes) -> None:
        link.Outbox(partial(self._try_to_send, peer)).put("introduce")

    def _meet(self, peer: bytes, about: dict[str, Any], sessions: dict[int, Any]) -> None:
        for other, host in list(self._hosts.items()):
            if other != peer and host.name == about["name"]:  # it has only connected anew
                self._hosts[peer], self._unsent[host] = self._hosts.pop(other), (peer, deque())
            elif other != peer and host.slot == about["slot"]:
                self._lose(other)
        is_new = peer not in self._hosts
        if is_new:
            host = RemoteHost(about, self._registry, self._log, self._watched, self._send)
            self._hosts[peer], self._unsent[host] = host, (peer, deque())
            self._log("worker_joined", host=host.name, sessions=len(sessions), **host.endpoints)
        host = self._hosts[peer]
        host.heard = clock()
        host.put("keys", dict(self._access.rights))
        host.reconcile(sessions)
        if is_new:
            self._registry.hosts.append(host)
        self._registry.place_streams()

    def _send(self, host: RemoteHost, frame: bytes) -> None:
        if host not in self._unsent:
            return
        peer, unsent = self._unsent[host]
        unsent.append(frame)
        while unsent and (is_sent := self._try_to_send(peer, unsent[0])):
            unsent.popleft()
        host.is_congested = bool(unsent)
        if is_sent is None:
            self._lose(peer)

    def _try_to_send(self, peer: bytes, frame: bytes) -> bool | None:
        """False if the link is full, and None if it has closed."""
        try:
            sockets.send(self._socket, [peer, frame])
        except zmq.Again:
            return False
        except zmq.ZMQError:
            return None
        self._reader.poke()
        return True

    def _tell_all(self, *message: Any) -> None:
        for host in self._hosts.values():
            host.put(*message)

    def _lose(self, peer: bytes) -> None:
        host = self._hosts.pop(peer)
        del self._unsent[host]
        self._log("worker_lost", "info" if host.is_draining else "warning", host=host.name)
        host.refresh()
        self._registry.lose_host(host)

    def _note_prefix(self, prefix: bytes) -> None:
        session, slash, _ = prefix.partition(b"/")
        group = session if slash else b""
        if self._publisher.prefixes[prefix]:
            self._prefixes[group].add(prefix)
        else:
            self._prefixes[group].discard(prefix)
            if not self._prefixes[group]:
                del self._prefixes[group]

    def _watched(self, session: str) -> list[bytes]:
        name = session.encode()
        wider = [prefix for prefix in self._prefixes.get(b"", ()) if name.startswith(prefix)]
        return [*wider, *(self._prefixes.get(name, set()) - {wire.topic(session, wire.ROUTE)})]
