"""Workers on Ray, which places and restarts them. All else travels over ZeroMQ."""

import asyncio
import contextlib
import hashlib
import logging
import os
import socket
import threading
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

from rtinv.errors import InputError, MissingLibrary
from rtinv.live.loop import LendingLoop
from rtinv.live.realtime import realtime
from rtinv.server.cluster.node import Node
from rtinv.server.config import ServerSettings
from rtinv.system.processes import allow_many_files
from rtinv.transport.listening import is_local

_NAMESPACE = "rtinv"
_UNCLAIMED = 30.0  # s that a worker waits for its first front


class Actors:
    """They outlive this process, and a front with the same `ingest` endpoint finds them again.

    Every call may block.

    Attributes
    ----------
    count : int
        How many there should be. Each has a slot below it.
    found : set of int
        The slots that had an actor already.
    """

    def __init__(self, address: str, settings: ServerSettings) -> None:
        self._ray = ray = _joined(address)
        own = f"{socket.gethostname()} {settings.ingest}".encode()
        self._prefix = f"worker-{hashlib.sha256(own).hexdigest()[:12]}-"
        self.count = settings.workers or max(1, int(ray.cluster_resources().get("CPU", 1)))
        names = [name for name in ray.util.list_named_actors() if name.startswith(self._prefix)]
        self.found = {int(name.removeprefix(self._prefix)) for name in names}
        self.machines = len({n["NodeManagerAddress"] for n in ray.nodes() if n["Alive"]})
        options = {"num_cpus": 1, "max_restarts": -1, "scheduling_strategy": "SPREAD"}
        self._class = ray.remote(**options)(Actor)

    def call(self, slots: set[int], orders: dict[str, Any]) -> None:
        """Make the actors of these slots where they are missing, and tell each of the front."""
        named = os.environ.get("LSLAPICFG")
        lsl_config = Path(named).read_text("utf-8") if named else None
        for slot in sorted(slots):
            options = {"name": f"{self._prefix}{slot}", "lifetime": "detached"}
            actor = self._class.options(get_if_exists=True, **options).remote(slot, lsl_config)
            actor.attach.remote(orders)


def _joined(address: str) -> Any:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    os.environ.setdefault("RAY_DISABLE_FAILURE_SIGNAL_HANDLER", "1")  # SIGTERM is no failure
    if is_local(address):  # or Ray looks for its address by a route to a public host
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    try:
        import ray
    except ImportError:
        raise InputError('--ray needs Ray. Install the extra: pip install ".[ray]".') from None
    here: Any = {"_node_ip_address": "127.0.0.1"} if is_local(address) else {}
    quiet = {"log_to_driver": False, "logging_level": logging.ERROR, "include_dashboard": False}
    try:
        ray.init(address, namespace=_NAMESPACE, **quiet, **here)
    except Exception as error:
        raise unreachable(address, error) from None
    return ray


def unreachable(address: str, error: Exception) -> InputError:
    if "token" in str(error).lower() or "Authentication" in type(error).__name__:
        return InputError(
            f'Ray at "{address}" wants its token, which is missing or wrong here. Copy '
            "~/.ray/auth_token from the head node, or set RAY_AUTH_TOKEN. `ray get-auth-token "
            "--generate` makes one before `ray start --head`."
        )
    return InputError(
        f'Cannot reach Ray at "{address}" ({type(error).__name__}). Start it with `ray '
        "get-auth-token --generate` and `ray start --head`, and give the address that it prints. "
        "This machine needs the same token."
    )


class Actor:
    """It runs a `Node` on a thread, from the first `attach` on."""

    def __init__(self, slot: int, lsl_config: str | None) -> None:
        import ray

        with contextlib.suppress(MissingLibrary):
            from rtinv.inputs.lsl import streams

            streams.configure(fallback=lsl_config)
        allow_many_files()
        context = ray.get_runtime_context()
        self._about = {"slot": slot, "name": f"{context.get_node_id()[:8]}/{os.getpid()}"}
        self._address = ray.util.get_node_ip_address()
        self._handle, self._loop = context.current_actor, LendingLoop()
        self._orders: asyncio.Queue[dict[str, Any]] = asyncio.Queue()
        threading.Thread(target=self._run, daemon=True).start()

    def attach(self, orders: dict[str, Any]) -> None:
        self._loop.call_soon_threadsafe(self._orders.put_nowait, orders)

    def _run(self) -> None:
        import ray

        try:
            with realtime():
                if not self._loop.run_until_complete(self._main()):
                    ray.kill(self._handle)  # for good, and not to be restarted
        finally:
            os._exit(1)

    async def _main(self) -> bool:
        try:
            first = await asyncio.wait_for(self._orders.get(), _UNCLAIMED)
        except TimeoutError:
            return False
        async with AsyncExitStack() as stack:
            node = self._node(first, stack)
            self._orders.put_nowait(first)
            jobs = [asyncio.create_task(job) for job in (node.run(), self._follow(node, first))]
            done, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
            return done.pop().result()

    async def _follow(self, node: Node, first: dict[str, Any]) -> bool:
        """Until a front has other settings, which take a new start."""
        while (orders := await self._orders.get())["worker"] == first["worker"]:
            node.uplink.connect(*orders["link"])
        return True

    def _node(self, orders: dict[str, Any], stack: AsyncExitStack) -> Node:
        values, secret, is_exposed, is_direct = orders["worker"]
        settings, own = ServerSettings.parse(values), self._address if is_exposed else "127.0.0.1"
        named = os.environ.get("RTINV_WORKER_HOST") if is_exposed else None
        about = self._about | {"address": named or own, "direct": is_direct}
        host = "0.0.0.0" if named else own
        first, last = settings.worker_ports or (0, 1)
        for port in range(first, last, 2):
            ports = (port, port + 1) if port else ("*", "*")
            if not port or all(_is_free(host, number) for number in (port, port + 1)):
                publish, ingest = (f"tcp://{host}:{number}" for number in ports)
                return Node(about, settings, secret, (publish, ingest), stack)
        raise InputError(f"No two ports of server.worker_ports are free on {own}.")


def _is_free(host: str, port: int) -> bool:
    try:
        socket.create_server((host, port)).close()
    except OSError:
        return False
    return True
