"""The sensor side of the pipeline: electrodes in volts, filters, health and triggers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtinv.engine.setup import Setup
from rtinv.inputs.stream import Chunk, Marker
from rtinv.inputs.triggers import Triggers
from rtinv.signal.filters import Filter
from rtinv.signal.health import Health

MAX_STEP = 0.02  # V between two samples; more is an electrode hitting or leaving a rail


class Piece(NamedTuple):
    volts: np.ndarray
    eeg: np.ndarray  # filtered and decimated
    times: np.ndarray  # of `eeg`


class Intake:
    """Set `factors`, from stored values to volts, before the first chunk."""

    def __init__(self, setup: Setup) -> None:
        sfreq, count = setup.description.sfreq, len(setup.layout.columns)
        self.factors = np.ones(count)
        self.filter = Filter(setup.config.signal, sfreq, count, MAX_STEP)
        self.filter.process(np.empty((0, count)))  # compiles it
        self.health = Health(sfreq, count)
        self._names = setup.layout.names
        self._columns = np.array(setup.layout.columns)
        self._triggers = Triggers(setup.layout.triggers)

    @property
    def bad(self) -> dict[str, str]:
        """The fault of each bad electrode."""
        return {self._names[index]: fault for index, fault in sorted(self.health.bad.items())}

    def pieces(self, chunk: Chunk) -> Iterator[Piece]:
        """The chunk, cut where health windows end. Give each to `judge` before taking the next."""
        start = 0
        while start < len(chunk.times):
            rows = slice(start, start + self.health.room)
            volts = chunk.data[rows, self._columns] * self.factors
            eeg, kept = self.filter.process(volts)
            yield Piece(volts, eeg, chunk.times[rows][kept])
            start += len(volts)

    def judge(self, piece: Piece) -> bool:
        """Whether this piece changed the health of any channel."""
        return self.health.push(piece.volts, piece.eeg)

    def markers(self, chunk: Chunk) -> list[Marker]:
        return self._triggers.markers(chunk)
