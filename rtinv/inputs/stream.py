"""What every input yields, whether it is live or a file."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

IMPULSES = "single events"  # the type of a trigger channel that has each event on one sample
MAX_LABEL = 16384  # characters of a marker


class StreamLost(Exception):
    """The stream stopped answering."""


class Channel(NamedTuple):
    """One channel as the device or file declares it. Any text may be empty."""

    label: str = ""
    type: str = ""
    unit: str = ""
    scale: float = 1.0  # from a stored value to `unit`
    bad: bool = False  # marked so; it keeps its place and its type all the same

    def stored(self) -> tuple[str, str, str, float]:
        """For LSL and recordings, which have no field for the mark."""
        return self.label, "bad" if self.bad else self.type, self.unit, self.scale

    def restored(self) -> "Channel":
        return self._replace(type="", bad=True) if self.type == "bad" else self


class Epochs(NamedTuple):
    """Stretches around events, laid end to end. An average is one such stretch."""

    length: int  # samples in each
    tmin: float  # s from the event to the first of them
    average: bool = False
    levelled: bool = False  # known to be high-passed, or to have had a baseline removed


@dataclass(frozen=True)
class Description:
    """What a stream or file says about itself."""

    name: str
    sfreq: float
    channels: tuple[Channel, ...]
    integer: bool = False
    # Electrodes and fiducials by label, in any unit and frame.
    positions: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    single_precision: bool = False  # float32 holds every value exactly
    epochs: Epochs | None = None
    projectors: tuple[Mapping[str, float], ...] = ()  # that have been applied: patterns by label


class Chunk(NamedTuple):
    """Consecutive samples of all channels, as stored or sent."""

    data: np.ndarray  # (samples, channels)
    times: np.ndarray  # (samples,), on a steady axis
    gap: int = 0  # samples lost just before these
    stamps: np.ndarray | None = None  # as they came, before they were steadied

    def rows(self, start: int, stop: int | None = None) -> "Chunk":
        if start == 0 and stop is not None and stop >= len(self.times):
            return self
        stamps = None if self.stamps is None else self.stamps[start:stop]
        return Chunk(
            self.data[start:stop], self.times[start:stop], 0 if start else self.gap, stamps
        )


class Marker(NamedTuple):
    time: float
    label: str
    source: str


class Change(NamedTuple):
    """What a server's control asks of a running session."""

    inverse: dict[str, Any]  # the tables of its config from now on
    calibration: dict[str, Any]
    baseline: float = 0.0  # seconds to take as a new one
    forget: bool = False  # its calibration


class LiveSession(NamedTuple):
    """What a recording of rtinv's own knows about the session that made it."""

    swaps: Mapping[int, int]  # the sample at which each operator was asked for, and was used
    changes: Sequence[tuple[float, Change]] = ()  # each after the sample of that time
    calibration: bytes | None = None  # that it had before the recording began


@dataclass(frozen=True)
class Recording:
    """A file, opened. Its times are seconds from its start."""

    description: Description
    n_samples: int
    chunks: Callable[[], Iterator[Chunk]]
    markers: list[Marker] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    session: LiveSession | None = None
