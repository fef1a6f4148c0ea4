"""Random dipole sampling (Della Cioppa et al. 2024): invert on a few drawn sources."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from rtinv.errors import InputError
from rtinv.inverse.methods import standardize
from rtinv.inverse.methods.standardize import Standardize
from rtinv.inverse.operator import Operator, checked_eeg, mean_square
from rtinv.inverse.problem import Modes, Problem, TikhonovOptions, decompose_diagonal, flat
from rtinv.inverse.temporal import Gain

MAX_DRAWN = 500_000


class SamplingOptions(TikhonovOptions):
    c: int | None = Field(default=None, ge=1)
    """Sources in each draw; 500 by default."""
    n_draws: int = Field(default=10, ge=1, le=1000)
    """The number of draws."""
    seed: int = Field(default=0, ge=0)
    """Of the draws."""
    replace: bool = True
    """Whether to draw with replacement."""


class SampledSloretaOptions(SamplingOptions):
    standardize: Standardize = "auto"
    """As for `sloreta`."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledOperator(Operator):
    """The map holds each drawn source once, averaged over the draws that hold it.

    Attributes
    ----------
    draws : list of arrays
        The head model's source indices in each draw, without duplicates.
    """

    draws: list[np.ndarray]
    _kernels: list[np.ndarray]
    _options: SamplingOptions

    @property
    def sources(self) -> np.ndarray:
        return np.unique(np.concatenate(self.draws))

    def peak(self, covariance: np.ndarray, power: np.ndarray | None = None) -> np.ndarray:
        """The mean of the draws' peaks."""
        peaks = [
            draw[mean_square(kernel, covariance).argmax()]
            for draw, kernel in zip(self.draws, self._kernels, strict=True)
        ]
        return np.asarray(self.head.positions[peaks].mean(axis=0))

    def error_bound(self, eeg: ArrayLike) -> np.ndarray:
        """How far the map can be from the full one: `(samples, the head model's sources)`.

        Theorems 3.3 and 3.6 for a prior that each draw scales by γ ≈ n/c. With the full
        system G = MᵀM + R⁻¹ and μ the minimum of R⁻¹, a drawn source errs by at most
        max(γ, |1 - γ|) κ(G) ‖Mᵀb‖ / μ, and one that no draw holds by ‖Mᵀb‖ / μ.
        """
        options = self._options
        problem = Problem(self.head, options)
        weights = problem.depth_weights(options.depth)
        fields = problem.fields()
        power = weights * np.einsum("sor,sor->s", fields, fields)
        prior = weights * problem.rank / power.sum() * options.snr**2
        gram = flat(fields).T @ flat(fields)
        condition = (np.linalg.eigvalsh(gram)[-1] + 1 / prior.min()) * prior.max()
        gammas = np.array([power.sum() / power[draw].sum() for draw in self.draws])
        factors = np.maximum(gammas, abs(1 - gammas)) * condition
        smallest = 1.0
        if how := self.parameters.get("standardize"):
            factors = factors + 2 * gammas
            subsets: list[Any] = [slice(None), *self.draws]
            smallest = min(
                _smallest_deviation(decompose_diagonal(problem.fields(s), weights[s]), options, how)
                for s in subsets
            )
        scale = np.ones(self.head.n_sources)
        scale[self.sources] = factors.max()
        whitened = checked_eeg(eeg, self.channels) @ problem.whitener.T
        correlation = np.sqrt(np.vecdot(whitened @ gram, whitened))
        return np.outer(correlation, scale * prior.max() / smallest)


def sampled(method: str, problem: Problem, options: SamplingOptions) -> Operator:
    draws = _draw(problem.head.n_sources, options)
    weights = problem.depth_weights(options.depth)
    parameters = options.model_dump(include={"snr", "depth", "c", "n_draws", "seed", "replace"})
    how = None
    if isinstance(options, SampledSloretaOptions):
        how = parameters["standardize"] = standardize.resolve(options.standardize, problem.rank)
    sources = np.unique(np.concatenate(draws))
    total = np.zeros_like(problem.fields(sources))
    kernels = []
    for draw in draws:
        # Normalising each draw's prior keeps the meaning of snr, whatever c is.
        modes = decompose_diagonal(problem.fields(draw), weights[draw])
        if how:
            variance = standardize.model_variance(modes, options.snr**-2)
            standardize.standardize(modes.expansion, variance, how)
        kernels.append((modes.expansion * modes.gain(options.snr**-2)) @ modes.rotation)
        total[np.searchsorted(sources, draw)] += kernels[-1]
    total /= np.bincount(np.concatenate(draws))[sources, None, None]
    return SampledOperator(
        method=method,
        head=problem.head,
        projection=problem.whitener,
        expansion=total,
        unit=problem.standard_unit if how else "A·m",
        parameters=parameters | {"c": _draw_size(problem.head.n_sources, options)},
        draws=draws,
        temporal=Gain(np.ones(problem.rank)),
        _kernels=kernels,
        _options=options,
    )


def _draw_size(n_sources: int, options: SamplingOptions) -> int:
    return options.c or min(500, n_sources)


def _draw(n_sources: int, options: SamplingOptions) -> list[np.ndarray]:
    c = _draw_size(n_sources, options)
    if c > n_sources:
        raise InputError(f"c is {c}, but the head model has only {n_sources} sources. Lower c.")
    if c * options.n_draws > MAX_DRAWN:
        raise InputError(f"c × n_draws is {c * options.n_draws}, and the limit is {MAX_DRAWN}.")
    rng = np.random.default_rng(options.seed)
    # A source drawn twice would make eq. 2.21 singular, so duplicates merge.
    return [np.unique(rng.choice(n_sources, c, options.replace)) for _ in range(options.n_draws)]


def _smallest_deviation(modes: Modes, options: SamplingOptions, how: Standardize) -> float:
    variance = standardize.model_variance(modes, options.snr**-2)
    values = np.linalg.eigvalsh(standardize.source_variance(modes.expansion, variance, how))
    return float(np.sqrt(values[values > 1e-12 * values[:, -1:]].min()))
