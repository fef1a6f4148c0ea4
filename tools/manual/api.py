"""The Python API, from the signatures and docstrings of what the packages export."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from typing import Any

_PACKAGES = ("rtinv", "rtinv_evoked", "rtinv_conductivity", "rtinv_sofomore")
_MADE_BY_CALLERS = (
    *("Board", "Conductor", "GeneralizedChi2", "Imager", "Sender", "Subscriber"),
    *("Scanner", "Tracker"),
)
_SECTION = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)


def paragraphs() -> Iterator[str]:
    yield "# Python API"
    yield (
        "These names are the public API, and the modules below them may move. EEG is always "
        "`(samples, channels)`, and quantities are in SI units unless a `unit` says otherwise."
    )
    for package in map(import_module, _PACKAGES):
        yield f"## {package.__name__}"
        for name in sorted(package.__all__, key=str.lower):
            thing = getattr(package, name)
            yield f"### {name}"
            if inspect.isfunction(thing) or name in _MADE_BY_CALLERS:
                yield f"`{package.__name__}.{name}{_signature(thing)}`"
            yield from _docstring(thing)
            if inspect.isclass(thing):
                yield from _members(thing)


def _members(owner: type) -> Iterator[str]:
    for name, member in vars(owner).items():
        if name.startswith("_"):
            continue
        if isinstance(member, property | cached_property):
            title = f"**`{name}`**"
        elif inspect.isroutine(member) and callable(getattr(owner, name)):
            title = f"**`{name}{_signature(getattr(owner, name))}`**"
        else:
            continue
        first, *rest = list(_docstring(member)) or [""]
        yield from (f"{title} {first}".strip(), *rest)


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))


def _docstring(thing: Any) -> Iterator[str]:
    """NumPy's sections become lists."""
    text, *sections = _SECTION.split(inspect.cleandoc(thing.__doc__ or ""))
    if text.strip():
        yield text.strip()
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        yield f"{title}:"
        yield "\n".join(_item(entry) for entry in re.split(r"\n(?=\S)", body.strip()))


def _item(entry: str) -> str:
    head, _, meaning = entry.partition("\n")
    name, _, kind = head.partition(" : ")
    words = [f"- `{name}`", f"*{kind}*." if kind else "", *meaning.split()]
    return " ".join(filter(None, words))
