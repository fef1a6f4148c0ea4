"""Find the stages that a config names, and validate their settings."""

import importlib
import importlib.util
import os
import sys
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, get_args

from rtinv.base.settings import Settings
from rtinv.errors import InputError, suggest
from rtinv.stages.protocol import Stage
from rtinv.transport import wire

ENTRY_POINTS = "rtinv.stages"
MAX_STAGES = 32


class Plugin(NamedTuple):
    name: str
    stage: type[Stage]
    settings: Any


def load_plugins(tables: Mapping[str, Mapping[str, Any]]) -> list[Plugin]:
    """A table's `use` is an installed plugin, an import path or a class, or else its name."""
    if len(tables) > MAX_STAGES:
        raise InputError(f"There are {len(tables)} plugins, and the limit is {MAX_STAGES}.")
    plugins = []
    for name, table in tables.items():
        values = dict(table)
        use = values.pop("use", name)
        stage = _checked(use, use.__name__) if isinstance(use, type) else _find(str(use))
        settings = stage.Settings.parse(values, f"plugins.{name}.")
        plugins.append(Plugin(wire.check_name(name, "plugin"), stage, settings))
    return plugins


def imports_code(name: str, table: Mapping[str, Any]) -> bool:
    """Whether a table names code of its own, which only a user's config or flag may do."""
    return ":" in str(table.get("use", name))


def anchor_paths(use: str, table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The table, with each setting that is typed as a path taken from this folder."""
    try:
        stage = _find(use)
    except InputError:
        return table  # `load_plugins` says why, unless a flag has mended it by then
    return dict(_anchored(table, stage.Settings, folder.absolute()))


def _anchored(value: Any, annotation: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_anchored(item, annotation, folder) for item in value]
    kinds = _classes(annotation)
    if isinstance(value, str) and Path in kinds and str not in kinds:
        return str(folder / os.path.expanduser(value))
    if isinstance(value, dict):
        for group in (kind for kind in kinds if issubclass(kind, Settings)):
            fields = {key: field.annotation for key, field in group.model_fields.items()}
            return {key: _anchored(item, fields.get(key), folder) for key, item in value.items()}
    return value


def _classes(annotation: Any) -> list[type]:
    """The classes inside any nest of unions and containers."""
    if parts := get_args(annotation):
        return [kind for part in parts for kind in _classes(part)]
    return [annotation] if isinstance(annotation, type) else []


def import_file(path: Path) -> ModuleType:
    name = f"rtinv_plugin_{path.stem}"
    if getattr(sys.modules.get(name), "__file__", None) != str(path):
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        assert spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _find(use: str) -> type[Stage]:
    module, colon, attribute = use.rpartition(":")
    installed = {} if colon else {point.name: point for point in entry_points(group=ENTRY_POINTS)}
    if not colon and use not in installed:
        raise InputError(
            f'There is no plugin "{use}". {suggest(use, sorted(installed))} Name your own as '
            "module:Class or file.py:Class."
        )
    try:
        if not colon:
            stage = installed[use].load()
        elif module.endswith(".py"):
            stage = getattr(import_file(Path(module).absolute()), attribute)
        else:
            stage = getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(
            f'Cannot load the plugin "{use}": {type(error).__name__}: {error}. Check its name, '
            "and that it is installed in this environment."
        ) from None
    return _checked(stage, use)


def _checked(stage: object, use: str) -> type[Stage]:
    if not (isinstance(stage, type) and issubclass(stage, Stage)):
        raise InputError(f'The plugin "{use}" is not a subclass of rtinv.Stage.')
    if not hasattr(stage.Settings, "parse"):
        raise InputError(f'The Settings of the plugin "{use}" must subclass rtinv.Settings.')
    return stage
