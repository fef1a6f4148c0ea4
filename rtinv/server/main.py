"""Put the server together, and run it until it is cancelled."""

import asyncio
from contextlib import AsyncExitStack
from functools import partial

from rtinv.server import senders
from rtinv.server.config import OWN_SESSION, ServerConfig
from rtinv.server.control import Control
from rtinv.server.discovery import Discovery
from rtinv.server.gate.access import Access, rights_by_key
from rtinv.server.gate.reload import follow_clients
from rtinv.server.hosting.directory import Directory
from rtinv.server.log import Log
from rtinv.server.monitoring import serve_http
from rtinv.server.parts import Local, log_faults, open_publisher
from rtinv.server.registry import Registry
from rtinv.server.state import State
from rtinv.system.clocks import clock
from rtinv.transport.keys import read_key
from rtinv.transport.listening import check_exposure


async def serve(config: ServerConfig, log: Log, insecure: bool, ray: str | None = None) -> None:
    settings = config.server
    _check_exposure(config, insecure)
    log_faults(log)
    async with AsyncExitStack() as stack:
        secret = read_key(settings.key, "secret") if settings.key else b""
        access = Access(secret, rights_by_key(config.clients), log.refused)
        stack.callback(access.close)
        stack.callback((state := State(settings.state)).close)
        publisher = open_publisher(config.publish, access, stack)
        registry, directory = Registry(publisher, settings.max_sessions, log, state), Directory()
        stack.callback(directory.close)
        access.listeners.append(partial(senders.stop_revoked, access, registry))
        discovery = Discovery(config, directory, registry, log)
        if ray is None:
            admit = partial(senders.admit, config=config, access=access, registry=registry)
            local = Local(settings, access, publisher, registry, directory, log, admit)
            stack.push_async_callback(local.close)
            ingest, forgive = local.ingest.socket, local.ingest.forgive
            tick, drain = local.tick, None
        else:
            from rtinv.server.cluster.front import Front

            front = Front(config, access, publisher, registry, log)
            stack.push_async_callback(front.close)
            await front.open(ray)
            ingest, tick, forgive, drain = front.door.socket, front.tick, front.forgive, front.drain
        stack.callback(directory.close)  # first, so that nothing starts while the rest stops
        control = Control(config, access, registry, discovery, forgive, drain, log)
        stack.callback(control.socket.close)
        stack.callback(asyncio.create_task(follow_clients(config, access, log)).cancel)
        http = await serve_http(settings.http, registry, log)
        stack.push_async_callback(http.cleanup)
        endpoints = {"publish": publisher.endpoint, "ingest": ingest.endpoint}
        endpoints |= {
            "control": control.socket.endpoint,
            "http": "{}:{}".format(*http.addresses[0]),
        }
        log("listening", "info", encrypted=access.keyed, **endpoints)
        own = publisher.channel(OWN_SESSION)
        while True:
            tick()
            if own.wants("sessions"):
                own.send("sessions", {"time": clock(), "sessions": control.listing()})
            await asyncio.sleep(1)


def _check_exposure(config: ServerConfig, insecure: bool) -> None:
    settings = config.server
    for endpoint in () if settings.key else (config.publish, settings.ingest, settings.control):
        check_exposure(endpoint, insecure, "Set server.key and [clients] (see `rtinv keygen`)")
    if not settings.http.startswith(":") and ":" in settings.http:
        check_exposure(
            f"http://{settings.http}", insecure, "Metrics have no keys, so keep them local"
        )
