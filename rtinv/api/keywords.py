"""From the keywords of `Imager` and `invert` to a config."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rtinv.config.flags import KEYS
from rtinv.config.loading import load_config
from rtinv.config.schema import Config
from rtinv.errors import InputError, suggest
from rtinv.inverse.methods.table import METHODS

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | None

_LIVE_ONLY = ("record", "board", "board_options", "wait", "session", "publish")
_FILES = ("head", "calibration", "montage")


def configure(
    config: ConfigSource,
    keywords: Mapping[str, Any],
    without: Collection[str] = (),
    recorded: dict[str, Any] | None = None,
) -> Config:
    """`without` names the flags that mean nothing to the caller."""
    names = [name for name in KEYS if name not in (*_LIVE_ONLY, *without)]
    for name in keywords:
        if name not in (*names, "plugins", "set"):
            raise _unknown(name, [*names, "plugins", "set", "config"])
    flags = {KEYS[name]: _flag_value(name, keywords.get(name)) for name in names}
    named, tables = _plugins(keywords.get("plugins"))
    sets = keywords.get("set") or ()
    if isinstance(sets, Mapping):
        return load_config(_source(config), flags | tables | dict(sets), (), recorded, named)
    sets = [sets] if isinstance(sets, str) else map(str, sets)
    return load_config(_source(config), flags | tables, sets, recorded, named)


def _source(config: object) -> Path | Mapping[str, Any] | None:
    if config is None or isinstance(config, Mapping):
        return config
    if isinstance(config, str | os.PathLike):
        return Path(config)
    raise InputError(f"config must be a TOML file's path or a dict, not {type(config).__name__}.")


def _unknown(name: str, known: list[str]) -> InputError:
    if any(name in method.options.model_fields for method in METHODS.values()):
        return InputError(
            f'"{name}" is an option of the inverse method. Give it as '
            f'config={{"inverse": {{"{name}": ...}}}}.'
        )
    return InputError(f'There is no keyword "{name}". {suggest(name, known)}')


def _flag_value(name: str, value: Any) -> Any:
    if name in _FILES and value is not None:
        if not isinstance(value, str | os.PathLike):
            raise InputError(
                f"{name} must be a file's path, not a {type(value).__name__}. Save it to a file, "
                "and give that."
            )
        return os.fspath(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _plugins(given: Any) -> tuple[list[str], dict[str, Any]]:
    """The plugins that are named, and the settings by dotted key of those that have any."""
    if given is None:
        return [], {}
    if isinstance(given, str | type):
        given = [given]
    if not isinstance(given, Collection):
        raise InputError('plugins must be a list, such as ["consistency"], or a dict of settings.')
    named: list[str] = []
    values: dict[str, Any] = {}
    for plugin in given:
        settings = given[plugin] if isinstance(given, Mapping) else {}
        if not isinstance(plugin, str | type) or not isinstance(settings, Mapping):
            raise InputError(
                f"Cannot use {plugin!r:.60} as a plugin. Give its name or its class, and any "
                'settings as plugins={"consistency": {"baseline": 10}}.'
            )
        if isinstance(plugin, type):
            name, settings = plugin.__name__.lower(), {"use": plugin, **settings}
        else:
            name = plugin.rpartition(":")[2].lower()
            named.append(plugin)
        values |= {f"plugins.{name}.{key}": value for key, value in settings.items()}
    return named, values
