"""Minimum-norm estimates, and their standardised forms dSPM and sLORETA."""

from dataclasses import replace
from typing import Any

from pydantic import Field

from rtinv.inverse import standardize
from rtinv.inverse.operator import Operator, instantaneous
from rtinv.inverse.problem import Modes, Problem, TikhonovOptions, decompose_diagonal
from rtinv.inverse.standardize import Standardize


class UnweightedOptions(TikhonovOptions):
    depth: float | None = Field(default=0.0, ge=0, le=5)


class SloretaOptions(TikhonovOptions):
    standardize: Standardize = "auto"


def tikhonov(method: str, problem: Problem, modes: Modes, snr: float, **extra: Any) -> Operator:
    """The regularised current estimate for any prior's modes."""
    return instantaneous(
        modes.gain(snr**-2),
        method=method,
        head=problem.head,
        projection=modes.rotation @ problem.whitener,
        expansion=modes.expansion,
        parameters={"snr": snr, **extra},
    )


def minimum_norm(method: str, problem: Problem, options: TikhonovOptions) -> Operator:
    return tikhonov(method, problem, _modes(problem, options), options.snr, depth=options.depth)


def dspm(method: str, problem: Problem, options: TikhonovOptions) -> Operator:
    """Dale et al. (2000): standardised by the noise alone."""
    modes = _modes(problem, options)
    noise = modes.gain(options.snr**-2) ** 2
    return replace(
        tikhonov(method, problem, modes, options.snr, depth=options.depth),
        expansion=standardize.standardized(modes.expansion, noise, "scalar"),
        unit=problem.standard_unit,
    )


def sloreta(method: str, problem: Problem, options: SloretaOptions) -> Operator:
    """Pascual-Marqui (2002): standardised by sources and noise."""
    modes = _modes(problem, options)
    how = standardize.resolve(options.standardize, problem.rank)
    variance = standardize.model_variance(modes, options.snr**-2)
    return replace(
        tikhonov(method, problem, modes, options.snr, depth=options.depth, standardize=how),
        expansion=standardize.standardized(modes.expansion, variance, how),
        unit=problem.standard_unit,
    )


def _modes(problem: Problem, options: TikhonovOptions) -> Modes:
    return decompose_diagonal(problem.fields, problem.depth_weights(options.depth))
