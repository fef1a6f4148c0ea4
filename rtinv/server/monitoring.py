"""/health and Prometheus /metrics. They give totals only, since session names are personal."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, get_args

from aiohttp import web
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from rtinv.errors import InputError
from rtinv.live.status import State
from rtinv.server.log import Log
from rtinv.server.registry import Registry

_COUNTERS = {
    "received": ("samples_received", "Samples that have arrived."),
    "lost": ("samples_lost", "Samples that never arrived."),
    "shed": ("samples_shed", "Samples that were dropped to catch up."),
    "shed_sources": ("sources_shed", "Rows of sources that were skipped to catch up."),
    "started": ("sessions_started", "Sessions that were started."),
    "moved": ("sessions_moved", "Sessions that went to another worker."),
}


class _Metrics(Collector):
    def __init__(self, registry: Registry, log: Log) -> None:
        self._registry = registry
        self._log = log

    def collect(self) -> Iterator[Any]:
        self._registry.refresh()
        entries = self._registry.entries.values()
        statuses = [entry.channel.status for entry in entries]
        states = Counter(entry.state for entry in entries)
        sessions = GaugeMetricFamily("rtinv_sessions", "Sessions by state.", labels=["state"])
        for state in get_args(State):
            sessions.add_metric([state], states[state])
        yield sessions
        for key, (name, meaning) in _COUNTERS.items():
            total = self._registry.totals[key] + sum(status.get(key, 0) for status in statuses)
            yield CounterMetricFamily(f"rtinv_{name}", meaning, total)
        refusals = CounterMetricFamily("rtinv_refusals", "Refusals by reason.", labels=["reason"])
        for reason, count in self._log.refusals.items():
            refusals.add_metric([reason], count)
        yield refusals
        stages = [stage for status in statuses for stage in status.get("plugins", {}).values()]
        worst = max((status.get("latency_max") or 0 for status in statuses), default=0)
        for name, meaning, value in (
            ("latency_max_seconds", "The worst time in the engine in the last second.", worst),
            ("alarms", "Standing alarms.", sum(len(entry.channel.alarms) for entry in entries)),
            (
                "plugins_unwell",
                "Stages that lag or have stopped.",
                sum(s["state"] != "running" for s in stages),
            ),
            ("workers", "Processes that can run sessions.", len(self._registry.hosts)),
        ):
            yield GaugeMetricFamily(f"rtinv_{name}", meaning, value)


async def serve_http(address: str, registry: Registry, log: Log) -> web.AppRunner:
    collectors = CollectorRegistry()
    collectors.register(_Metrics(registry, log))
    ProcessCollector(registry=collectors)

    async def metrics(request: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(collectors), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    async def health(request: web.Request) -> web.Response:
        counts = {"sessions": len(registry.entries), "workers": len(registry.hosts)}
        status = {"status": "ok" if registry.hosts else "no workers"}
        return web.json_response(status | counts, status=200 if registry.hosts else 503)

    app = web.Application()
    app.add_routes(
        [web.get("/metrics", metrics), web.get("/health", health), web.get("/healthz", health)]
    )
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    host, _, port = address.rpartition(":")
    try:
        await web.TCPSite(runner, host.strip("[]") or "127.0.0.1", int(port)).start()
    except (OSError, ValueError, OverflowError) as error:
        await runner.cleanup()
        raise InputError(
            f'Cannot serve metrics on "{address}": {error}. Choose --http 127.0.0.1:PORT.'
        ) from None
    return runner
