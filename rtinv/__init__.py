"""Real-time EEG source imaging."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtinv.client import Frame as Frame
    from rtinv.client import Subscriber as Subscriber
    from rtinv.engine.stage import Block as Block
    from rtinv.engine.stage import Context as Context
    from rtinv.engine.stage import Marker as Marker
    from rtinv.engine.stage import Stage as Stage
    from rtinv.errors import InputError as InputError
    from rtinv.head.conductor import Conductor as Conductor
    from rtinv.head.model import HeadModel as HeadModel
    from rtinv.inverse.chi2 import GeneralizedChi2 as GeneralizedChi2
    from rtinv.inverse.detection import detectability as detectability
    from rtinv.inverse.methods import make_operator as make_operator
    from rtinv.inverse.operator import Operator as Operator
    from rtinv.sender import Sender as Sender
    from rtinv.settings import Settings as Settings

# Imported on first use, so that a subscriber does not wait for numba and SciPy.
_HOMES = {
    "Block": "engine.stage",
    "Conductor": "head.conductor",
    "Context": "engine.stage",
    "Frame": "client",
    "GeneralizedChi2": "inverse.chi2",
    "HeadModel": "head.model",
    "InputError": "errors",
    "Marker": "engine.stage",
    "Operator": "inverse.operator",
    "Sender": "sender",
    "Settings": "settings",
    "Stage": "engine.stage",
    "Subscriber": "client",
    "detectability": "inverse.detection",
    "make_operator": "inverse.methods",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("rtinv")
    if name not in _HOMES:
        raise AttributeError(f"module 'rtinv' has no attribute {name!r}")
    return getattr(import_module(f"rtinv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
