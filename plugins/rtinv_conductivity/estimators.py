"""The conductivity estimators of Koulouri and Rimpiläinen, on whitened fields and data."""

from collections.abc import Callable

import numpy as np

from rtinv_conductivity.family import Family
from rtinv_conductivity.statistics import Prior

_ITERATIONS = 50
_TOLERANCE = 1e-4
_RAYLEIGH_MEAN, _RAYLEIGH_SQUARE = np.sqrt(np.pi / 2), 2.0  # for a mode of 1
_GP_SCALE = 0.001  # S/m, s_f of eq. 31


class Location:
    """The solution of eq. 23 at one position, and what the estimators make of it.

    Parameters
    ----------
    fields : array, (knots, rank, orientations)
    noise : float
        The variance of each dimension of `data`.
    amplitude : float
        The mode of the Rayleigh distribution of dipole strengths, in A·m.
    """

    def __init__(
        self,
        family: Family,
        fields: np.ndarray,
        data: np.ndarray,
        *,
        assumed: float,
        prior: Prior,
        noise: float,
        amplitude: float,
    ) -> None:
        self._family, self._fields, self._data, self._prior = family, fields, data, prior
        standard = np.tensordot(family.weights(assumed), fields, 1)
        moment = np.linalg.lstsq(standard, data)[0]
        sampled = np.tensordot(family.weights(prior.sigmas), fields, 1)
        errors = (sampled - standard) @ (moment / np.linalg.norm(moment))  # eq. 28, per A·m
        # Eq. 29, with the average over strengths in closed form.
        mean = _RAYLEIGH_MEAN * amplitude * (prior.weights @ errors)
        second = _RAYLEIGH_SQUARE * amplitude**2 * (errors.T * prior.weights) @ errors
        variances, axes = np.linalg.eigh(second - np.outer(mean, mean))
        variances, self._axis = np.maximum(variances, 0), axes[:, -1]
        # With less noise, ε'' could stand in for the dipole itself, and α would keep its prior.
        noise = max(noise, variances[-3])
        root = axes.T / np.sqrt(np.append(variances[:-1], 0) + noise)[:, None]
        penalty = np.append(np.zeros(len(moment)), variances[-1] ** -0.5)
        system = np.vstack([root @ np.column_stack([standard, self._axis]), penalty])
        norms = np.linalg.norm(system, axis=0)
        solution = np.linalg.lstsq(system / norms, np.append(root @ (data - mean), 0))[0] / norms
        self.moment, self.alpha = solution[:-1], float(solution[-1])
        self._offset = float(self._axis @ mean)  # k of eq. 30
        self._inputs = errors @ self._axis
        self._mean = float(prior.weights @ prior.sigmas)
        cross = prior.weights @ ((prior.sigmas - self._mean) * self._inputs)
        self._slope = float(_RAYLEIGH_MEAN * amplitude * cross / variances[-1])
        self._standard = standard

    def conditional_gaussian(self) -> float:
        """Eq. 35."""
        return _clip(self._family, self._mean + self._slope * self.alpha)

    def iterated(self) -> float:
        """§4.2.2: from eq. 35, relinearise until the model's error along w₁ is the one found."""
        along = self._fields @ self.moment @ self._axis
        wanted = self._standard @ self.moment @ self._axis + self.alpha + self._offset
        sigma = self.conditional_gaussian()
        for _ in range(_ITERATIONS):
            value, slope = (self._family.weights(sigma, order) @ along for order in (0, 1))
            step = np.clip((wanted - value) / slope, -0.5, 0.5)
            before, sigma = sigma, _clip(self._family, sigma * np.exp(step))
            if abs(sigma / before - 1) < _TOLERANCE:
                break
        return sigma

    def gaussian_process(self) -> float:
        """Eqs. 30, 31 and 36. Half of the samples fit the mean, and half train the process."""
        spread = np.ptp(self._inputs)
        inputs, sigmas = self._inputs / spread, self._prior.sigmas
        query = (self.alpha + self._offset) / np.linalg.norm(self.moment) / spread
        mean = np.polynomial.Polynomial.fit(inputs[::2], sigmas[::2], 2)
        known, rest = inputs[1::2], sigmas[1::2] - mean(inputs[1::2])

        def kernel(points: np.ndarray) -> np.ndarray:
            return np.asarray(_GP_SCALE**2 * np.exp(-((2 * (points[..., None] - known)) ** 2)))

        gram = kernel(known) + (_GP_SCALE / 100) ** 2 * np.eye(len(known))
        return _clip(self._family, mean(query) + kernel(query) @ np.linalg.solve(gram, rest))


def alternate(
    family: Family, data: np.ndarray, sigma: float, locate: Callable[[float], np.ndarray]
) -> float:
    """Eq. 37. `locate` gives the fields `(knots, rank, orientations)` of a σ's best dipole."""
    for _ in range(_ITERATIONS):
        fields = locate(sigma)
        field, slope = (np.tensordot(family.weights(sigma, order), fields, 1) for order in (0, 1))
        moment = np.linalg.lstsq(field, data)[0]
        change = slope @ moment
        step = change @ (data - field @ moment) / (change @ change)
        before, sigma = sigma, _clip(family, sigma * (1 + step))
        if abs(sigma / before - 1) < _TOLERANCE:
            break
    return sigma


def _clip(family: Family, sigma: float) -> float:
    return float(np.clip(sigma, family.knots[0], family.knots[-1]))
