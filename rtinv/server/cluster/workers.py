"""Workers on Ray. Ray places and restarts them; commands and samples travel over ZeroMQ."""

import asyncio
import logging
import os
import threading
from collections import deque
from functools import partial
from pathlib import Path
from typing import Any

import zmq

from rtinv.errors import InputError
from rtinv.inputs.lsl import streams as lsl
from rtinv.live.loop import LendingLoop
from rtinv.live.realtime import realtime
from rtinv.live.threads import in_thread
from rtinv.server.access import Access
from rtinv.server.cluster import link
from rtinv.server.cluster.node import Node
from rtinv.server.cluster.remote import RemoteHost
from rtinv.server.config import ServerSettings
from rtinv.server.log import Log
from rtinv.server.registry import Registry
from rtinv.system.clocks import clock
from rtinv.transport import sockets
from rtinv.transport.listening import bind, is_local
from rtinv.transport.publisher import Publisher

SILENCE = 4.0  # s after which a worker is taken for dead
_CONNECTING = 45.0  # s
_CLOSING = 0.6  # s


class Actor:
    """It only starts a node, so a restarted actor rejoins by itself."""

    def __init__(self, slot: int, endpoint: str, keys: Any, lsl_config: str | None) -> None:
        import pylsl
        import ray

        if lsl_config and "LSLAPICFG" not in os.environ:
            pylsl.set_config_content(lsl_config)
        else:
            lsl.configure()
        place = ray.get_runtime_context().get_node_id()[:8]

        async def main() -> None:
            with realtime():
                await Node(slot, place, endpoint, keys).run()

        def run() -> None:
            try:
                LendingLoop().run_until_complete(main())
            finally:
                os._exit(1)

        threading.Thread(target=run, daemon=True).start()


class Cluster:
    def __init__(
        self,
        settings: ServerSettings,
        access: Access,
        registry: Registry,
        publisher: Publisher,
        log: Log,
    ) -> None:
        (public, secret), workers = zmq.curve_keypair(), zmq.curve_keypair()
        self._keys = public, *workers
        access.admit("link", workers[0].decode())
        self._socket = access.socket(zmq.ROUTER, "link", secret)
        self._socket.router_mandatory, self._socket.rcvhwm = 1, 256
        self._endpoint = bind(self._socket, settings.link, "listen for workers", "server.link =")
        self._count = settings.workers
        self._registry = registry
        self._publisher = publisher
        self._log = log
        self._hosts: dict[bytes, RemoteHost] = {}
        self._unsent: dict[bytes, deque[bytes]] = {}
        self._actors: list[Any] = []
        self._reader = sockets.Reader(self._socket, self._receive, 16)
        self._watchdog = asyncio.create_task(self._watch())
        publisher.changed = self._tell_watched

    async def open(self, address: str) -> None:
        try:
            await asyncio.wait_for(in_thread(partial(self._launch, address)), _CONNECTING)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f'Cannot reach Ray at "{address}" ({type(error).__name__}). Start it with '
                "`ray start --head`, and give the address that it prints."
            ) from None

    async def close(self) -> None:
        for entry in list(self._registry.entries.values()):
            self._registry.stop(entry)
        deadline = clock() + _CLOSING
        while self._registry.entries and clock() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        self._watchdog.cancel()
        self._hosts.clear()
        self._reader.close()
        self._socket.close()
        self._actors.clear()  # Ray ends an actor when its handle or its owner is gone

    def _launch(self, address: str) -> None:
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        os.environ.setdefault("RAY_DISABLE_FAILURE_SIGNAL_HANDLER", "1")  # SIGTERM is no failure
        if is_local(address):  # or Ray looks for its address by a route to a public host
            os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
        try:
            import ray
        except ImportError:
            raise InputError('--ray needs Ray. Install the extra: pip install ".[ray]".') from None
        here: Any = {"_node_ip_address": "127.0.0.1"} if is_local(address) else {}
        ray.init(
            address,
            log_to_driver=False,
            logging_level=logging.ERROR,
            include_dashboard=False,
            **here,
        )
        places = {node["NodeManagerAddress"] for node in ray.nodes() if node["Alive"]}
        if len(places) > 1 and is_local(self._endpoint):
            self._log(
                "link", "warning", message="Workers on other machines cannot reach server.link."
            )
        named = os.environ.get("LSLAPICFG")
        arguments = self._endpoint, self._keys, Path(named).read_text() if named else None
        actor: Any = ray.remote(num_cpus=1, max_restarts=-1, scheduling_strategy="SPREAD")(Actor)
        count = self._count or max(1, int(ray.cluster_resources().get("CPU", 1)))
        self._actors = [actor.remote(slot, *arguments) for slot in range(count)]

    def _receive(self, frames: list[zmq.Frame]) -> None:
        peer, messages = frames[0].bytes, link.messages(frames[1].buffer)
        if host := self._hosts.get(peer):
            host.receive(messages)
        elif about := next((message[1] for message in messages if message[0] == "beat"), None):
            for old in [old for old, host in self._hosts.items() if host.slot == about["slot"]]:
                self._lose(old)
            host = self._hosts[peer] = RemoteHost(about, self._registry, partial(self._send, peer))
            self._unsent[peer] = deque()
            host.outbox.put("reset", 0)
            self._tell_watched()
            self._log("worker_joined", host=host.name)
            self._registry.add_host(host)

    def _send(self, peer: bytes, frame: bytes) -> None:
        if peer not in self._hosts:
            return
        unsent = self._unsent[peer]
        unsent.append(frame)
        try:
            while unsent:
                sockets.send(self._socket, [peer, unsent[0]])
                unsent.popleft()
        except zmq.Again:
            pass
        except zmq.ZMQError:  # its connection has closed
            self._lose(peer)
            return
        self._hosts[peer].congested = bool(unsent)
        self._reader.poke()

    def _tell_watched(self) -> None:
        for host in self._hosts.values():
            host.outbox.put("watched", 0, list(self._publisher.prefixes))

    def _lose(self, peer: bytes) -> None:
        host = self._hosts.pop(peer)
        del self._unsent[peer]
        self._log("worker_lost", "warning", host=host.name)
        self._registry.lose_host(host)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(link.BEAT)
            self._reader.read()  # so that a pause of our own is not blamed on the workers
            for peer, host in list(self._hosts.items()):
                if clock() - host.heard > SILENCE:
                    self._lose(peer)
                else:
                    host.outbox.put("stop", 0)  # no session has this ticket; it finds a closed link
