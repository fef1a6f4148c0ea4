"""Reduce a stream of any rate to what a screen can show."""

import math
from collections import deque

import numpy as np

from rtinv.transport.wire import Header

WINDOW = 0.4  # s of modes in each picture
TRACE_RATE = 260  # the most points a second in a trace
_MAX_HELD = 2.0  # s of EEG between two takes


class Activity:
    """The RMS of each source and region over the last moment, from one model's modes."""

    def __init__(self, info: Header, expansion: np.ndarray) -> None:
        self.model = info["model"]
        self._expansion = expansion
        self._n_sources = info["n_sources"]
        self._regions = np.array(info["region_index"], int) + 1  # 0 collects those of no region
        self._n_regions = len(info["regions"])
        self._size = max(1, round(WINDOW * info["sfreq"]))
        self._parts: deque[np.ndarray] = deque()
        self._count = 0
        self._time: float | None = None

    def push(self, header: Header, modes: np.ndarray) -> None:
        if header["gap"]:
            self._parts.clear()
            self._count = 0
        self._parts.append(modes)
        self._count += len(modes)
        while self._count - len(self._parts[0]) >= self._size:
            self._count -= len(self._parts.popleft())
        self._time = header["time"] + len(modes) / header["sfreq"]

    def take(self) -> tuple[float, np.ndarray] | None:
        """When the window ends, and its modes; None if nothing has come since the last take."""
        time, self._time = self._time, None
        return None if time is None else (time, np.concatenate(self._parts)[-self._size :])

    def rms(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each source, and for each region."""
        # The triangle has the same scatter as the samples, in no more rows than there are modes.
        root = np.asarray(np.linalg.qr(np.nan_to_num(modes) / np.sqrt(len(modes)), "r"))
        parts = (self._expansion @ root.T.astype(np.float32)).reshape(self._n_sources, -1)
        power = np.einsum("sk,sk->s", parts, parts, dtype=float)
        totals = np.bincount(self._regions, power, self._n_regions + 1)[1:]
        members = np.bincount(self._regions, minlength=self._n_regions + 1)[1:]
        return np.sqrt(power), np.sqrt(totals / np.maximum(members, 1))


class Traces:
    """Joins chunks of EEG, and thins a fast stream to its extremes, so that no spike is lost."""

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._start = self._sfreq = 0.0
        self._next = -1
        self._count = 0

    def push(self, header: Header, eeg: np.ndarray) -> None:
        follows = header["sample"] == self._next and header["sfreq"] == self._sfreq
        same = bool(self._parts) and self._parts[0].shape[1] == eeg.shape[1]
        if not (follows and same) or self._count > _MAX_HELD * self._sfreq:
            self._parts, self._count, self._sfreq = [], 0, header["sfreq"]
        self._start = header["time"] - self._count / self._sfreq
        self._parts.append(eeg)
        self._count += len(eeg)
        self._next = header["sample"] + len(eeg)

    def take(self) -> tuple[Header, np.ndarray] | None:
        group = 1 if self._sfreq <= TRACE_RATE else math.ceil(2 * self._sfreq / TRACE_RATE)
        if not (used := self._count - self._count % group):
            return None
        rows, rest = np.split(np.concatenate(self._parts), [used])
        if group > 1:
            groups = rows.reshape(-1, group, rows.shape[1])
            ends = np.sort([groups.argmin(axis=1), groups.argmax(axis=1)], axis=0).swapaxes(0, 1)
            rows = np.take_along_axis(groups, ends, axis=1).reshape(-1, rows.shape[1])
        seconds = used / self._sfreq
        header = {"time": self._start, "step": seconds / len(rows), "columns": rows.shape[1]}
        header["origin"] = self._start - (self._next - self._count) / self._sfreq
        self._parts, self._count, self._start = [rest], len(rest), self._start + seconds
        return header, rows
