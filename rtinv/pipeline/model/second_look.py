"""Check what was inferred from an input's first samples against those that follow."""

import numpy as np

from rtinv.base.callbacks import Warn
from rtinv.errors import InputError, listed
from rtinv.inputs import units
from rtinv.pipeline.model.plan import Plan

_WINDOW = 2.0  # s
_MOST_ROWS = 512  # of each window
_GUESSES = 30  # windows in which one guess may replace another; a declared unit may at any time


class SecondLook:
    """Looks once for counters among the electrodes, and at an assumed unit until it is sure.

    Attributes
    ----------
    room : int
        Samples until the window ends. A push may not have more.
    """

    def __init__(self, plan: Plan, warn: Warn) -> None:
        self._plan, self._warn = plan, warn
        self.room = self._length = max(8, round(_WINDOW * plan.description.sfreq))
        self._rows: list[np.ndarray] = []
        self._windows = 0
        self._suspected: str | None = None
        self.done = False

    def push(self, stored: np.ndarray, scaling: units.Scaling) -> str | None:
        """The right unit, once two windows in a row have shown that it is another."""
        if (wanted := _MOST_ROWS - (self._length - self.room)) > 0:
            self._rows.append(np.array(stored[:wanted]))
        self.room -= len(stored)
        if self.room:
            return None
        rows, self._rows, self.room = np.concatenate(self._rows), [], self._length
        if not self._windows:
            self._tell_of_counters(rows[:, self._plan.layout.columns])
        self._windows += 1
        declared = any(units.volts_per(channel.unit) for channel in self._plan.eeg_channels)
        assumed = scaling.doubtful and self._plan.config.input.unit is None
        self.done = not assumed or (not declared and self._windows >= _GUESSES)
        before, self._suspected = self._suspected, None if self.done else self._other(rows, scaling)
        return before if before == self._suspected else None

    def _other(self, rows: np.ndarray, scaling: units.Scaling) -> str | None:
        size = units.signal_size(rows[:, self._plan.layout.columns] * scaling.factors)
        try:
            now = self._plan.scaling(rows)
        except InputError:  # these samples fit no unit
            return None
        if not size or now.unit == scaling.unit:
            return None
        believable = units.BELIEVABLE[0] <= size <= units.BELIEVABLE[1]
        if now.doubtful and (believable or self._windows >= _GUESSES):
            return None
        return now.unit

    def _tell_of_counters(self, rows: np.ndarray) -> None:
        with np.errstate(invalid="ignore"):
            counts = np.mean(np.diff(rows.astype(float), axis=0) == 1, axis=0) > 0.8
        if names := [
            name for name, yes in zip(self._plan.layout.names, counts, strict=True) if yes
        ]:
            self._warn(
                f"{listed(names)} is a counter, not an electrode, so the other names may be out of "
                'step too. Name every channel with --channels, and put "-" for the counter.'
            )
