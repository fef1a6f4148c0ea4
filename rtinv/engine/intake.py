"""The sensor side of the pipeline: electrodes in volts, filters, health and triggers."""

from collections.abc import Callable, Iterator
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
    overrun: int  # rows of `eeg` past the end of a health window


class Intake:
    """Set `factors`, from stored values to volts, before the first chunk."""

    def __init__(self, setup: Setup) -> None:
        sfreq, count = setup.description.sfreq, len(setup.layout.columns)
        self.factors = np.ones(count)
        self.filter = Filter(setup.config.signal, sfreq, count, MAX_STEP)
        self.filter.process(np.empty((0, count)))  # compiles it
        self.health = Health(sfreq, count)
        self._overrun = self.health.room // 2
        self._names = setup.layout.names
        self._columns = np.array(setup.layout.columns)
        self._triggers = Triggers(setup.layout.triggers)

    @property
    def bad(self) -> dict[str, str]:
        """The fault of each bad electrode."""
        return {self._names[index]: fault for index, fault in sorted(self.health.bad.items())}

    def pieces(self, chunk: Chunk, may_overrun: Callable[[], bool] = bool) -> Iterator[Piece]:
        """The chunk, cut where health windows end. Give each to `judge` before taking the next.

        If `may_overrun` agrees, a short rest is not cut off, so that a live chunk stays one frame.
        """
        start = 0
        while start < len(chunk.times):
            end = start + self.health.room
            if 0 < len(chunk.times) - end < self._overrun and may_overrun():
                end = len(chunk.times)
            volts = chunk.data[start:end, self._columns] * self.factors
            eeg, kept = self.filter.process(volts)
            judged = len(range(self.health.room)[kept])
            yield Piece(volts, eeg, chunk.times[start:end][kept], max(0, len(eeg) - judged))
            start = end

    def judge(self, piece: Piece) -> bool:
        """Whether this piece changed the health of any channel."""
        room, judged = self.health.room, len(piece.eeg) - piece.overrun
        changed = self.health.push(piece.volts[:room], piece.eeg[:judged])
        if len(piece.volts) > room:
            self.health.push(piece.volts[room:], piece.eeg[judged:])
        return changed

    def markers(self, chunk: Chunk) -> list[Marker]:
        return self._triggers.markers(chunk)
