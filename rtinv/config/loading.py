"""Make a config from a TOML file, flags and a recorded session's settings."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rtinv.base.text import encoding_of, read_text
from rtinv.config.schema import Config
from rtinv.errors import InputError
from rtinv.inputs.files.xdf import session_file
from rtinv.inverse.methods.table import find_method
from rtinv.stages.loading import anchor_paths, imports_code, load_plugins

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


def load_config(
    source: Path | Mapping[str, Any] | None = None,
    flags: Mapping[str, Any] | None = None,
    sets: Iterable[str] = (),
    recorded: dict[str, Any] | None = None,
    plugins: Iterable[str] = (),
) -> Config:
    """Defaults, a file or its tables, flags by dotted key (None if not given), and then `--set`.

    A recorded session's settings stand in for a file.
    """
    plugins = list(plugins)
    if source is None:
        values = recorded or {}
    elif isinstance(source, Mapping):
        _check_plain(source, "The config")
        values = _copied(source)
    else:
        values = read_values(source, plugins)
    given = [(key, value) for key, value in (flags or {}).items() if value is not None]
    given += map(assignment, sets)
    if source is None:
        _forget_replaced(values, dict(given))
    _add_plugins(values, plugins, trusted=source is not None)
    assign(values, given)
    return checked(values)


def recorded_settings(file: Path | None) -> dict[str, Any] | None:
    """Those of the session, if the file is one of rtinv's own recordings."""
    if file is None or not session_file.is_session_file(file):
        return None
    return session_file.recorded_settings(file)


def _copied(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _copied(item) if type(item) is dict else item for key, item in table.items()}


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
    if not text.isascii() and encoding_of(path.read_bytes()) == "cp1252":
        _check_spelling(values, path)
    return anchored(values, path, plugins)


def _check_spelling(values: dict[str, Any], path: Path) -> None:
    """Any other code page passes for Windows-1252, and then spells a file's name wrongly."""
    for group in ("input", "head", "calibration"):
        table = values.get(group)
        for name in map(table.get, _PATHS[group]) if isinstance(table, dict) else ():
            named = isinstance(name, str) and not name.isascii()
            if named and not (path.parent / os.path.expanduser(str(name))).exists():
                raise InputError(
                    f'The config "{path}" is not UTF-8, and read as Windows-1252 it names '
                    f'"{name}", which does not exist. Save the config as UTF-8.'
                )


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
