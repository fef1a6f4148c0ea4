"""What the pipeline has put out, kept in memory."""

import logging
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rtinv.base.text import printable
from rtinv.inverse.operator import Operator
from rtinv.results.events import is_event
from rtinv.stages.protocol import Marker
from rtinv.transport.wire import Header

_log = logging.getLogger("rtinv")


class Message(dict[str, Any]):
    """A plugin's message, an alarm or `quality`, with the keys of a line of `--events`."""

    @property
    def kind(self) -> str:
        return str(self["kind"])

    @property
    def data(self) -> np.ndarray | None:
        return self.get("data")


class Rows(NamedTuple):
    """Consecutive estimates of one operator."""

    operator: Operator
    header: Header
    modes: np.ndarray


class Output:
    """What one call of an `Imager` has completed. Each array is computed when it is first used.

    Attributes
    ----------
    messages : list of Message
        Those of the plugins, alarms and `quality`.
    markers : list of Marker
    """

    def __init__(
        self, rows: list[Rows], messages: list[Message], markers: list[Marker], last: Operator
    ) -> None:
        self.messages = messages
        self.markers = markers
        self._rows = rows
        self._last = last

    def __len__(self) -> int:
        return sum(len(rows.modes) for rows in self._rows)

    def __bool__(self) -> bool:
        return bool(self._rows or self.messages or self.markers)

    def __repr__(self) -> str:
        return f"<Output {len(self)} samples, {len(self.messages)} messages>"

    @cached_property
    def times(self) -> np.ndarray:
        """`(samples,)` in seconds."""
        parts = (h["time"] + np.arange(len(modes)) / h["sfreq"] for _, h, modes in self._rows)
        return _joined(parts, (), float)

    @cached_property
    def regions(self) -> np.ndarray:
        """Signed `(samples, regions)`, in the order of `Imager.region_names`."""
        parts = (np.dot(modes, operator.regions.matrix.T) for operator, _, modes in self._rows)
        return _joined(parts, (len(self._last.regions.names),), np.float32)

    @cached_property
    def sources(self) -> np.ndarray:
        """`(samples, sources)`; magnitudes if the orientation is free."""
        parts = (operator.kernel(modes) for operator, _, modes in self._rows)
        return _joined(parts, (len(self._last.expansion),), np.float32)

    @cached_property
    def alarm(self) -> np.ndarray:
        """`(samples,)`: whether a plugin's alarm stood."""
        parts = (np.full(len(modes), bool(header["alarms"])) for _, header, modes in self._rows)
        return _joined(parts, (), bool)


class Collector:
    """A `Sink` that keeps the modes, from which every other estimate can be had.

    Attributes
    ----------
    operator, info
        Those last announced.
    notes : list of str
        What the user was told.
    """

    operator: Operator
    info: Header

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.rows: list[Rows] = []
        self.messages: list[Message] = []
        self.markers: list[Marker] = []

    def wants(self, kind: str) -> bool:
        return kind in ("modes", "markers") or is_event(kind)

    def send(self, kind: str, header: Header, data: np.ndarray | None = None) -> None:
        if kind == "modes" and data is not None:
            self.rows.append(Rows(self.operator, header, data))
        elif kind == "markers":
            self.markers.append(Marker(*(header[key] for key in Marker._fields)))
        elif is_event(kind):
            message = Message(header, kind=kind)
            if data is not None:
                message["data"] = data
            self.messages.append(message)

    def announce(self, operator: Operator, info: Header) -> None:
        self.operator, self.info = operator, info

    def note(self, line: str) -> None:
        self.notes.append(line)
        _log.warning("%s", printable(line))

    def take(self, operator: Operator) -> Output:
        """All that has come since the last call. `operator` gives the shape of empty arrays."""
        output = Output(self.rows, self.messages, self.markers, operator)
        self.rows, self.messages, self.markers = [], [], []
        return output


def _joined(parts: Iterable[np.ndarray], row: tuple[int, ...], dtype: Any) -> np.ndarray:
    return np.concatenate([np.empty((0, *row), dtype), *parts], dtype=dtype)
