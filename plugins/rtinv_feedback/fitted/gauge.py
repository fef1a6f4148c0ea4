"""Take a protocol's readings with its design."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtinv_feedback.fitted.design import Design
from rtinv_feedback.meter import TINY, Meter, Targets
from rtinv_feedback.protocol import Protocol

_INHIBIT_WINDOW = 0.25  # s, at least
_USUAL = 10.0  # s
_LASTING = 1.5  # times its usual size, by which lasting noise swings


class Analytic:
    """The measure from the design's taps. It has the attributes and methods of a `Meter`."""

    def __init__(
        self, protocol: Protocol, taps: np.ndarray, signals: int, longest: int, size: int
    ) -> None:
        self._power = protocol.measure == "power"
        self._taps = taps
        self.size = size
        self.memory = len(taps) + size - 1
        self._kept = max(longest, self.memory)
        self._recent = np.zeros((signals, 2 * self._kept))
        self._end = self._kept

    def push(self, signals: np.ndarray) -> None:
        rows = signals[-self._kept :].T
        if self._end + rows.shape[1] > self._recent.shape[1]:
            self._recent[:, : self._kept] = self._recent[:, self._end - self._kept : self._end]
            self._end = self._kept
        self._recent[:, self._end : self._end + rows.shape[1]] = rows
        self._end += rows.shape[1]

    def through(self, taps: np.ndarray) -> complex:
        """The first signal's newest output."""
        return complex(self._recent[0, self._end - len(taps) : self._end] @ taps)

    def read(self) -> np.ndarray:
        recent = self._recent[:, self._end - self.memory : self._end]
        if self.size > 1:
            recent = sliding_window_view(recent, len(self._taps), axis=1)
        squares = (np.abs(recent @ self._taps) ** 2).sum(axis=0)
        return np.array([max(squares.mean() / 2 if self._power else np.sqrt(squares).mean(), TINY)])


class Gauge:
    """It reads unbroken samples of one operator. Readings, `size` and `memory` are a `Meter`'s."""

    def __init__(self, protocol: Protocol, design: Design, targets: Targets, sfreq: float) -> None:
        protocol = protocol.model_copy(update={"band": design.band})
        self._design = design
        self._on_modes: Meter | None = None
        self._on_signals: Meter | Analytic | None = None
        if design.rows is None:
            self._on_modes = Meter(protocol, targets, sfreq)
        else:
            self._on_signals = _own_meter(protocol, design, len(design.rows), sfreq)
            if protocol.inhibit:
                plain = {"measure": "power", "window": max(protocol.seconds, _INHIBIT_WINDOW)}
                self._on_modes = Meter(protocol.model_copy(update=plain), targets, sfreq)
        meters = [meter for meter in (self._on_modes, self._on_signals) if meter]
        self.size = max(meter.size for meter in meters)
        self.memory = max(meter.memory for meter in meters)

    def push(self, eeg: np.ndarray, modes: np.ndarray) -> None:
        if self._on_modes:
            self._on_modes.push(modes)
        if self._on_signals:
            self._on_signals.push(self._design.signals(eeg, modes))

    def read(self) -> np.ndarray:
        reading = self._on_modes.read() if self._on_modes else np.empty(1)
        if self._on_signals:
            reading[0] = self._on_signals.read()[0]
        return reading

    def through(self, taps: np.ndarray | None) -> complex:
        """The signed signal's newest output from some taps of the design."""
        assert isinstance(self._on_signals, Analytic)
        assert taps is not None
        return self._on_signals.through(taps)

    def sweep(self, eeg: np.ndarray, modes: np.ndarray, hop: int) -> list[np.ndarray]:
        """The reading after each whole hop of these samples, once the filters have settled."""
        readings = []
        for end in range(hop, len(eeg) + 1, hop):
            self.push(eeg[end - hop : end], modes[end - hop : end])
            if end >= self.memory:
                readings.append(self.read())
        return readings


class ArtifactGuard:
    """Tells when a reading of the uncleaned EEG owes much to what cleaning would remove."""

    def __init__(self, gauge: Gauge, protocol: Protocol, rate: float) -> None:
        self._gauge = gauge
        self._exponent = 0.5 if protocol.measure == "power" else 1.0
        self._longest, self._count = _USUAL * rate, 0
        self._usual = np.zeros(2)  # the amplitudes of the whole and of the removed

    def push(self, removed: np.ndarray) -> None:
        self._gauge.push(removed, removed[:, :0])

    def spoils(self, value: float) -> bool:
        now = np.array([value, self._gauge.read()[0]]) ** self._exponent
        self._count += 1
        self._usual += (now - self._usual) / min(self._count, self._longest)
        return bool(now[1] > self._usual[0] + _LASTING * self._usual[1])


def _own_meter(protocol: Protocol, design: Design, signals: int, sfreq: float) -> Meter | Analytic:
    if design.taps is None:
        alone = protocol.model_copy(update={"inhibit": ()})
        return Meter(alone, Targets([np.eye(signals)], []), sfreq)
    longest = 0 if design.hindsight is None else len(design.hindsight)
    return Analytic(
        protocol, design.taps, signals, longest, max(1, round(protocol.seconds * sfreq))
    )
