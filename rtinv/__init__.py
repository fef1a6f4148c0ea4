"""Real-time EEG source imaging."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtinv.client import Frame, Subscriber
    from rtinv.errors import InputError
    from rtinv.head.model import HeadModel
    from rtinv.inverse.methods import make_operator
    from rtinv.inverse.operator import Operator

__all__ = ["Frame", "HeadModel", "InputError", "Operator", "Subscriber", "make_operator"]

# Imported on first use, so that a subscriber does not wait for numba and SciPy.
_HOMES = {
    "Frame": "client",
    "HeadModel": "head.model",
    "InputError": "errors",
    "Operator": "inverse.operator",
    "Subscriber": "client",
    "make_operator": "inverse.methods",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("rtinv")
    if name not in _HOMES:
        raise AttributeError(f"module 'rtinv' has no attribute {name!r}")
    return getattr(import_module(f"rtinv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
