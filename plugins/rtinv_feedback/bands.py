"""A causal band-pass that keeps its state, with a real or an analytic output."""

from functools import lru_cache

import numpy as np
from scipy import signal

_RINGING = 1e-4  # the share of an impulse's energy that is still to come once it has settled


class BandPass:
    """Attributes
    ----------
    settling : int
        Samples after which the filter has forgotten what it was given.
    """

    def __init__(self, band: tuple[float, float], order: int, sfreq: float, analytic: bool) -> None:
        self._sections, self.settling = _design(band, order, sfreq, analytic)
        self._state: np.ndarray | None = None

    def __call__(self, data: np.ndarray) -> np.ndarray:
        if self._state is None:
            self._state = np.zeros((len(self._sections), 2, data.shape[1]), self._sections.dtype)
        out, self._state = signal.sosfilt(self._sections, data, axis=0, zi=self._state)
        return np.asarray(out)


@lru_cache(64)
def _design(
    band: tuple[float, float], order: int, sfreq: float, analytic: bool
) -> tuple[np.ndarray, int]:
    low, high = band
    sections = signal.butter(order, band, "bandpass", fs=sfreq, output="sos")
    if analytic:
        # A half-band low-pass, turned by a quarter of the rate, passes positive frequencies alone.
        margin = min(low, sfreq / 2 - high) / 3
        half = signal.iirdesign(
            sfreq / 4 - margin, sfreq / 4 + margin, 0.01, 70, fs=sfreq, output="sos"
        ) * np.tile([1, 1j, -1], 2)
        half[0, :3] *= 2
        sections = np.concatenate([sections, half])
    impulse = signal.unit_impulse(round(10 * order * sfreq / min(low, high - low)) + 64)
    energy = np.cumsum(np.abs(signal.sosfilt(sections, impulse)) ** 2)
    return sections, int(np.searchsorted(energy, (1 - _RINGING) * energy[-1])) + 1
