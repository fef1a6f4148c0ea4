"""Minimum-norm estimates, and their standardised forms dSPM and sLORETA."""

from typing import Any

from pydantic import Field

from rtinv.inverse import standardize
from rtinv.inverse.operator import Operator
from rtinv.inverse.problem import Modes, Problem, TikhonovOptions, decompose_diagonal
from rtinv.inverse.standardize import Standardize
from rtinv.inverse.temporal import Gain


class UnweightedOptions(TikhonovOptions):
    depth: float | None = Field(default=0.0, ge=0, le=5)


class SloretaOptions(TikhonovOptions):
    standardize: Standardize = "auto"


def tikhonov(
    method: str, problem: Problem, modes: Modes, snr: float, unit: str = "A·m", **extra: Any
) -> Operator:
    """The regularised estimate for any prior's modes."""
    return Operator(
        method=method,
        head=problem.head,
        projection=modes.rotation @ problem.whitener,
        expansion=modes.expansion,
        unit=unit,
        parameters={"snr": snr, **extra},
        _temporal=Gain(modes.gain(snr**-2)),
    )


def minimum_norm(method: str, problem: Problem, options: TikhonovOptions) -> Operator:
    return tikhonov(method, problem, _modes(problem, options), options.snr, depth=options.depth)


def dspm(method: str, problem: Problem, options: TikhonovOptions) -> Operator:
    """Dale et al. (2000): standardised by the noise alone."""
    modes = _modes(problem, options)
    standardize.standardize(modes.expansion, modes.gain(options.snr**-2) ** 2, "scalar")
    return tikhonov(method, problem, modes, options.snr, problem.standard_unit, depth=options.depth)


def sloreta(method: str, problem: Problem, options: SloretaOptions) -> Operator:
    """Pascual-Marqui (2002): standardised by sources and noise."""
    modes = _modes(problem, options)
    how = standardize.resolve(options.standardize, problem.rank)
    variance = standardize.model_variance(modes, options.snr**-2)
    standardize.standardize(modes.expansion, variance, how)
    extra = {"depth": options.depth, "standardize": how}
    return tikhonov(method, problem, modes, options.snr, problem.standard_unit, **extra)


def _modes(problem: Problem, options: TikhonovOptions) -> Modes:
    return decompose_diagonal(problem.fields(), problem.depth_weights(options.depth))
