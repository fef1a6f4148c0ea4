"""Put the server together, and run it until it is cancelled."""

import asyncio
from contextlib import AsyncExitStack

from rtinv.server.access import Access
from rtinv.server.config import OWN_SESSION, ServerConfig
from rtinv.server.control import Control
from rtinv.server.directory import Directory
from rtinv.server.discovery import Discovery
from rtinv.server.host import Host
from rtinv.server.ingest import Ingest
from rtinv.server.log import Log
from rtinv.server.monitoring import serve_http
from rtinv.server.registry import Registry
from rtinv.stages.thread import explain
from rtinv.system.clocks import clock
from rtinv.transport.listening import check_exposure
from rtinv.transport.publisher import Publisher

_CROWD, _GATHER = 32, 0.005  # sessions, and s for which so many wait to be handled together


async def serve(config: ServerConfig, log: Log, insecure: bool, ray: str | None = None) -> None:
    settings = config.server
    for endpoint in () if settings.key else (config.publish, settings.ingest, settings.control):
        check_exposure(endpoint, insecure, "Set server.key and [clients] (see `rtinv keygen`)")
    if not settings.http.startswith(":") and ":" in settings.http:
        check_exposure(
            f"http://{settings.http}", insecure, "Metrics have no keys, so keep them local"
        )
    asyncio.get_running_loop().set_exception_handler(
        lambda _, fault: log(
            "fault",
            "error",
            message=explain(e) if (e := fault.get("exception")) else fault["message"],
        )
    )
    async with AsyncExitStack() as stack:
        access = Access(config, log.refused)
        stack.callback(access.close)
        publisher = Publisher(config.publish, access if access.keyed else None)
        stack.callback(publisher.close)
        stack.callback(asyncio.create_task(publisher.serve()).cancel)
        registry, directory = Registry(publisher, settings.max_sessions, log), Directory()
        stack.callback(directory.close)
        if ray is None:
            host = Host(directory, registry.ended, registry.tell)
            registry.add_host(host)
            stack.push_async_callback(host.close)
        else:
            from rtinv.server.cluster.workers import Cluster

            cluster = Cluster(settings, access, registry, publisher, log)
            stack.push_async_callback(cluster.close)
            await cluster.open(ray)
        ingest = Ingest(config, access, registry, log)
        stack.callback(ingest.socket.close)
        discovery = Discovery(config, directory, registry, log)
        stack.callback(directory.close)  # first, so that nothing starts while the rest stops
        control = Control(config, access, registry, discovery, ingest, log)
        stack.callback(control.socket.close)
        http = await serve_http(settings.http, registry, log)
        stack.push_async_callback(http.cleanup)
        endpoints = {"publish": publisher.endpoint, "ingest": ingest.socket.endpoint}
        endpoints |= {
            "control": control.socket.endpoint,
            "http": "{}:{}".format(*http.addresses[0]),
        }
        log("listening", "info", encrypted=access.keyed, **endpoints)
        own = publisher.channel(OWN_SESSION)
        while True:
            ingest.sweep()
            crowded = len(registry.entries) >= _CROWD
            publisher.gather(crowded)
            ingest.socket.gather = _GATHER if crowded else 0.0
            if own.wants("sessions"):
                own.send("sessions", {"time": clock(), "sessions": control.listing()})
            await asyncio.sleep(1)
