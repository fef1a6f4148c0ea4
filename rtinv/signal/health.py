"""Find electrodes that are not measuring EEG, and notice when they recover."""

import numba
import numpy as np

WINDOW = 0.25  # s
RECOVERY = 8  # clean windows in a row
# A fault's weight in one window. A channel is bad once its weights add up to one.
_WEIGHTS = {"not finite": 1.0, "railed": 0.5, "flat": 0.5, "noisy": 0.25, "huge": 0.125}

_SCREENED = 32  # channels up to which a compiled look saves time
_MISSING_SHARE = 0.25
_RAILED_SHARE = 0.4
_RAIL = 1e-3  # V; a constant beyond this is a rail
_NOISY = (4.5, 15e-6)  # times the median channel, V between samples
_HUGE = (8.0, 150e-6)  # times the median channel, V in the band
_SHARED = 0.7  # correlation with another electrode
_BEYOND_EEG = 500e-6  # V RMS; several loose electrodes pick up the same interference


class Health:
    """Judges back-to-back windows, so the verdicts do not depend on the chunking.

    Attributes
    ----------
    bad : dict
        The fault of each bad channel, by its index.
    silent : bool
        No channel had a signal in the last window. That is the device's fault, and says
        nothing about single electrodes.
    raw, filtered : array, (samples, channels)
        Volts before and after the filters. Write from row `count` on: up to `room` rows, which
        end the window, and fewer than `overrun` more.
    """

    def __init__(self, sfreq: float, n_channels: int) -> None:
        self.bad: dict[int, str] = {}
        self.silent = False
        self._length = self.room = max(16, round(WINDOW * sfreq))
        self.overrun = self._length // 2
        self.raw = np.empty((self._length + self.overrun, n_channels))
        self.filtered = np.empty_like(self.raw)
        self.count = 0
        self._score = np.zeros(n_channels)
        self._clean = np.zeros(n_channels, int)
        self._calm = True  # nothing is bad or under suspicion
        self._screened = 3 <= n_channels <= _SCREENED
        if self._screened:
            _surely_sound(np.ones((2, n_channels)), np.ones((2, n_channels)))  # compiles it

    def advance(self, count: int) -> bool:
        """Take rows that were written from `count` on. Returns whether the verdicts changed."""
        self.count += count
        self.room -= count
        if self.room > 0:
            return False
        before, length = (dict(self.bad), self.silent), self._length
        window = self.raw[:length], self.filtered[:length]
        sound = self._screened and _surely_sound(*window)
        if not (sound and self._calm):
            self._judge({} if sound else faults(*window))
            self._calm = not (self.bad or self.silent or self._score.any())
        self.count, self.room = self.count - length, self.room + length
        for rows in (self.raw, self.filtered):
            rows[: self.count] = rows[length : length + self.count]
        return before != (self.bad, self.silent)

    def _judge(self, found: dict[int, str]) -> None:
        self.silent = len(found) == len(self._score)
        if self.silent:
            return
        weights = np.zeros(len(self._score))
        weights[list(found)] = [_WEIGHTS[fault] for fault in found.values()]
        self._score = np.clip(self._score + np.where(weights, weights, -0.25), 0, 1)
        self._clean = np.where(weights, 0, self._clean + 1)
        self.bad = {c: fault for c, fault in self.bad.items() if self._clean[c] < RECOVERY}
        for channel, fault in found.items():
            if self._score[channel] >= 1:
                self.bad.setdefault(channel, "noisy" if fault == "huge" else fault)


def faults(raw: np.ndarray, filtered: np.ndarray) -> dict[int, str]:
    """What is wrong with each channel in one window."""
    finite = np.abs(raw) < 1e30
    missing = ~finite.all(axis=0)
    if missing.any():
        level = np.where(finite, raw, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
        raw = np.where(finite, raw, level)
    low, high = raw.min(axis=0), raw.max(axis=0)
    still = high - low <= 1e-4 * _median(high - low)
    at_limit = ((raw == low) | (raw == high)).mean(axis=0) > _RAILED_SHARE
    # A coarse converter also repeats its extremes, but only on a small signal.
    railed = (at_limit & (high - low > 100e-6)) | (still & (np.abs(high) > _RAIL))
    tests = {
        "not finite": finite.mean(axis=0) < 1 - _MISSING_SHARE,
        "railed": railed,
        "flat": still,
    }
    alive = ~np.any(list(tests.values()), axis=0)
    if alive.sum() >= 3:
        tests["noisy"], tests["huge"] = np.zeros((2, len(alive)), bool)
        tests["noisy"][alive] = _lone(np.diff(raw[:, alive], axis=0), *_NOISY)
        tests["huge"][alive] = _lone(filtered[:, alive], *_HUGE)
    found: dict[int, str] = {}
    for fault, failed in tests.items():
        for channel in np.flatnonzero(failed):
            found.setdefault(int(channel), fault)
    return found


def _lone(data: np.ndarray, ratio: float, floor: float) -> np.ndarray:
    """Large, and shared with no other electrode. Activity in the head always reaches several."""
    own = data - _median(data)[:, None]  # without what the reference puts on all channels
    size = np.sqrt(np.einsum("tc,tc->c", own, own) / max(len(own), 1))
    large = size > max(floor, ratio * float(_median(size)))
    if large.any():
        own = own / np.maximum(np.linalg.norm(own, axis=0), 1e-30)
        shared = np.abs(own[:, large].T @ own)
        shared[np.arange(len(shared)), np.flatnonzero(large)] = 0
        large[large] = (shared.max(axis=1) < _SHARED) | (size[large] > _BEYOND_EEG)
    return np.asarray(large)


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis. For such short rows, sorting is several times faster than np.median."""
    ordered, count = np.sort(values), values.shape[-1]
    return np.asarray((ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2)


@numba.njit(cache=True)
def _surely_sound(raw: np.ndarray, filtered: np.ndarray) -> bool:
    """True only if `faults` would find none. For few channels it takes a twentieth of the time."""
    rows, count = raw.shape
    least, most = np.inf, 0.0
    for c in range(count):
        low, high, extreme = np.inf, -np.inf, 0
        for t in range(rows):
            if not abs(raw[t, c]) < 1e30:
                return False
            low, high = min(low, raw[t, c]), max(high, raw[t, c])
        for t in range(rows):
            extreme += raw[t, c] == low or raw[t, c] == high
        if extreme > _RAILED_SHARE * rows:
            return False
        least, most = min(least, high - low), max(most, high - low)
    row, scratch, size = np.empty(count), np.empty(count), np.empty(count)
    for first, (ratio, floor) in ((1, _NOISY), (0, _HUGE)):
        size[:] = 0
        for t in range(first, rows):
            for c in range(count):
                row[c] = raw[t, c] - raw[t - 1, c] if first else filtered[t, c]
            middle = _middle(row, scratch)
            for c in range(count):
                size[c] += (row[c] - middle) ** 2
        for c in range(count):
            size[c] = np.sqrt(size[c] / (rows - first))
        limit = 0.999 * max(floor, ratio * _middle(size, scratch))
        for c in range(count):
            if not size[c] < limit:
                return False
    return least > 1e-4 * most


@numba.njit(cache=True)
def _middle(values: np.ndarray, ordered: np.ndarray) -> float:
    count = len(values)
    for k in range(count):
        carried = values[k]
        for place in range(k):  # an insertion sort without branches
            ordered[place], carried = min(ordered[place], carried), max(ordered[place], carried)
        ordered[k] = carried
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2
