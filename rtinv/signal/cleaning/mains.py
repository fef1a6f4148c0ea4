"""Find mains hum in filtered EEG."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rtinv.signal.filters import FilterDesign
from rtinv.signal.sections import notch

_LINES = (50.0, 60.0)  # Hz
_BESIDE = 5.0  # Hz from a line, where the spectrum is compared
_BLOCK = 0.5  # s; short enough for a device whose rate is off by a percent or two
_PEAK = 8.0  # times the power beside the line, which muscle and gamma do not reach
_AUDIBLE = 2e-6  # V RMS after the session's filters; less changes no map
_SHARE = 0.25  # of the electrodes; hum on fewer is their own noise
_WIDTH = 4.0  # Hz of each notch, so that it settles in a quarter of a second
_PASSED = 0.003  # the least gain of the session's filters at which a line can matter


class Hum(NamedTuple):
    line: float  # Hz
    size: float  # V RMS at the median electrode, before any filter
    power: float  # V² over the electrodes, after the session's filters


class Mains:
    def __init__(self, design: FilterDesign) -> None:
        self._design = design
        self._lines = [line for line in _LINES if self._passes(line)]
        times = np.arange(int(_BLOCK * design.sfreq)) / design.sfreq
        window = np.hanning(len(times))
        frequencies = np.add.outer(self._lines, [0, -_BESIDE, _BESIDE]).ravel()
        turns = 2 * np.pi * np.outer(frequencies, times)
        self._basis = np.vstack([np.cos(turns), np.sin(turns)]) * window * 2**0.5 / window.sum()

    def find(self, seconds: list[np.ndarray], electrodes: np.ndarray) -> list[list[Hum]]:
        """The lines worth a notch in each second of `(samples, channels)`, the stronger first."""
        found: list[list[Hum]] = [[] for _ in seconds]
        if not self._lines or not len(electrodes):
            return found
        length, (count, width) = self._basis.shape[1], seconds[0].shape
        shape = count // length, length, width
        parts = np.array([self._basis @ eeg[: shape[0] * length].reshape(shape) for eeg in seconds])
        parts = parts[..., electrodes].reshape(len(seconds), 2 * shape[0], len(self._lines), 3, -1)
        on_line, *beside = np.moveaxis((parts**2).sum(axis=1) / shape[0], 2, 0)
        hums = (on_line > _AUDIBLE**2) & (on_line > _PEAK * sum(beside) / 2)
        for k, place in np.argwhere(hums.mean(axis=2) >= _SHARE):
            line, powers = self._lines[place], on_line[k, place]
            size = np.sqrt(np.median(powers)) / self._design.gain_at(line)
            found[k].append(Hum(line, float(size), float(powers.mean())))
            found[k].sort(key=lambda hum: -hum.power)
        return found

    def notches(self, lines: Iterable[float]) -> np.ndarray:
        """Sections for the lines, and for their next two harmonics where they get through."""
        harmonics = [line * multiple for line in lines for multiple in (1, 2, 3)]
        sfreq = self._design.sfreq
        sections = [notch(hz / sfreq, hz / _WIDTH) for hz in harmonics if self._passes(hz)]
        return np.vstack([np.empty((0, 6)), *sections])

    def _passes(self, hz: float) -> bool:
        return hz + 1 < self._design.sfreq / 2 and self._design.gain_at(hz) > _PASSED
