"""The control socket. A request holds names and numbers only, never a path or an import."""

from collections.abc import Callable
from typing import Any

from pydantic import Field, field_validator

from rtinv.base.settings import Settings
from rtinv.config.loading import checked
from rtinv.errors import InputError, suggest
from rtinv.server.config import ServerConfig
from rtinv.server.discovery import Discovery
from rtinv.server.gate.access import Access
from rtinv.server.gate.quotas import Quotas, Refusal
from rtinv.server.gate.requests import Request, RequestSocket
from rtinv.server.log import Log
from rtinv.server.registry import Entry, Registry
from rtinv.system.clocks import clock
from rtinv.transport import wire

_MAX_BYTES = 1 << 17
_COSTLY = ("monte_carlo", "n_draws", "max_iterations")  # a caller must not buy hours of work
_MAX_COSTLY = 100


class _Start(Settings):
    stream: str | None = Field(default=None, max_length=256)


class _Recalibrate(Settings):
    seconds: float = Field(default=30.0, ge=3, le=600)


class _Drain(Settings):
    worker: str = Field(max_length=256)
    restart: bool = False


class _Method(Settings):
    method: str = Field(max_length=32)
    options: dict[str, bool | int | float | str] = Field(default_factory=dict, max_length=32)

    @field_validator("options")
    @classmethod
    def _cheap(cls, options: dict[str, Any]) -> dict[str, Any]:
        for key in ("noise_cov", "projectors"):
            if isinstance(options.get(key), str):
                raise ValueError(f"over the control socket, {key} cannot be text or a path")
        for key in _COSTLY:
            if key in options and not float(options[key]) <= _MAX_COSTLY:
                raise ValueError(f"over the control socket, {key} may be {_MAX_COSTLY} at most")
        return options


class Control:
    def __init__(
        self,
        config: ServerConfig,
        access: Access,
        registry: Registry,
        discovery: Discovery,
        forgive: Callable[[str], object],
        drain: Callable[[str, bool], str] | None,
        log: Log,
    ) -> None:
        self._access = access
        self._registry = registry
        self._discovery = discovery
        self._forgive, self._drain_worker = forgive, drain
        self._quotas = Quotas(access, config.server.max_message_rate)
        self._log = log
        self.socket = RequestSocket(
            config.server.control, "control", access, log, _MAX_BYTES, self._handle
        )

    def listing(self) -> list[wire.Header]:
        return sorted(
            self._registry.summaries() + self._discovery.failures(), key=lambda s: s["name"]
        )

    def _handle(self, request: Request) -> None:
        self._quotas.charge(request.key, request.peer, clock())
        commands = {
            "start": (_Start, self._start),
            "stop": (Settings, self._stop),
            "recalibrate": (_Recalibrate, self._recalibrate),
            "method": (_Method, self._method),
            "forget": (Settings, self._forget),
            "drain": (_Drain, self._drain),
        }
        if request.kind == "list":
            own = [
                s for s in self.listing() if self._access.covers(request.key, "control", s["name"])
            ]
            answer: wire.Header = {"sessions": own}
        elif request.kind not in commands:
            raise InputError(
                f"There is no such command. {suggest(request.kind[:32], ['list', *commands])}"
            )
        elif not self._access.covers(request.key, "control", request.session):
            raise Refusal("scope", f'Your key may not control the session "{request.session}".')
        else:
            form, command = commands[request.kind]
            arguments = form.parse(request.header.get("arguments", {}), "arguments.")  # type: ignore[attr-defined]
            answer = {"message": command(request, arguments)}  # type: ignore[operator]
            self._log("control", session=request.session, command=request.kind)
        self.socket.reply(request, "done", answer)

    def _start(self, request: Request, arguments: _Start) -> str:
        name, stopped = request.session, self._registry.stopped
        if arguments.stream is not None and not self._access.controls_all(request.key):
            raise Refusal("scope", "Only a key for all sessions may choose a stream.")
        if name in self._registry.entries:
            raise InputError(f'"{name}" is running, or has not quite stopped.')
        known = self._discovery.retry(name) or name in stopped
        if arguments.stream is None and not known:
            raise InputError(f'"{name}" was not stopped. To make a new session, name its --stream.')
        stopped.discard(name)
        self._forgive(name)
        if arguments.stream is None:
            return f'"{name}" starts when its stream or sender is there.'
        self._discovery.start(name, arguments.stream)
        return f'"{name}" is starting.'

    def _stop(self, request: Request, arguments: Settings) -> str:
        entry = self._entry(request)
        self._registry.stopped.add(entry.name)
        self._registry.stop(entry)
        return f'"{entry.name}" stops, and stays stopped until it is started.'

    def _recalibrate(self, request: Request, arguments: _Recalibrate) -> str:
        entry = self._entry(request)
        kept = {k: v for k, v in entry.spec["config"].get("calibration", {}).items() if k != "file"}
        self._change(
            entry, {"calibration": kept | {"seconds": arguments.seconds}}, arguments.seconds
        )
        return f'"{entry.name}" takes the next {arguments.seconds:g} s as its baseline.'

    def _method(self, request: Request, arguments: _Method) -> str:
        entry, before = self._entry(request), self._entry(request).spec["config"].get("inverse", {})
        sensors = {
            k: before[k] for k in ("noise_cov", "reference", "bads", "projectors") if k in before
        }
        self._change(entry, {"inverse": sensors | arguments.options | {"method": arguments.method}})
        return f'"{entry.name}" changes to {arguments.method} once that operator is built.'

    def _forget(self, request: Request, arguments: Settings) -> str:
        name, entry = request.session, self._registry.entries.get(request.session)
        if not self._registry.state.forget(name) and entry is None:
            raise InputError(f'Nothing is kept of a session "{name}".')
        if entry is not None:
            entry.spec |= {"calibration": None, "forgotten": entry.host is None}
            if entry.host is not None:
                entry.host.reconfigure(entry.ticket, entry.spec, 0.0, True)
        return f'The calibration of "{name}" is deleted, and a change of method is no longer kept.'

    def _drain(self, request: Request, arguments: _Drain) -> str:
        if not self._access.controls_all(request.key):
            raise Refusal("scope", "Only a key for all sessions may drain a worker.")
        if self._drain_worker is None:
            raise InputError("This server has no workers. They come with `rtinv serve --ray`.")
        return self._drain_worker(arguments.worker, arguments.restart)

    def _change(self, entry: Entry, tables: dict[str, Any], baseline: float = 0.0) -> None:
        checked(tables)
        self._registry.state.save_tables(entry.name, tables)
        entry.spec["config"] = entry.spec["config"] | tables
        if entry.host is not None:
            entry.host.reconfigure(entry.ticket, entry.spec, baseline, False)

    def _entry(self, request: Request) -> Entry:
        if request.session not in self._registry.entries:
            raise InputError(f'There is no session "{request.session}". See `rtinv sessions list`.')
        return self._registry.entries[request.session]
