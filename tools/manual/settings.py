"""The settings, from their classes: defaults, ranges, and the docstring under each field."""

import ast
import inspect
import json
import textwrap
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo
from rtinv_conductivity import Conductivity
from rtinv_consistency import Consistency
from rtinv_evoked import Evoked
from rtinv_feedback import Feedback, Outlet, protocol
from rtinv_sofomore import Sofomore

from rtinv import Settings
from rtinv.config.flags import KEYS
from rtinv.config.schema import Config
from rtinv.inverse.methods.table import METHODS
from rtinv.inverse.problem import Options, TikhonovOptions
from rtinv.server.config import Client, Rule, ServerSettings
from tools.manual.tables import table

_INTRODUCTION = """\
`rtinv run CONFIG.toml`, `rtinv serve CONFIG.toml` and `--config` of the other commands read a TOML
file of up to 1 MiB. Flags override it, and `--set dotted.key=value` overrides both. An unknown key
is an error, and paths are relative to the file. The folder `configs` has tested examples."""
_FLAGS = {key: "--" + name.replace("_", "-") for name, key in KEYS.items()}
_FLAGS["input.board_options"] = "--board-option"
_PARTS_OF_A_PROTOCOL: dict[str, type[Settings]] = {
    "A sphere in `regions`": protocol.Sphere,
    "Each of `inhibit`": protocol.Inhibit,
    "Each of `blocks`": protocol.Period,
    "`trigger`": protocol.Trigger,
}
_SERVER_TABLES: dict[str, type[Settings]] = {
    "[server]": ServerSettings,
    "[[rules]]": Rule,
    "[clients.NAME]": Client,
}
_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def paragraphs() -> Iterator[str]:
    yield from ("# Settings", _INTRODUCTION, "## A session", _table(Config))
    yield "## Methods"
    yield "These go under `[inverse]`, or to `make_operator`. Every method takes the following."
    yield _table(Options)
    yield from _methods()
    yield "## Plugins"
    yield "Each table is `[plugins.NAME]`. `conductivity` and `sofomore` also take `evoked`'s keys."
    for stage in (Consistency, Evoked, Conductivity, Sofomore, Outlet, Feedback):
        inherited = Evoked.Settings.model_fields if stage in (Conductivity, Sofomore) else ()
        yield from (f"### {stage.__name__.lower()}", _table(stage.Settings, without=inherited))
    for title, part in _PARTS_OF_A_PROTOCOL.items():
        yield from (f"#### {title}", _table(part))
    yield "## A server"
    yield "A server's config holds the defaults of its sessions, and these tables."
    for title, group in _SERVER_TABLES.items():
        yield from (f"### `{title}`", _table(group))


def _methods() -> Iterator[str]:
    names: dict[type[Options], list[str]] = {TikhonovOptions: []}
    for name, method in METHODS.items():
        names.setdefault(method.options, []).append(name)
    for options, group in names.items():
        parent: Any = options.__base__
        yield f"### {', '.join(group)}"
        if parent in names:
            yield f"It takes the options of `{names[parent][0]}`, and these."
        own = inspect.get_annotations(options)
        yield _table(options, without=options.model_fields.keys() - own.keys())


def _table(group: type[Settings], without: Collection[str] = ()) -> str:
    return table(["key", "default", "range", "meaning"], _rows(group, "", without))


def _rows(group: type[Settings], prefix: str, without: Collection[str]) -> Iterator[list[str]]:
    meanings = _docstrings(group)
    for name, field in group.model_fields.items():
        key = prefix + name
        if isinstance(field.default, Settings):
            yield from _rows(type(field.default), f"{key}.", ())
        elif name not in without:
            flag = _FLAGS.get(key) if prefix or group is Config else None
            meaning = meanings[name] + (f" Its flag is `{flag}`." if flag else "")
            yield [f"`{key}`", _default(field), _range(field), meaning]


def _docstrings(group: type[Settings]) -> dict[str, str]:
    found = {}
    for each in reversed(group.__mro__[: group.__mro__.index(Settings)]):
        definition: Any = ast.parse(textwrap.dedent(inspect.getsource(each))).body[0]
        for field, after in pairwise(definition.body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                found[ast.unparse(field.target)] = ast.literal_eval(after.value)
    return found


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default_factory or field.default in (None, ()):
        return ""
    return f"`{json.dumps(field.default).replace('Infinity', 'inf')}`"


def _range(field: FieldInfo) -> str:
    bounds = [
        f"{sign} {getattr(limit, name):,.10g}"
        for limit in field.metadata
        for name, sign in _BOUNDS.items()
        if hasattr(limit, name)
    ]
    return ", ".join(bounds or [f"`{choice}`" for choice in _choices(field.annotation)])


def _choices(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]
