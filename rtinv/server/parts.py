"""What a lone server and a cluster's worker are both made of."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack
from typing import Any

from rtinv.server.config import ServerSettings
from rtinv.server.gate.access import Access
from rtinv.server.gate.requests import Request, RequestSocket
from rtinv.server.hosting.directory import Directory
from rtinv.server.hosting.host import Host, Owner
from rtinv.server.ingest import Ingest
from rtinv.server.log import Log
from rtinv.server.registry import Entry, Registry
from rtinv.stages.thread import explain
from rtinv.transport.publisher import Publisher

_CROWD, _GATHER = 32, 0.005  # sessions, and s for which so many wait to be handled together


def log_faults(log: Log) -> None:
    def note(_: object, fault: dict[str, Any]) -> None:
        error = fault.get("exception")
        log("fault", "error", message=explain(error) if error else fault["message"])

    asyncio.get_running_loop().set_exception_handler(note)


def open_publisher(endpoint: str, access: Access, stack: AsyncExitStack) -> Publisher:
    publisher = Publisher(endpoint, access if access.keyed else None)
    stack.callback(publisher.close)
    stack.callback(asyncio.create_task(publisher.serve()).cancel)
    access.listeners.append(publisher.dismiss)
    return publisher


def gather(publisher: Publisher, ingest: RequestSocket, sessions: int) -> None:
    publisher.gather(sessions >= _CROWD)
    ingest.gather = _GATHER if sessions >= _CROWD else 0.0


class Local:
    """Sessions in this process, and the socket for their senders. Call `tick` each second."""

    def __init__(
        self,
        settings: ServerSettings,
        access: Access,
        publisher: Publisher,
        registry: Registry,
        directory: Directory,
        log: Log,
        admit: Callable[[Request], Entry],
        owner: Owner | None = None,
    ) -> None:
        self._publisher, self._registry = publisher, registry
        self.host = Host(directory, owner or registry, log)
        self.ingest = Ingest(settings, access, registry, self.host, log, admit)
        registry.add_host(self.host)

    def tick(self) -> None:
        self.ingest.sweep()
        gather(self._publisher, self.ingest.socket, len(self._registry.entries))

    async def close(self) -> None:
        self.ingest.socket.close()
        await self.host.close()
