"""Find electrodes that are not measuring EEG, and notice when they recover."""

import numpy as np

from rtinv.base.compiled import compiled, part
from rtinv.signal.filters import MAX_VOLTS
from rtinv.signal.medians import median
from rtinv.signal.reference import Reference

WINDOW = 0.25  # s
RECOVERY = 8  # sound windows in a row
# For a noisy electrode that has come back once, and more often. Cleaning stands in for it anyway.
_RELAPSES = (60, 240)

_SOUND, _NOT_FINITE, _RAILED, _FLAT, _ROUGH, _LARGE = range(6)
_FAULTS = ("", "not finite", "railed", "flat", "noisy", "noisy")
# What a window adds to a channel's score, for each of those. At one, the channel is bad.
_WEIGHTS = np.array([-0.25, 1.0, 0.5, 0.5, 0.25, 0.125])
_WEIGHTS_WITH_CLEANING = np.array([-0.25, 1.0, 0.5, 0.5, 0.125, 0.125])  # it sees to a clench

_MISSING_SHARE = 0.25
_RAILED_SHARE = 0.4
_RAIL = 1e-3  # V; a constant beyond this is a rail
_NOISY = (4.5, 15e-6)  # times the median channel, V between samples
_HUGE = (8.0, 150e-6)  # times the median channel, V in the band
_SHARED = 0.7  # correlation with another electrode
_MAINS = (50.0, 60.0)  # Hz
_PULSE = (10.0, 150e-6)  # times the usual step between samples, V
_BEYOND_EEG = 500e-6  # V RMS; several loose electrodes pick up the same interference
_HAS_FAULT, _HAS_PULSE = 1, 2

# A window before and after the filters, the hum to excuse, and room for each channel's fault.
Work = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Health:
    """Judges back-to-back windows, so the verdicts do not depend on the chunking.

    Attributes
    ----------
    bad : dict
        The fault of each bad channel, by its index.
    silent : bool
        No channel had a signal in the last window. That is the device's fault, and says
        nothing about single electrodes.
    pulses : int
        The windows so far in which most channels leapt at once.
    """

    def __init__(self, sfreq: float, n_channels: int, cleaning: Reference | None = None) -> None:
        """With `cleaning`, mains hum is no fault, a channel of zeros may be the reference, and one
        that is noisy again and again stays out for longer."""
        self.reference = cleaning
        self.pulses = 0
        self.bad: dict[int, str] = {}
        self.silent = False
        self.length = max(16, round(WINDOW * sfreq))
        self._volts = np.zeros((self.length, n_channels))
        self._filtered = np.zeros_like(self._volts)
        self._hum = _sinusoids(_MAINS if cleaning else (), sfreq, self.length - 1)
        self.row = 0
        self._weights = _WEIGHTS_WITH_CLEANING if cleaning else _WEIGHTS
        self._score = np.zeros(n_channels)
        self._sound_for = np.zeros(n_channels, int)
        self._needs = np.zeros(n_channels, int)  # sound windows, for one that is bad
        self._times_noisy = np.zeros(n_channels, int)
        self._calm = True  # nothing is bad or under suspicion
        self._found = np.zeros(n_channels, np.intp)
        look(self.work)  # compiles it before the data comes

    @property
    def room(self) -> int:
        """The samples that end the window."""
        return self.length - self.row

    @property
    def work(self) -> Work:
        return self._volts, self._filtered, self._hum, self._found

    @property
    def needs_window(self) -> bool:
        """Whether `end_window` may look at the samples themselves."""
        return self.reference is not None and self.reference.may_be

    def push(self, volts: np.ndarray, filtered: np.ndarray) -> int | None:
        """Take samples before and after the filters.

        If the verdicts have changed, returns how many of the samples came before that.
        """
        start, changed = 0, None
        while start < len(volts):
            stop = min(start + self.room, len(volts))
            rows = slice(self.row, self.row + stop - start)
            self._volts[rows], self._filtered[rows] = volts[start:stop], filtered[start:stop]
            self.row, start = rows.stop % self.length, stop
            if not self.row and self.end_window(look(self.work)):
                changed = stop
        return changed

    def end_window(self, seen: int) -> bool:
        """With what `look` has returned. Says whether the verdicts have changed."""
        if seen & _HAS_PULSE:
            self.pulses += 1
        if self._calm and not seen & _HAS_FAULT and not self.needs_window:
            return False
        return self._judge(self._found)

    def _judge(self, found: np.ndarray) -> bool:
        if self.reference is not None and not found.all():
            channel = self.reference.find(self._volts, self._filtered, found == _SOUND)
            if channel is not None:
                found[channel] = _SOUND
        if self._calm and not found.any():
            return False
        before = self.bad, self.silent
        self.silent = bool(found.all())
        if not self.silent:
            self._score = np.clip(self._score + self._weights[found], 0, 1)
            self._sound_for = np.where(found == _SOUND, self._sound_for + 1, 0)
            waiting = self._sound_for < self._needs
            self.bad = {c: why for c, why in self.bad.items() if waiting[c]}
            for channel in np.flatnonzero(self._score >= 1).tolist():
                if channel not in self.bad:
                    self._leave_out(channel, _FAULTS[found[channel]])
        self._calm = not (self.bad or self.silent or self._score.any())
        return before != (self.bad, self.silent)

    def _leave_out(self, channel: int, fault: str) -> None:
        self.bad[channel], self._needs[channel] = fault, RECOVERY
        if fault == "noisy" and self.reference is not None:
            if before := self._times_noisy[channel]:
                self._needs[channel] = _RELAPSES[min(before, len(_RELAPSES)) - 1]
            self._times_noisy[channel] += 1


def _sinusoids(frequencies: tuple[float, ...], sfreq: float, length: int) -> np.ndarray:
    """Orthonormal rows that span them."""
    turns = np.outer([hz for hz in frequencies if hz < sfreq / 2], np.arange(length)) / sfreq
    waves = np.vstack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
    return np.ascontiguousarray(np.linalg.qr(waves.T)[0].T)


@compiled()
def look(work: Work) -> int:
    """Judge a full window."""
    volts, filtered, hum, found = work
    seen, new = _HAS_PULSE if has_pulse(volts) else 0, faults(volts, filtered, hum)
    for c in range(len(found)):
        found[c] = new[c]
        seen |= _HAS_FAULT if new[c] != _SOUND else 0
    return seen


@part()
def _project_out(waves: np.ndarray, data: np.ndarray) -> None:
    for wave in waves:
        share = np.zeros(data.shape[1])
        for t in range(len(data)):
            for c in range(len(share)):
                share[c] += wave[t] * data[t, c]
        for t in range(len(data)):
            for c in range(len(share)):
                data[t, c] -= wave[t] * share[c]


@compiled()
def faults(volts: np.ndarray, filtered: np.ndarray, hum: np.ndarray) -> np.ndarray:
    """Each channel's fault in one window, as a place in `_FAULTS`. `hum` is excused."""
    rows, count = volts.shape
    volts, missing = _filled(volts)
    low, high, extreme = _extremes(volts)
    span, found = np.empty(count), np.empty(count, np.intp)
    for c in range(count):
        span[c] = high[c] - low[c]
    least = 1e-4 * median(span, np.empty(count))
    alive, n_alive = np.empty(count, np.intp), 0
    for c in range(count):
        # A coarse converter also repeats its extremes, but only on a small signal.
        clipped = extreme[c] > _RAILED_SHARE * rows and span[c] > 100e-6
        if missing[c] > _MISSING_SHARE * rows:
            found[c] = _NOT_FINITE
        elif clipped or (span[c] <= least and abs(high[c]) > _RAIL):
            found[c] = _RAILED
        elif span[c] <= least:
            found[c] = _FLAT
        else:
            found[c], alive[n_alive] = _SOUND, c
            n_alive += 1
    if n_alive < 3:
        return found
    steps, levels = np.empty((rows - 1, n_alive)), np.empty((rows, n_alive))
    for t in range(rows):
        for k in range(n_alive):
            levels[t, k] = filtered[t, alive[k]]
            if t > 0:
                steps[t - 1, k] = volts[t, alive[k]] - volts[t - 1, alive[k]]
    _project_out(hum, steps)
    rough, large = _lone(steps, *_NOISY), _lone(levels, *_HUGE)
    for k in range(n_alive):
        if rough[k]:
            found[alive[k]] = _ROUGH
        elif large[k]:
            found[alive[k]] = _LARGE
    return found


@compiled()
def has_pulse(volts: np.ndarray) -> bool:
    """Whether a third of the channels leap in one step, as no source in the head makes them."""
    rows, count = volts.shape
    usual, leap = np.empty(rows - 1), 0.0
    for t in range(1, rows):
        total, large, leaping = 0.0, 0.0, 0
        for c in range(count):
            step = abs(volts[t, c] - volts[t - 1, c])
            total += step if step < MAX_VOLTS else 0.0
            if _PULSE[1] < step < MAX_VOLTS:
                large, leaping = large + step, leaping + 1
        usual[t - 1] = total / count
        if leaping > max(1, count / 3):
            leap = max(leap, large / leaping)
    return leap > 0 and leap > _PULSE[0] * median(usual, np.empty(rows))


@part()
def _filled(volts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With each channel's mean in place of what is not finite, and the counts of those."""
    rows, count = volts.shape
    total, missing = np.zeros(count), np.zeros(count)
    for t in range(rows):
        for c in range(count):
            if abs(volts[t, c]) < MAX_VOLTS:
                total[c] += volts[t, c]
            else:
                missing[c] += 1
    filled = np.empty((rows, count))
    for t in range(rows):
        for c in range(count):
            finite = abs(volts[t, c]) < MAX_VOLTS
            filled[t, c] = volts[t, c] if finite else total[c] / max(rows - missing[c], 1.0)
    return filled, missing


@part()
def _extremes(volts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each channel's lowest and highest value, and how many of its samples are at either."""
    rows, count = volts.shape
    low, high, extreme = volts[0].copy(), volts[0].copy(), np.zeros(count)
    for t in range(rows):
        for c in range(count):
            low[c], high[c] = min(low[c], volts[t, c]), max(high[c], volts[t, c])
    for t in range(rows):
        for c in range(count):
            if volts[t, c] == low[c] or volts[t, c] == high[c]:
                extreme[c] += 1
    return low, high, extreme


@part()
def _lone(data: np.ndarray, ratio: float, floor: float) -> np.ndarray:
    """Large, and shared with no other electrode. Activity in the head always reaches several.

    It overwrites `data`.
    """
    rows, count = data.shape
    size, scratch, lone = np.zeros(count), np.empty(count), np.zeros(count, np.bool_)
    if _largest_size(data) <= floor:
        return lone
    for t in range(rows):
        common = median(data[t], scratch)  # what the reference puts on all channels
        for c in range(count):
            data[t, c] -= common
            size[c] += data[t, c] ** 2
    for c in range(count):
        size[c] = np.sqrt(size[c] / rows)
    limit = max(floor, ratio * median(size, scratch))
    for c in range(count):
        if size[c] > limit:
            lone[c] = size[c] > _BEYOND_EEG or _most_shared(data, size, c) < _SHARED
    return lone


@part(fastmath={"reassoc"})
def _largest_size(data: np.ndarray) -> float:
    """A bound that takes no medians: one is within a standard deviation of the mean."""
    rows, count = data.shape
    squares = np.zeros(count)
    for t in range(rows):
        mean = 0.0
        for c in range(count):
            mean += data[t, c] * (1 / count)
        for c in range(count):
            squares[c] += (data[t, c] - mean) ** 2
    most = total = 0.0
    for c in range(count):
        most, total = max(most, squares[c]), total + squares[c]
    return float(np.sqrt(most / rows) + np.sqrt(total / count / rows))


@part()
def _most_shared(data: np.ndarray, size: np.ndarray, channel: int) -> float:
    """The channel's largest correlation with another."""
    rows, count = data.shape
    products, most = np.zeros(count), 0.0
    for t in range(rows):
        for c in range(count):
            products[c] += data[t, channel] * data[t, c]
    for c in range(count):
        if c != channel:
            most = max(most, abs(products[c]) / max(rows * size[channel] * size[c], 1e-60))
    return most
