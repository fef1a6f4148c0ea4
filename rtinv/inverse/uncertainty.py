"""What a Gaussian prior says about the data and about an estimate's error (Hughett 1995, ch. 6)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rtinv.inverse.problem import Modes

_ROUNDING = 1e-13  # of a source's prior variance


class Consistency(NamedTuple):
    """How well data fits the model: `tau2`, the residual `chi2` and the surprise `rho2`."""

    tau2: np.ndarray
    chi2: np.ndarray
    rho2: np.ndarray


class Expected(NamedTuple):
    """Means over data drawn from the model: the squared error η² in (A·m)², χ² and ρ²."""

    eta2: float
    chi2: float
    rho2: float


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """The model's data covariance `B = F A Fᵀ + Σ`, in the basis that makes it the identity.

    Attributes
    ----------
    whitener : array, (rank, channels)
        With `x = whitener @ b`, τ² is `Σ x²`. Reference, projectors and bad channels are included.
    noise_share : array, (rank,)
        The part of each x's variance that is noise. Without a cross-covariance, OCLIM's χ² is
        `Σ noise_share x²`, and its ρ² is the rest of τ².
    """

    whitener: np.ndarray
    noise_share: np.ndarray

    def consistency(self, eeg: np.ndarray) -> Consistency:
        squares = np.square(eeg @ self.whitener.T)
        return Consistency(
            squares.sum(axis=-1), squares @ self.noise_share, squares @ (1 - self.noise_share)
        )


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """An operator's statistics, and the way to its errors.

    Attributes
    ----------
    variance : callable
        Each source's mean squared error, summed over its components.
    scaled : bool
        Whether the errors mean anything in A·m, which takes a noise level or a stated prior.
    slow : bool
        Whether `variance` takes quadratic time in the number of sources.
    posterior : array, (rank,), or None
        Each mode's error variance, if the modes are the posterior mean of a single sample.
    norms : pair of arrays, or None
        The maps from x to the whitened residual and estimate, if χ² and ρ² do not add up to τ².
    """

    statistics: Statistics
    variance: Callable[[], np.ndarray]
    scaled: bool
    slow: bool
    posterior: np.ndarray | None
    norms: tuple[np.ndarray, np.ndarray] | None = None

    def consistency(self, eeg: np.ndarray) -> Consistency:
        if self.norms is None:
            return self.statistics.consistency(eeg)
        x = eeg @ self.statistics.whitener.T
        parts = (x, *(x @ norm.T for norm in self.norms))
        return Consistency(*(np.vecdot(part, part) for part in parts))

    def expected(self, standard_error: np.ndarray) -> Expected:
        share = self.statistics.noise_share
        chi2, rho2 = (n**2 for n in self.norms) if self.norms else (share, 1 - share)
        return Expected(float(np.sum(standard_error**2)), float(chi2.sum()), float(rho2.sum()))


def bayesian(
    whitener: np.ndarray,
    modes: Modes,
    regularisation: float,
    scaled: bool,
    posterior: np.ndarray | None = None,
) -> Uncertainty:
    """For the posterior mean, when each mode's prior variance is `1 / regularisation`.

    `posterior` is each mode's error variance, if not that of a single sample. Call this before
    the expansion is standardised.
    """
    power = modes.singular**2 + regularisation
    share = regularisation / power
    whitener = np.sqrt(share)[:, None] * (modes.rotation @ whitener)
    seen = weighted_squares(modes.expansion, np.ones(len(share)))
    left = weighted_squares(modes.expansion, 1 / power if posterior is None else posterior)
    return Uncertainty(
        Statistics(whitener, share),
        partial(_variance, modes.prior, modes.scale, seen, left, regularisation),
        scaled,
        callable(modes.prior),
        1 / power if posterior is None else None,
    )


def weighted_squares(expansion: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each source's variance, for independent modes with these variances."""
    return np.asarray(np.einsum("sor,sor,r->s", expansion, expansion, weights))


def _variance(
    prior: np.ndarray | Callable[[], np.ndarray],
    scale: float,
    seen: np.ndarray,
    left: np.ndarray,
    regularisation: float,
) -> np.ndarray:
    """What no mode sees keeps its prior variance. Apart, the rest survives any noise level."""
    total = scale * (prior() if callable(prior) else prior)
    unseen = np.where(total - seen > _ROUNDING * total, total - seen, 0)
    return np.asarray(unseen / regularisation + left)
