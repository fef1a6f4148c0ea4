"""The settings of a session, from a TOML file and the command line (see docs/config.md)."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from rtinv import wire
from rtinv.engine.stage_loading import anchor_paths, imports_code, load_plugins
from rtinv.errors import InputError, suggest
from rtinv.head import fsaverage
from rtinv.inputs.devices import DEVICES
from rtinv.inputs.units import volts_per
from rtinv.inverse.methods import find_method
from rtinv.settings import Settings
from rtinv.signal.filters import FilterSettings
from rtinv.text import read_text

FORMAT_VERSION = 1
MAX_BYTES = 1 << 20
MAX_NESTING = 32

_SUPPLIED = ("sfreq", "band", "data")  # method options that come from the stream
# These are relative to the config file. A montage is a path only if such a file is there.
_PATHS = {
    "input": ("montage",),
    "head": ("file", "positions", "electrodes", "regions", "noise_cov"),
    "output": ("record",),
    "calibration": ("file",),
}


class InputSettings(Settings):
    stream: str | None = None
    wait: float = Field(default=15.0, gt=0, allow_inf_nan=True)
    unit: str | None = None
    channels: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    device: str | None = None
    montage: str | None = None
    sfreq: float | None = Field(default=None, gt=0)
    markers: bool | tuple[str, ...] = True

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, values: Any) -> Any:
        """A device's wiring fills in whatever is not set."""
        if not isinstance(values, dict) or values.get("device") is None:
            return values
        name = str(values["device"]).lower()
        if name not in DEVICES:
            raise ValueError(f'there is no device "{name}". {suggest(name, DEVICES)[:-1]}')
        channels, unit, montage = DEVICES[name]
        return {"channels": channels.split() or None, "unit": unit, "montage": montage} | values

    @field_validator("stream", "unit", mode="before")
    @classmethod
    def _as_text(cls, value: object) -> object:
        return str(value) if type(value) in (int, float) else value

    @field_validator("channels", "exclude", "markers", mode="before")
    @classmethod
    def _as_list(cls, value: object) -> object:
        return value.split(",") if isinstance(value, str) else value

    @field_validator("unit")
    @classmethod
    def _a_voltage(cls, value: str | None) -> str | None:
        if value is not None and volts_per(value) is None:
            raise ValueError("it should be V, mV, uV or nV, or a step such as 0.1uV")
        return value


class HeadSettings(Settings):
    sources: Literal[1284, 5124, 20484] = 5124
    orientation: Literal["free", "fixed"] | None = None
    skull_conductivity: float = Field(default=fsaverage.SKULL_CONDUCTIVITY, ge=0.003, le=0.04)
    file: Path | None = None
    positions: Path | None = None
    electrodes: Path | None = None
    regions: Path | None = None
    noise_cov: Path | None = None

    @field_validator("sources", mode="before")
    @classmethod
    def _as_number(cls, value: object) -> object:
        return (
            int(value) if isinstance(value, str) and value.isdecimal() and len(value) < 9 else value
        )


class OutputSettings(Settings):
    publish: str = wire.DEFAULT_ENDPOINT
    power_window: float = Field(default=0.25, ge=0.01, le=3600)
    record: Path | None = None


class EngineSettings(Settings):
    threads: Literal[1, 2] = 2
    max_lag: float = Field(default=0.5, gt=0, le=10)
    share: float = Field(default=1.0, gt=0, le=1)
    transform_wait: float = Field(default=0.1, gt=0, le=10)
    stage_timeout: float = Field(default=10.0, gt=0)


class CalibrationSettings(Settings):
    file: Path | None = None
    seconds: float | None = Field(default=None, ge=3, le=600)
    blinks: bool = False
    noise: Literal["sensor", "baseline"] = "sensor"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file is not None and self.seconds is not None:
            raise ValueError("give a calibration file or the seconds to calibrate on, not both")
        return self


class Config(Settings):
    version: int = FORMAT_VERSION
    session: str = wire.DEFAULT_SESSION
    input: InputSettings = InputSettings()
    signal: FilterSettings = FilterSettings()
    head: HeadSettings = HeadSettings()
    inverse: dict[str, Any] = Field(default_factory=dict)
    calibration: CalibrationSettings = CalibrationSettings()
    output: OutputSettings = OutputSettings()
    engine: EngineSettings = EngineSettings()
    plugins: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @field_validator("version")
    @classmethod
    def _readable(cls, value: int) -> int:
        if not 1 <= value <= FORMAT_VERSION:
            raise ValueError(f"this rtinv reads configs up to version {FORMAT_VERSION}")
        return value

    @field_validator("session", mode="before")
    @classmethod
    def _a_name(cls, value: object) -> object:
        return wire.check_name(str(value), "session") if isinstance(value, str | int) else value

    @property
    def method(self) -> str:
        return str(self.inverse.get("method", "sloreta")).lower()

    @property
    def options(self) -> dict[str, Any]:
        """The method's options. TOML has no null, so the reference may be "none"."""
        options = {key: value for key, value in self.inverse.items() if key != "method"}
        if options.get("reference") == "none":
            options["reference"] = None
        return options


def load_config(
    path: Path | None = None,
    flags: Mapping[str, Any] | None = None,
    sets: Iterable[str] = (),
    recorded: dict[str, Any] | None = None,
    plugins: Iterable[str] = (),
) -> Config:
    """Defaults, then the file, then flags by dotted key (None if not given), then `--set`.

    A recorded session's settings stand in for a file.
    """
    plugins = list(plugins)
    values = recorded or {} if path is None else read_values(path, plugins)
    given = [(key, value) for key, value in (flags or {}).items() if value is not None]
    given += map(assignment, sets)
    if path is None:
        _forget_replaced(values, dict(given))
    _add_plugins(values, plugins, trusted=path is not None)
    assign(values, given)
    return checked(values)


def assign(values: dict[str, Any], given: Iterable[tuple[str, Any]]) -> None:
    for key, value in given:
        *groups, last = key.split(".")
        table = values
        for group in groups:
            table = table.setdefault(group, {})
            if not isinstance(table, dict):
                raise InputError(f'Cannot set "{key}": "{group}" is a value, not a table.')
        table[last] = value
        _check_plain({key: value}, f'The setting "{key:.60}"', MAX_NESTING - len(groups))


def _check_plain(value: Any, what: str, depth: int = MAX_NESTING) -> None:
    """Refuse what paths, copies and messages would stumble over later."""
    if depth < 0:
        raise InputError(f"{what} is nested over {MAX_NESTING} deep.")
    if isinstance(value, str) and "\0" in value:
        raise InputError(f"{what} has a null character, in {value!r:.60}. Remove it.")
    if isinstance(value, int) and value.bit_length() > 128:
        raise InputError(f"{what} has a whole number of over 128 bits. Use a smaller one.")
    if isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            _check_plain(item, what, depth - 1)


def checked(values: Mapping[str, Any]) -> Config:
    """The config, with its method's options and its plugins validated too."""
    config = Config.parse(values)
    if supplied := [key for key in _SUPPLIED if key in config.inverse]:
        raise InputError(f'Remove "inverse.{supplied[0]}": the engine takes it from the input.')
    find_method(config.method).options.parse(config.options, "inverse.")
    load_plugins(config.plugins)
    return config


def _add_plugins(values: dict[str, Any], named: Iterable[str], trusted: bool) -> None:
    """A recording is data, so code that it names runs only if a flag names it too."""
    tables, own = values.get("plugins", {}), {}
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise InputError("Give each plugin a table of its own, such as [plugins.consistency].")
    for use in named:
        name = use.rpartition(":")[2].lower()
        own[name] = {"use": use} if ":" in use else {}
    for name, table in tables.items():
        if not trusted and imports_code(name, table) and not own.get(name):
            raise InputError(
                f'The recorded session ran the plugin "{table.get("use", name)}", and a recording '
                "may not load code. Name it with --plugin, or give the settings with --config."
            )
    if tables or own:
        values["plugins"] = {k: tables.get(k, {}) | own.get(k, {}) for k in tables | own}


def _forget_replaced(recorded: dict[str, Any], given: Mapping[str, Any]) -> None:
    """Another method or calibration takes the place of the recorded one, options and all."""
    inverse = recorded.get("inverse")
    if isinstance(inverse, dict) and given.get(
        "inverse.method", inverse.get("method")
    ) != inverse.get("method"):
        del recorded["inverse"]
    if given.keys() & {"calibration.file", "calibration.seconds"}:
        recorded.pop("calibration", None)


def read_values(path: Path, plugins: Iterable[str] = ()) -> dict[str, Any]:
    text = read_text(path, "config", MAX_BYTES)
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "Text needs straight quotes, and a path with backslashes needs single quotes."
        for number, line in enumerate(text.split("\n"), 1):
            if f"(at line {number}," not in str(error):
                continue
            if line.startswith("```"):
                hint = "Remove the ``` lines that came with the copied text."
            elif "\xa0" in line.partition("#")[0]:
                hint = "That line has a no-break space. Type a plain space in its place."
        raise InputError(f'The config "{path}" is not valid TOML: {error}. {hint}') from None
    _check_plain(values, f'The config "{path}"')
    return anchored(values, path, plugins)


def anchored(values: dict[str, Any], path: Path, plugins: Iterable[str] = ()) -> dict[str, Any]:
    """A session's settings, with their paths made relative to the file that holds them."""
    flagged = {use.rpartition(":")[2].lower(): use for use in plugins if ":" in use}
    for name, table in values["plugins"].items() if isinstance(values.get("plugins"), dict) else ():
        if isinstance(table, dict):
            if ".py:" in str(table.get("use")):
                table["use"] = str(path.parent / os.path.expanduser(table["use"]))
            use = flagged.get(name, str(table.get("use", name)))
            table.update(anchor_paths(use, table, path.parent))
    for group, keys in _PATHS.items():
        table = values.get(group)
        for key in keys:
            if isinstance(table, dict) and isinstance(table.get(key), str):
                target = path.parent / os.path.expanduser(table[key])
                if key != "montage" or os.path.exists(target):
                    table[key] = str(target)
    return values


def assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f'Cannot read --set "{text}". Write it like --set inverse.snr=5.')
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value.strip()  # bare text needs no quotes here
