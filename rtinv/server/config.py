"""A server's config: a session's settings, and the tables server, rules and clients."""

import copy
import os
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from rtinv.base.settings import Settings
from rtinv.config.loading import anchored, assign, assignment, checked, read_values
from rtinv.config.schema import Config
from rtinv.errors import InputError
from rtinv.transport import wire

OWN_SESSION = "server"  # the server publishes under this name, so no session may have it
Port = Annotated[int, Field(ge=1, le=65535)]
Role = Literal["subscribe", "push", "control"]

_TABLES = "Write each client as [clients.NAME], and each rule as [[rules]]."
# A session may neither hog the loop nor hold it for a plugin.
_CONSIDERATE = {"engine": {"share": 0.25, "transform_wait": 0.005, "threads": 1}}


class ServerSettings(Settings):
    ingest: str = wire.DEFAULT_INGEST
    """The endpoint for senders."""
    control: str = wire.DEFAULT_CONTROL
    """The endpoint for `rtinv sessions`."""
    http: str = "127.0.0.1:5569"
    """The address of `/health` and `/metrics`."""
    key: Path | None = None
    """The server's `.key_secret` file."""
    linger: float = Field(default=5.0, ge=0)
    """Seconds that a session outlasts its LSL stream."""
    push_linger: float = Field(default=60.0, ge=1)
    """Seconds that a session outlasts a silent sender."""
    max_sessions: int = Field(default=1000, ge=1)
    """For all keys together."""
    max_channels: int = Field(default=256, ge=2, le=1024)
    """Of a sender."""
    max_sfreq: float = Field(default=20_000, ge=8, le=100_000)
    """Of a sender, in Hz."""
    max_message_bytes: int = Field(default=1 << 20, ge=wire.SENDER_MESSAGE_BYTES * 2, le=1 << 26)
    """A larger message is refused, and a frame of over four times this closes the connection."""
    max_message_rate: float = Field(default=2000, ge=10)
    """Messages a second in a pushed session. Three seconds' worth may come at once."""
    max_speed: float = Field(default=20, ge=1.1)
    """Times real time at which a sender may catch up. Three seconds' worth may come at once."""
    workers: int | None = Field(default=None, ge=1, le=4096)
    """Ray actors. The default is one for each CPU of the cluster."""
    link: str = "tcp://127.0.0.1:*"
    """Where Ray workers connect to the front."""
    direct: bool = True
    """Send clients straight to their session's Ray worker, and not through the front."""
    worker_ports: tuple[Port, Port] | None = None
    """The first and last port that Ray workers may listen on. By default they take any."""
    outlast: float = Field(default=300.0, ge=0)
    """Seconds that Ray workers go on without a front."""
    state: Path | None = None
    """A folder that keeps each session's method and calibration across restarts."""


class Rule(Settings):
    source: Literal["lsl", "push", "any"] = "any"
    """The kind of input that the rule takes."""
    name: str = "*"
    """A shell pattern for the stream's name, or for the name of a sender's session."""
    source_id: str = "*"
    """A shell pattern for the source id. A sender's is empty."""
    session: str = "{name}"
    """An LSL session's name, from `{name}`, `{source_id}` and `{host}`. A name in use gets a
    suffix."""
    config: dict[str, Any] = Field(default_factory=dict)
    """Settings that override the defaults."""

    def matches(self, source: str, name: str, source_id: str = "") -> bool:
        named = fnmatchcase(name, self.name) and fnmatchcase(source_id, self.source_id)
        return self.source in (source, "any") and named


class Client(Settings):
    key: Path
    """The client's `.key` file."""
    sessions: tuple[str, ...] = Field(min_length=1)
    """The names of its sessions. A last `*` stands for any ending."""
    may: tuple[Role, ...] = ("subscribe", "push")
    """Any of `subscribe`, `push` and `control`."""
    max_sessions: int | None = Field(default=None, ge=0)
    """Its quota of pushed sessions. Without one, only `server.max_sessions` holds."""
    max_request_rate: float | None = Field(default=None, ge=1)
    """Its quota of hellos and commands a second. The default is `server.max_message_rate`."""

    @field_validator("sessions", "may", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return [value] if isinstance(value, str) else value

    @model_validator(mode="after")
    def _scoped(self) -> Self:
        for scope in self.sessions:
            wire.check_name(scope, "session")
            if "*" in scope[:-1]:
                raise ValueError(f'in "{scope}", a * may only come last')
            if scope != "*" and fnmatchcase(OWN_SESSION, scope.replace("[", "[[]")):
                raise ValueError(f'"{scope}" would cover "{OWN_SESSION}", which lists all sessions')
        return self


class ServerConfig(NamedTuple):
    server: ServerSettings
    rules: list[Rule]  # each with a session's whole settings as its config
    clients: dict[str, Client]
    defaults: dict[str, Any]
    publish: str
    path: Path | None = None
    sets: tuple[str, ...] = ()

    def rule(self, source: str, name: str, source_id: str = "") -> Rule | None:
        return next((rule for rule in self.rules if rule.matches(source, name, source_id)), None)


def load_server_config(
    path: Path | None, flags: Mapping[str, Any] | None = None, sets: Iterable[str] = ()
) -> ServerConfig:
    values, folder = _values(path, flags, sets), Path() if path is None else path.parent
    server = ServerSettings.parse(values.pop("server", {}), "server.")
    paths = {"key": server.key, "state": server.state}
    server = server.model_copy(update={k: _in(folder, p) for k, p in paths.items() if p})
    clients, listed = _clients(values.pop("clients", {}), folder), values.pop("rules", [{}])
    if not isinstance(listed, list):
        raise InputError(_TABLES)
    if bool(clients) != bool(server.key):
        raise InputError("Keys take both server.key and at least one [clients.NAME] table.")
    defaults = _merged(_CONSIDERATE, values)
    publish, rules = _check(defaults).output.publish, []
    for table in listed:
        rule = Rule.parse(table, "rules.")
        own = rule.config if path is None else anchored(rule.config, path)
        rules.append(rule.model_copy(update={"config": _merged(defaults, own)}))
        _check(rules[-1].config)
    return ServerConfig(server, rules, clients, defaults, publish, path, tuple(sets))


def load_clients(path: Path, sets: Iterable[str] = ()) -> dict[str, Client]:
    return _clients(_values(path, None, sets).get("clients", {}), path.parent)


def _values(path: Path | None, flags: Mapping[str, Any] | None, sets: Iterable[str]) -> Any:
    values = {} if path is None else read_values(path)
    given = [(key, value) for key, value in (flags or {}).items() if value is not None]
    assign(values, [*given, *map(assignment, sets)])
    return values


def _clients(tables: object, folder: Path) -> dict[str, Client]:
    if not isinstance(tables, dict):
        raise InputError(_TABLES)
    clients = {name: Client.parse(table, f"clients.{name}.") for name, table in tables.items()}
    return {n: c.model_copy(update={"key": _in(folder, c.key)}) for n, c in clients.items()}


def _in(folder: Path, path: Path) -> Path:
    return folder / os.path.expanduser(path)


def _check(values: dict[str, Any]) -> Config:
    config = checked(values)
    if config.input.stream is not None or config.session != wire.DEFAULT_SESSION:
        raise InputError(
            "A server takes streams and session names from its rules. In place of input.stream "
            "and session, give [[rules]] a name and a session."
        )
    if config.output.record is not None and not os.path.isdir(config.output.record):
        raise InputError("On a server, output.record must be a folder that exists.")
    return config


def _merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    result = copy.deepcopy(dict(base))
    for key, value in over.items():
        both = isinstance(value, dict) and isinstance(result.get(key), dict)
        other_method = both and key == "inverse" and "method" in value  # with its own options
        result[key] = _merged(result[key], value) if both and not other_method else value
    return result
