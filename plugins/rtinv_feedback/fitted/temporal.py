"""Causal filters whose output is a band's analytic signal, as it was a given time ago."""

import numpy as np
from scipy import fft, linalg

from rtinv_feedback.fitted.spectrum import Grid

_LENGTH = (0.5, 2.0)  # s beyond the delay: at least and at most
_FLOOR = 1e-5  # of the strongest power in the band is added as white noise
_STANDARD_PEAK = 4.0  # times the background


def standard_power(grid: Grid, band: tuple[float, float]) -> np.ndarray:
    """Before a baseline: 1/f with a rhythm in the band, behind the session's filter."""
    background = 1 / np.maximum(grid.frequencies, band[0] / 4)
    return np.asarray(
        np.abs(grid.session) ** 2 * background * (1 + _STANDARD_PEAK * grid.band_gain(band))
    )


def analytic_taps(
    grid: Grid, power: np.ndarray, band: tuple[float, float], delay: float
) -> np.ndarray:
    """The filter with the least squared error for a signal of this spectrum, oldest tap first.

    Its aim is the zero-phase band-pass of the EEG before the session's filter, `delay` seconds
    ago. A negative delay forecasts. For a white spectrum this is cFIR (Smetanin et al. 2020).
    """
    seconds = np.clip(max(2 / (band[1] - band[0]), 3 / band[0]), *_LENGTH) + max(delay, 0)
    count, gain = round(seconds * grid.sfreq), grid.band_gain(band)
    power = power / (power * gain).max() + _FLOOR
    undone = grid.session.conj() / (np.abs(grid.session) ** 2 + 1e-4)
    aim = 2 * gain * undone * np.exp(-2j * np.pi * grid.frequencies * delay)
    correlation, cross = fft.irfft(power)[:count], fft.ifft(power * aim, grid.size)[:count]
    return np.asarray(linalg.solve_toeplitz(correlation, cross)[::-1].copy())


def mean_frequency(grid: Grid, power: np.ndarray, band: tuple[float, float]) -> float:
    return float(np.average(grid.frequencies, weights=power * grid.band_gain(band) ** 2))
