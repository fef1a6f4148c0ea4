"""A baseline's spectrum, and the rhythm that stands out of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

import rtinv

_SEGMENT = 4.0  # s
_SMOOTHING = 0.4  # Hz, the deviation of a Gaussian
_CHANCE = 3.7  # over the root of the seconds: by how much noise alone may exceed its own trend
_PASSED = 1e-3  # the least power gain of the session's filter that can be undone


class Rhythm(NamedTuple):
    frequency: float  # Hz
    height: float  # times the background
    needed: float  # the height that chance does not reach

    @property
    def stands_out(self) -> bool:
        return self.height >= self.needed


class Grid:
    """The frequencies on which filters are designed, and the session's gain at each."""

    def __init__(self, context: rtinv.Context) -> None:
        self.sfreq = context.sfreq
        self.size = 2 * fft.next_fast_len(round(2 * _SEGMENT * context.sfreq))
        self.frequencies = fft.rfftfreq(self.size, 1 / context.sfreq)
        self.session = context.response(self.frequencies)

    def band_gain(self, band: tuple[float, float]) -> np.ndarray:
        """That of a Butterworth band-pass of order 4, run forwards and backwards."""
        low, high = np.tan(np.pi * np.array(band) / self.sfreq)
        at = np.tan(np.pi * self.frequencies / self.sfreq).clip(1e-9, 1e9)
        return np.asarray(1 / (1 + ((at**2 - low * high) / (at * (high - low))) ** 8))

    def power(self, stretches: Sequence[np.ndarray]) -> np.ndarray:
        """Welch's estimate, smoothed and summed over the columns, on an arbitrary scale."""
        total = np.zeros(len(self.frequencies))
        for stretch in stretches:
            length = min(len(stretch), round(_SEGMENT * self.sfreq))
            for start in np.linspace(0, len(stretch) - length, 4 * len(stretch) // length - 3):
                segment = stretch[int(start) :][:length] * np.hanning(length)[:, None]
                total += (np.abs(fft.rfft(segment, self.size, axis=0)) ** 2).sum(axis=1)
        return np.asarray(ndimage.gaussian_filter1d(total, _SMOOTHING / self.frequencies[1]))

    def band_covariance(
        self, stretches: Sequence[np.ndarray], band: tuple[float, float]
    ) -> np.ndarray:
        """Between the columns, on an arbitrary scale."""
        total = np.zeros((stretches[0].shape[1],) * 2)
        for stretch in stretches:
            at = fft.rfftfreq(len(stretch), 1 / self.sfreq)
            gain = np.interp(at, self.frequencies, self.band_gain(band))
            rows = (fft.rfft(stretch, axis=0) * gain[:, None])[gain > 0.01]
            total += (rows.conj().T @ rows).real / len(stretch)
        return total

    def rhythm(self, stretches: Sequence[np.ndarray], band: tuple[float, float]) -> Rhythm:
        """The band's highest point over a power law that is fitted to the spectrum around it."""
        low, high = band
        gain, at = np.abs(self.session) ** 2, self.frequencies
        used = (
            (at >= low / 3) & (at <= min(max(40, 2 * high), 0.45 * self.sfreq)) & (gain > _PASSED)
        )
        logs = np.log(self.power(stretches)[used] / gain[used] + 1e-300)
        at, background = at[used], np.ones(used.sum(), bool)
        for _ in range(4):  # peaks are left out of the fit, and each octave counts alike
            line = np.polyfit(np.log(at[background]), logs[background], 1, w=at[background] ** -0.5)
            excess = logs - np.polyval(line, np.log(at))
            background = excess <= np.quantile(excess, 0.75)
        peak = np.where((at >= low) & (at <= high), excess, -np.inf).argmax()
        seconds = sum(map(len, stretches)) / self.sfreq
        return Rhythm(float(at[peak]), float(np.exp(excess[peak])), 1 + _CHANCE / np.sqrt(seconds))
