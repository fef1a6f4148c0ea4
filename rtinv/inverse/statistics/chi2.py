"""The generalised χ² distribution, from its characteristic function, with an error bound.

The inversion integral is summed by the trapezoidal rule with Euler's averaging (as by Abate and
Whitt), on a line beside the saddle point.

Let M be the moment generating function, s₀ its saddle point for x, and C = M(s₀)·exp(−s₀x) ≤ 1 the
Chernoff bound on the tail. The step is π/x on the line Re s = s₀ − ln(1 + 4/tolerance)/2x, which
makes the series alternate. The error has three parts:

- Aliasing is at most C · tolerance/4. The aliases are the tail at 3x, 5x, …, and Chernoff's bound
  makes them a geometric series.
- Truncation is as much. The last 48 partial sums are averaged binomially, Cauchy's estimate bounds
  the remainder, and the number of terms grows until that bound is met.
- Rounding has the other half. It is measured, not proved, and sets the least tolerance.

Hughett's FFT (1995, ch. 5) has an L₂ bound for more than four degrees of freedom. This bound holds
at each point, and for one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from rtinv.errors import InputError

MIN_TOLERANCE = 1e-10  # below this, rounding is no longer small beside the bound

_RADIUS = 24  # of Cauchy's estimate, in terms of the series
_ORDER = 2 * _RADIUS  # of Euler's averaging
_TAPER = special.bdtrc(np.arange(_ORDER), _ORDER, 0.5)
_LOG_EULER_GAIN = math.lgamma(_ORDER + 1) - _ORDER * math.log(2 * _RADIUS)
_LENGTHS = np.ceil(32 * 1.4 ** np.arange(40)).reshape(-1, 8)
_BLOCK_VALUES = 1 << 14


class _Point(NamedTuple):
    cdf: float
    sf: float
    slope: float  # of the cdf against log x


class GeneralizedChi2:
    """The law of `Σ weight · χ²(dof, noncentrality)`, with independent terms.

    Parameters
    ----------
    weights, dof, noncentrality : array
        They broadcast against each other. Weights and non-centralities are zero or more, and
        degrees of freedom are 0.5 or more.
    offset : float
        A constant added to the sum.
    tolerance : float
        The bound on the absolute error of `sf` and `cdf`, from 1e-10 to 0.01. In either tail the
        error shrinks with the probability, so very small probabilities keep their leading digits.
    """

    def __init__(
        self,
        weights: ArrayLike,
        dof: ArrayLike = 1,
        noncentrality: ArrayLike = 0,
        *,
        offset: float = 0.0,
        tolerance: float = 1e-9,
    ) -> None:
        try:
            given = (np.asarray(part, float) for part in (weights, dof, noncentrality))
            terms = np.stack(np.broadcast_arrays(*given)).reshape(3, -1)
        except (TypeError, ValueError):
            raise InputError(
                "weights, dof and noncentrality must be numbers, or arrays of one length."
            ) from None
        for name, least, values in zip(
            ("weights", "dof", "noncentrality"), (0, 0.5, 0), terms, strict=True
        ):
            if len(wrong := values[~(np.isfinite(values) & (values >= least))]):
                raise InputError(f"{name} must be finite and at least {least}, not {wrong[0]:g}.")
        if not terms[0].any():
            raise InputError("The sum has no spread. Give at least one weight above zero.")
        if not MIN_TOLERANCE <= tolerance <= 0.01:
            raise InputError(f"tolerance must be from {MIN_TOLERANCE} to 0.01, not {tolerance}.")
        if not math.isfinite(offset):
            raise InputError(f"offset must be finite, not {offset}.")
        terms = terms[:, terms[0] > 0]
        distinct, place = np.unique(terms[0], return_inverse=True)
        self.tolerance = float(tolerance)
        self._offset, self._scale = float(offset), float(distinct[-1])
        self._weights = distinct / self._scale
        self._dof, self._shift = np.bincount(place, terms[1]), np.bincount(place, terms[2])

    @classmethod
    def from_gaussian(
        cls, mean: ArrayLike, covariance: ArrayLike, *, tolerance: float = 1e-9
    ) -> "GeneralizedChi2":
        """The law of `‖x‖²` for a Gaussian vector (Hughett 1995, §5.2).

        `mean` is `(n,)` or one number. `covariance` is `(n, n)`, and may be singular.
        """
        matrix, centre = np.asarray(covariance, float), np.asarray(mean, float)
        size = len(matrix) if matrix.ndim else 0
        if not size or matrix.shape != (size, size) or centre.shape not in ((), (size,)):
            raise InputError(
                f"mean and covariance must be (n,) and (n, n), not {centre.shape} and "
                f"{matrix.shape}."
            )
        if not np.isfinite(matrix).all() or not np.isfinite(centre).all():
            raise InputError("mean or covariance holds NaN or infinity.")
        variances, axes = np.linalg.eigh(matrix)
        if max(np.abs(matrix - matrix.T).max(), -variances[0]) > 1e-6 * np.abs(matrix).max():
            raise InputError("covariance must be symmetric, with no negative variance.")
        squares = (np.broadcast_to(centre, size) @ axes) ** 2
        kept = variances > 4 * size * np.finfo(float).eps * variances[-1]
        shift, offset = squares[kept] / variances[kept], squares[~kept].sum()
        return cls(variances[kept], 1, shift, offset=offset, tolerance=tolerance)

    def __repr__(self) -> str:
        return f"<GeneralizedChi2 mean {self.mean:.6g}, variance {self.variance:.6g}>"

    @property
    def mean(self) -> float:
        return self._offset + self._scale * self._cumulant(1)

    @property
    def variance(self) -> float:
        return self._scale**2 * self._cumulant(2)

    def sf(self, x: ArrayLike) -> Any:
        """The probability of a value above `x`, in the shape of `x`."""
        return _each(lambda value: self._at((value - self._offset) / self._scale).sf, x)

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a value up to `x`, in the shape of `x`."""
        return _each(lambda value: self._at((value - self._offset) / self._scale).cdf, x)

    def isf(self, probability: ArrayLike) -> Any:
        """The value whose true `sf` is within `tolerance` of this probability."""
        values = np.asarray(probability, float)
        if len(wrong := values[(values < 0) | (values > 1)]):
            raise InputError(f"A probability must be from 0 to 1, not {wrong[0]:g}.")
        return self._offset + self._scale * _each(self._quantile, values)

    # From here on, x is less the offset and in units of the largest weight.

    def _cumulant(self, order: int) -> float:
        total = self._weights**order @ (self._dof + order * self._shift)
        return float(2 ** (order - 1) * math.factorial(order - 1) * total)

    def _quantile(self, probability: float) -> float:
        """Newton's method on the log of the smaller tail against log x, within a bracket."""
        if probability in (0, 1):
            return 0.0 if probability else math.inf
        mean, variance = self._cumulant(1), self._cumulant(2)
        x = max(special.gammainccinv(mean**2 / variance, probability) * variance / mean, 1e-90)
        upper = probability < 0.5
        wanted, low, high = probability if upper else 1 - probability, 0.0, math.inf
        for _ in range(200):
            point = self._at(x)
            tail = point.sf if upper else point.cdf
            if abs(tail - wanted) <= wanted * self.tolerance / 2:
                break
            low, high = (x, high) if (tail > wanted) == upper else (low, x)
            step = math.nan
            if tail > 0 and point.slope > 0:
                step = math.log(tail / wanted) * tail / point.slope * (1 if upper else -1)
            if abs(step) < 1e-14 or high < low * (1 + 1e-14):
                break
            x *= math.exp(min(step, 5))
            if not low < x < high:
                x = 2 * low if high == math.inf else (low + high) / 2
        return float(x)

    def _at(self, x: float) -> _Point:
        if x < 1e-100:
            return _Point(0, 1, 0)
        if x > 4 * self._cumulant(1) + 3000:  # Chernoff's bound at s = 1/4 underflows
            return _Point(1, 0, 0)
        # With σ = s·x, the moment generating function has the factors 1 - rate·σ.
        rates = 2 * self._weights / x
        saddle = self._saddle(x)
        upper = saddle > 0
        chernoff = float(self._log_mgf(rates, saddle, np.zeros(1))[0].real) - saddle
        if chernoff < -745:
            return _Point(float(upper), float(not upper), 0)
        line = saddle - math.log1p(4 / self.tolerance) / 2  # aliasing: tolerance / 4
        line = -1.0 if abs(line) < 1 else line  # clear of the pole at zero
        count = self._length(rates, line, chernoff + math.log(self.tolerance / 4))
        heights = np.pi * np.arange(count + _ORDER)
        terms = np.exp(self._log_mgf(rates, line, heights) - line - chernoff)
        terms[0] /= 2
        terms[1::2] *= -1
        terms[count:] *= _TAPER
        size = math.exp(chernoff)
        total, slope = size * (terms / (line + 1j * heights)).real.sum(), size * terms.real.sum()
        if not upper:
            cdf = min(max(-total, 0), 1)
            return _Point(cdf, 1 - cdf, slope)
        # The aliases below zero, where the sf is one, are a geometric series.
        aliases = 1 / math.expm1(2 * line) if line < 354 else 0.0
        sf = min(max(total - aliases, 0), 1)
        return _Point(1 - sf, sf, slope)

    def _saddle(self, x: float) -> float:
        """The σ of the best Chernoff bound. The error bound holds however roughly it is found."""

        def excess(log_gap: float) -> float:
            factors = 1 - self._weights + self._weights * math.exp(log_gap)
            return math.log(self._weights / factors @ (self._dof + self._shift / factors) / x)

        return -math.expm1(optimize.brentq(excess, -60, 300, xtol=1e-9)) * x / 2

    def _log_mgf(self, rates: np.ndarray, line: float, heights: np.ndarray) -> np.ndarray:
        """At `line + i·heights`; Hughett's (1995) §5.2.2 with a complex argument."""
        real = 1 - rates * line
        level = -np.log1p(-rates * line) @ self._dof / 2 + rates * line / real @ self._shift / 2
        out = np.empty(len(heights), complex)
        step = max(1, _BLOCK_VALUES // len(rates))
        for start in range(0, len(heights), step):
            tangent = np.outer(heights[start : start + step], rates / real)
            squared = tangent**2
            part = 0.5j * (np.arctan(tangent) @ self._dof) - np.log1p(squared) @ self._dof / 4
            if self._shift.any():
                part += (1j * tangent - squared) / (1 + squared) @ (self._shift / real / 2)
            out[start : start + step] = level + part
        return out

    def _length(self, rates: np.ndarray, line: float, log_allowed: float) -> int:
        """How many terms leave a remainder that is provably within the allowance."""
        for lengths in _LENGTHS:
            plain = self._log_remainder(rates, line, lengths)
            averaged = self._log_remainder(rates, line + np.pi * _RADIUS, lengths - _RADIUS)
            enough = np.minimum(plain, averaged + _LOG_EULER_GAIN) - line <= log_allowed
            if enough.any():
                return int(lengths[enough.argmax()])
        raise InputError(
            "This distribution is too narrow beside its mean to compute within the tolerance. "
            "Move the terms that are nearly constant into offset."
        )

    def _log_remainder(self, rates: np.ndarray, line: float, starts: np.ndarray) -> np.ndarray:
        """A bound on `Σ |M(σ) / σ|` over the terms from each start on, left of this line."""
        imaginary = np.outer(np.pi * starts, rates) ** 2
        squared = np.maximum(1 - rates * line, 0) ** 2 + imaginary
        modulus = (squared**-0.5 - 1) @ self._shift / 2 - np.log(squared) @ self._dof / 4
        decay = imaginary / squared @ self._dof / 2  # the power of height; it only grows
        return np.asarray(modulus + np.log((1 / starts + 1 / decay) / np.pi))


def _each(function: Callable[[float], float], values: ArrayLike) -> Any:
    array = np.asarray(values, float)
    results = [math.nan if math.isnan(v) else function(v) for v in array.ravel().tolist()]
    return np.array(results, float).reshape(array.shape)[()]
