"""Follow the config's `[clients]` and their key files, so that keys change without a restart."""

import asyncio
from collections.abc import Iterable
from pathlib import Path

from rtinv.errors import InputError
from rtinv.live.threads import in_thread
from rtinv.server.config import Client, ServerConfig, load_clients
from rtinv.server.gate.access import Access, Rights, rights_by_key
from rtinv.server.log import Log
from rtinv.system.connections import CAN_HANG_UP

_LOOK = 0.5  # s


async def follow_clients(config: ServerConfig, access: Access, log: Log) -> None:
    if config.path is None or not access.keyed:
        return
    path, clients = config.path, config.clients

    def look() -> list[object]:
        return _stamps([path, *(client.key for client in clients.values())])

    def load() -> tuple[dict[str, Client], dict[str, Rights]]:
        listed = load_clients(path, config.sets)
        return listed, rights_by_key({name: c for name, c in listed.items() if c.key.exists()})

    loaded, seen = None, None
    while True:
        await asyncio.sleep(_LOOK)
        before, seen = seen, await in_thread(look)
        if seen != before or seen == loaded:  # a file that has just changed may be half written
            continue
        loaded = seen
        try:
            clients, rights = await in_thread(load)
        except InputError as error:
            log("keys", "error", message=f"The keys stay as they were. {error}")
            continue
        if rights != access.rights:
            _update(access, rights, len(clients) - len(rights), log)


def _update(access: Access, rights: dict[str, Rights], without_file: int, log: Log) -> None:
    added, revoked = rights.keys() - access.rights.keys(), access.rights.keys() - rights.keys()
    if access.update(rights) and not CAN_HANG_UP:
        message = "On Windows, subscribers keep what they have until the server is restarted."
        log("keys", "warning", message=message)
    log("keys", added=len(added), revoked=len(revoked), without_file=without_file)


def _stamps(paths: Iterable[Path]) -> list[object]:
    stamps: list[object] = []
    for path in paths:
        try:
            status = path.stat()
            stamps.append((status.st_mtime_ns, status.st_size, status.st_ino))
        except OSError:
            stamps.append(None)
    return stamps
