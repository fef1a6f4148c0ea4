"""Find electrodes that are not measuring EEG, and notice when they recover."""

import numpy as np

WINDOW = 0.25  # s
RECOVERY = 8  # clean windows in a row
# A fault's weight in one window. A channel is bad once its weights add up to one.
_WEIGHTS = {"not finite": 1.0, "railed": 0.5, "flat": 0.5, "noisy": 0.25, "huge": 0.125}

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
    """

    def __init__(self, sfreq: float, n_channels: int) -> None:
        self.bad: dict[int, str] = {}
        self.silent = False
        self._raw = np.empty((max(16, round(WINDOW * sfreq)), n_channels))
        self._filtered: list[np.ndarray] = []
        self._count = 0
        self._score = np.zeros(n_channels)
        self._clean = np.zeros(n_channels, int)

    @property
    def room(self) -> int:
        """The most samples that `push` takes next."""
        return len(self._raw) - self._count

    def push(self, raw: np.ndarray, filtered: np.ndarray) -> bool:
        """Take volts before and after the filters. Returns whether the verdicts changed."""
        self._raw[self._count : self._count + len(raw)] = raw
        self._filtered.append(filtered)
        self._count += len(raw)
        if self.room:
            return False
        before = dict(self.bad), self.silent
        self._judge(faults(self._raw, np.concatenate(self._filtered)))
        self._count, self._filtered = 0, []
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
