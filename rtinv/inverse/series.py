"""Whole time series under priors `S ⊗ A` and `N ⊗ Σ` (Hughett 1995, ch. 10).

The operator's modes diagonalise A and Σ together. A second basis does the same for S and N,
and then every pair of a temporal and a spatial mode is a scalar problem.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtinv.errors import InputError
from rtinv.inverse.operator import Operator
from rtinv.inverse.priors import numbers

__all__ = ["Series", "separable", "stationary"]

MAX_SEPARABLE = 2048  # samples: the temporal basis takes cubic time


class Series(NamedTuple):
    """An estimate from all the samples together.

    Attributes
    ----------
    sources : array, (samples, sources)
        A·m; magnitudes if the orientation is free.
    standard_error : array, (samples, sources)
    tau2 : float
        Under the priors it is χ² distributed, with `dof` degrees of freedom.
    dof : int
    """

    sources: np.ndarray
    standard_error: np.ndarray
    tau2: float
    dof: int


def separable(
    operator: Operator, eeg: ArrayLike, source_time: ArrayLike, noise_time: ArrayLike = 1.0
) -> Series:
    """The exact estimate for any temporal covariances (eqs. 231 to 233).

    Parameters
    ----------
    operator : Operator
        Gives the spatial covariances A and Σ.
    eeg : array, (samples, channels)
    source_time, noise_time : array
        S and N, each `(samples, samples)` or an autocovariance from lag 0, zero after its end.
    """
    from scipy import linalg

    space = _Space(operator, eeg)
    n = len(space.x)
    if n > MAX_SEPARABLE:
        raise InputError(
            f"There are {n} samples, and the limit is {MAX_SEPARABLE}. Use `stationary`."
        )
    source, noise = _matrix(source_time, n, "source_time"), _matrix(noise_time, n, "noise_time")
    try:
        ratio, basis = linalg.eigh(source, noise)
    except linalg.LinAlgError:
        raise InputError("noise_time is not positive definite. Add to its diagonal.") from None
    if ratio[0] < -1e-8 * abs(ratio[-1]):
        raise InputError("source_time has negative variances, so it is not a covariance.")
    ratio = np.maximum(ratio, 0)[:, None]
    variance = space.variance(ratio, np.ones(1))
    back = noise @ basis
    return space.series(
        back @ (ratio / variance * (basis.T @ space.modes)),
        source.diagonal()[:, None],
        back**2 @ (ratio / variance),
        np.sum((basis.T @ space.x) ** 2 / variance),
    )


def stationary(
    operator: Operator, eeg: ArrayLike, source_spectrum: ArrayLike, noise_spectrum: ArrayLike = 1.0
) -> Series:
    """The estimate by FFT, which takes the recording to be periodic (eqs. 238 to 240).

    Parameters
    ----------
    operator : Operator
        Gives the spatial covariances A and Σ.
    eeg : array, (samples, channels)
    source_spectrum, noise_spectrum : array, (samples // 2 + 1,), or float
        Power at `numpy.fft.rfftfreq(samples)`. White with unit variance is 1 throughout.
    """
    space = _Space(operator, eeg)
    n = len(space.x)
    source = _spectrum(source_spectrum, n, "source_spectrum")
    noise = _spectrum(noise_spectrum, n, "noise_spectrum")
    if not noise.all():
        raise InputError("noise_spectrum is zero at some frequency. Give it a floor.")
    variance = space.variance(source, noise)

    def filtered(response: np.ndarray, signal: np.ndarray) -> np.ndarray:
        return np.fft.irfft(response * np.fft.rfft(signal, axis=0), n, axis=0)

    return space.series(
        filtered(source / variance, space.modes),
        np.fft.irfft(source, n, axis=0)[:1],
        np.fft.irfft(source * noise / variance, n, axis=0)[:1],
        np.sum(space.x * filtered(1 / variance, space.x)),
    )


class _Space:
    """The data in the operator's modes, sample by sample."""

    def __init__(self, operator: Operator, eeg: ArrayLike) -> None:
        model = operator.uncertainty
        if model is None or model.posterior is None or operator.unit != "A·m":
            raise InputError(
                "A temporal prior needs oclim (without cross_cov, constraints or monte_carlo), "
                f"mne, wmne, loreta or eloreta. It cannot use this {operator.method} operator."
            )
        data = numbers(eeg, "EEG")
        self.modes = operator.modes(data)
        if not len(data):
            raise InputError("A time series takes at least one sample.")
        self.x = data @ model.statistics.whitener.T
        self._operator = operator
        self._share = model.statistics.noise_share
        self._posterior = model.posterior

    def variance(self, source: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Of x, in temporal modes with these powers."""
        return np.asarray(source * (1 - self._share) + noise * self._share)

    def series(self, modes: np.ndarray, prior: np.ndarray, left: np.ndarray, tau2: float) -> Series:
        """`prior` and each mode's error variance `left` are relative to a single sample's."""
        operator = self._operator
        by_mode = np.square(operator.expansion).sum(axis=1) * self._posterior
        unseen = np.maximum(operator.standard_error**2 - by_mode.sum(axis=1), 0)
        error = np.sqrt(prior * unseen + left @ by_mode.T)
        sources = operator.expand(modes)
        return Series(sources, np.broadcast_to(error, sources.shape), float(tau2), modes.size)


def _matrix(given: ArrayLike, n: int, name: str) -> np.ndarray:
    from scipy.linalg import toeplitz

    array = np.atleast_1d(numbers(given, name))
    if array.ndim == 1 and array.size:
        return np.asarray(toeplitz(np.pad(array, (0, n))[:n]))
    if array.shape != (n, n) or np.abs(array - array.T).max() > 1e-5 * np.abs(array).max():
        raise InputError(f"{name} must be an autocovariance, or a symmetric ({n}, {n}) matrix.")
    return array


def _spectrum(given: ArrayLike, n: int, name: str) -> np.ndarray:
    array, size = numbers(given, name), n // 2 + 1
    if array.shape not in ((), (size,)) or array.min() < 0:
        raise InputError(f"For {n} samples, {name} must be 1 or {size} powers, none negative.")
    return np.broadcast_to(array, (size,))[:, None]
