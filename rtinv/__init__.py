"""Real-time EEG source imaging."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtinv.api.imager import Imager as Imager
    from rtinv.api.output import Output as Output
    from rtinv.api.recordings import invert as invert
    from rtinv.api.result import Result as Result
    from rtinv.base.settings import Settings as Settings
    from rtinv.errors import InputError as InputError
    from rtinv.head.conductor import Conductor as Conductor
    from rtinv.head.model import HeadModel as HeadModel
    from rtinv.inputs.board import Board as Board
    from rtinv.inverse.methods.table import make_operator as make_operator
    from rtinv.inverse.operator import Operator as Operator
    from rtinv.inverse.statistics.chi2 import GeneralizedChi2 as GeneralizedChi2
    from rtinv.inverse.statistics.detection import detectability as detectability
    from rtinv.inverse.statistics.location import Location as Location
    from rtinv.inverse.statistics.location import locate as locate
    from rtinv.inverse.statistics.peaks import Peak as Peak
    from rtinv.inverse.statistics.peaks import locate_peaks as locate_peaks
    from rtinv.stages.protocol import Block as Block
    from rtinv.stages.protocol import Context as Context
    from rtinv.stages.protocol import Marker as Marker
    from rtinv.stages.protocol import Stage as Stage
    from rtinv.transport.inbox import Frame as Frame
    from rtinv.transport.sender import Sender as Sender
    from rtinv.transport.subscriber import Subscriber as Subscriber

# Imported on first use, so that a subscriber does not wait for numba and SciPy.
_HOMES = {
    "Block": "stages.protocol",
    "Board": "inputs.board",
    "Conductor": "head.conductor",
    "Context": "stages.protocol",
    "Frame": "transport.inbox",
    "GeneralizedChi2": "inverse.statistics.chi2",
    "HeadModel": "head.model",
    "Imager": "api.imager",
    "InputError": "errors",
    "Location": "inverse.statistics.location",
    "Marker": "stages.protocol",
    "Operator": "inverse.operator",
    "Output": "api.output",
    "Peak": "inverse.statistics.peaks",
    "Result": "api.result",
    "Sender": "transport.sender",
    "Settings": "base.settings",
    "Stage": "stages.protocol",
    "Subscriber": "transport.subscriber",
    "detectability": "inverse.statistics.detection",
    "invert": "api.recordings",
    "locate": "inverse.statistics.location",
    "locate_peaks": "inverse.statistics.peaks",
    "make_operator": "inverse.methods.table",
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
