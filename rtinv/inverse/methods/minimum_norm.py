"""Minimum-norm estimates, and their standardised forms dSPM and sLORETA."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from rtinv.errors import InputError
from rtinv.inverse.methods import standardize
from rtinv.inverse.methods.standardize import Standardize
from rtinv.inverse.operator import Operator
from rtinv.inverse.problem import Modes, Problem, TikhonovOptions, decompose, decompose_diagonal
from rtinv.inverse.temporal import Gain
from rtinv.inverse.uncertainty import bayesian


class UnweightedOptions(TikhonovOptions):
    depth: float | None = Field(default=0.0, ge=0, le=5)
    """The exponent of depth weighting."""
    takes_prior: ClassVar[bool] = True


class SloretaOptions(TikhonovOptions):
    standardize: Standardize = "auto"
    """`block` uses each source's 3 × 3 block, and locates a noise-free dipole exactly. `scalar` is
    MNE-Python's form. `auto` is `block`, or `scalar` below six modes, where a block map is flat."""
    takes_prior: ClassVar[bool] = True


def tikhonov(
    method: str,
    problem: Problem,
    modes: Modes,
    snr: float,
    standard: tuple[np.ndarray, Standardize] | None = None,
    **extra: Any,
) -> Operator:
    """The regularised estimate for any prior's modes, standardised by these modes' variances."""
    uncertainty = bayesian(problem.whitener, modes, snr**-2, problem.noise_is_known)
    if standard:
        standardize.standardize(modes.expansion, *standard)
    return Operator(
        method=method,
        head=problem.head,
        projection=modes.rotation @ problem.whitener,
        expansion=modes.expansion,
        unit=problem.standard_unit if standard else "A·m",
        parameters={"snr": snr, **extra},
        temporal=Gain(modes.gain(snr**-2)),
        uncertainty=uncertainty,
    )


def minimum_norm(method: str, problem: Problem, options: TikhonovOptions) -> Operator:
    return tikhonov(method, problem, _modes(problem, options), options.snr, **_weighting(options))


def dspm(method: str, problem: Problem, options: TikhonovOptions) -> Operator:
    """Dale et al. (2000): standardised by the noise alone."""
    modes = _modes(problem, options)
    variance = modes.gain(options.snr**-2) ** 2
    return tikhonov(
        method, problem, modes, options.snr, (variance, "scalar"), **_weighting(options)
    )


def sloreta(method: str, problem: Problem, options: SloretaOptions) -> Operator:
    """Pascual-Marqui (2002): standardised by sources and noise."""
    modes = _modes(problem, options)
    how = standardize.resolve(options.standardize, problem.rank)
    variance = standardize.model_variance(modes, options.snr**-2)
    extra = {**_weighting(options), "standardize": how}
    return tikhonov(method, problem, modes, options.snr, (variance, how), **extra)


def _weighting(options: TikhonovOptions) -> dict[str, Any]:
    return {"depth": options.depth} if options.source_prior is None else {"source_prior": "given"}


def _modes(problem: Problem, options: TikhonovOptions) -> Modes:
    fields = problem.fields()
    if options.source_prior is None:
        return decompose_diagonal(fields, problem.depth_weights(options.depth))
    prior = _checked_prior(options.source_prior, *fields.shape[:2])
    if prior.ndim == 1:
        return decompose_diagonal(fields, prior)
    return decompose(fields, prior @ fields, np.einsum("sxx->s", prior))


def _checked_prior(given: Any, sources: int, axes: int) -> np.ndarray:
    try:
        prior = np.asarray(given, float)
    except (TypeError, ValueError):
        prior = np.empty(0)
    if prior.shape in ((sources,), (sources, axes, axes)) and np.isfinite(prior).all():
        variances = prior if prior.ndim == 1 else np.linalg.eigvalsh(prior)
        rounding = 1e-12 if prior.ndim > 1 else 0.0
        if variances.max() > 0 and variances.min() >= -rounding * variances.max():
            return prior
    raise InputError(
        f"source_prior must be variances of shape ({sources},) or covariances of shape "
        f"({sources}, {axes}, {axes}): finite, not negative and not all zero."
    )
