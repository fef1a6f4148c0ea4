"""The sensor side of the pipeline: electrodes in volts, filters, health and triggers."""

from collections.abc import Callable, Iterator

import numpy as np

from rtinv.engine.setup import Setup
from rtinv.inputs.stream import Chunk
from rtinv.inputs.triggers import Triggers
from rtinv.signal.filters import Filter
from rtinv.signal.health import Health

MAX_STEP = 0.02  # V between two samples; more is an electrode hitting or leaving a rail


class Intake:
    """Set `factors`, from stored values to volts, before the first chunk."""

    def __init__(self, setup: Setup) -> None:
        sfreq, count = setup.description.sfreq, len(setup.layout.columns)
        self.factors = np.ones(count)
        self.filter = Filter(setup.config.signal, sfreq, count, MAX_STEP)
        self.health = Health(sfreq, count)
        self._names = setup.layout.names
        self._columns = np.array(setup.layout.columns, np.intp)
        self.triggers = Triggers(setup.layout.triggers) if setup.layout.triggers else None

    @property
    def bad(self) -> dict[str, str]:
        """The fault of each bad electrode."""
        return {self._names[index]: fault for index, fault in sorted(self.health.bad.items())}

    def pieces(self, chunk: Chunk, may_overrun: Callable[[], bool] = bool) -> Iterator[Chunk]:
        """The chunk, cut where health windows end. Filter and judge each before taking the next.

        If `may_overrun` agrees, a short rest is not cut off, so that a live chunk stays one frame.
        """
        start, health = 0, self.health
        while start < len(chunk.times):
            end = start + health.room
            if 0 < len(chunk.times) - end < health.overrun and may_overrun():
                end = len(chunk.times)
            yield chunk.rows(start, end)
            start = end

    def filtered(self, piece: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Filtered and decimated volts, and their times. Then call `health.advance`."""
        health = self.health
        eeg, kept = self.filter.process_into(
            piece.data, self._columns, self.factors, health.raw, health.filtered, health.count
        )
        return eeg, piece.times[kept]

    def volts(self, piece: Chunk) -> np.ndarray:
        return np.asarray(piece.data[:, self._columns] * self.factors)
