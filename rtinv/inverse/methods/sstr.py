"""SSTR (Cazacu): minimise ‖Φ − LJ‖² + λs‖J‖² + λt‖DJᵀ‖², for time differences D."""

import math
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from rtinv.errors import InputError
from rtinv.inverse.methods import selection, standardize
from rtinv.inverse.methods.smoother import Smoother
from rtinv.inverse.methods.standardize import Standardize
from rtinv.inverse.operator import Operator
from rtinv.inverse.problem import Problem, TikhonovOptions, decompose_diagonal
from rtinv.inverse.uncertainty import bayesian

DEFAULT_CUTOFF = 30.0  # Hz
DEFAULT_RATIO = 6.0  # λt / λs when the rate is unknown
MAX_LAG = 4096
_TRUNCATION = 0.01  # the default lag keeps all but this much of the slowest mode's response


class SstrOptions(TikhonovOptions):
    lambda_s: float | None = Field(default=None, gt=0)
    """The spatial weight, used as given."""
    lambda_t: float | None = Field(default=None, ge=0)
    """The temporal weight, used as given."""
    cutoff: float | None = Field(default=None, gt=0)
    """Hz at which the weakest modes' amplitude halves, in place of `lambda_t`; 30 by default."""
    lag: int | None = Field(default=None, ge=0, le=MAX_LAG)
    """Samples by which a stream answers late. The default is enough for 99% of the slowest mode's
    response, up to 0.25 s."""
    lag_ms: float | None = Field(default=None, ge=0)
    """The same in milliseconds."""
    standardize: bool | Standardize = False
    """`true` standardises as sLORETA does."""
    select: selection.Criterion | None = None
    """Choose both weights from `data`. `risk` does best in the study."""
    sfreq: float | None = Field(default=None, gt=0)
    """It is needed for Hz and ms. The engine supplies it."""
    band: tuple[float, float] | None = None
    """The band that `data` was filtered to. The engine supplies it."""
    data: Any = None
    """EEG for `select`. The engine takes the calibration, or the first 10 s."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for first, second in (("lambda_t", "cutoff"), ("lag", "lag_ms")):
            if getattr(self, first) is not None and getattr(self, second) is not None:
                raise ValueError(f"give {first} or {second}, not both")
        if self.select and self.lambda_s and (self.lambda_t is not None or self.cutoff):
            raise ValueError("select has nothing to choose when both λs and λt are given")
        return self


def sstr(method: str, problem: Problem, options: SstrOptions) -> Operator:
    weights = problem.depth_weights(options.depth)
    # The prior is not rescaled, so that λs and λt are in the units of the lead field.
    modes = decompose_diagonal(problem.fields(), weights, normalise=False)
    projection = modes.rotation @ problem.whitener
    lambda_s, lambda_t = _lambdas(options, projection, modes.singular)
    # Far from a recording's ends, a precision a + λt DᵀD gives the variance 1 / √(a (a + 4 λt)).
    precision = modes.singular**2 + lambda_s
    posterior = (precision * (precision + 4 * lambda_t)) ** -0.5
    marginal = math.sqrt(lambda_s * (lambda_s + 4 * lambda_t))
    uncertainty = bayesian(problem.whitener, modes, marginal, problem.noise_is_known, posterior)
    unit = "A·m"
    parameters: dict[str, Any] = {"lambda_s": lambda_s, "lambda_t": lambda_t}
    if options.standardize:
        # Slow signals meet no temporal penalty, so their map is exactly sLORETA's.
        asked = "auto" if options.standardize is True else options.standardize
        how = parameters["standardize"] = standardize.resolve(asked, problem.rank)
        variance = standardize.model_variance(modes, lambda_s)
        standardize.standardize(modes.expansion, variance, how)
        unit = problem.standard_unit
    lag = _lag(options, lambda_t / lambda_s)
    return Operator(
        method=method,
        head=problem.head,
        projection=projection,
        expansion=modes.expansion,
        unit=unit,
        parameters=parameters | {"lag": lag, "depth": options.depth},
        temporal=Smoother(modes.singular, lambda_s, lambda_t, lag),
        uncertainty=uncertainty,
    )


def _lambdas(
    options: SstrOptions, projection: np.ndarray, singular: np.ndarray
) -> tuple[float, float]:
    ratio = None if options.cutoff is None else _ratio(options.cutoff, _sfreq(options, "cutoff"))
    if options.select:
        data = np.asarray(options.data, float)
        if data.shape[1:] != projection.shape[1:]:
            raise InputError(
                f'select="{options.select}" needs data, as (samples, {projection.shape[1]}).'
            )
        low, high = np.divide(options.band, _sfreq(options, "band")) if options.band else (0, 0.5)
        spectrum = selection.Spectrum(data @ projection.T, singular, (low, high))
        return selection.choose(spectrum, options.select, options.lambda_s, options.lambda_t, ratio)
    lambda_s = options.lambda_s or float(np.mean(singular**2)) / options.snr**2
    if options.lambda_t is not None:
        return lambda_s, options.lambda_t
    if ratio is None:
        sfreq = options.sfreq
        ratio = _ratio(min(DEFAULT_CUTOFF, sfreq / 4), sfreq) if sfreq else DEFAULT_RATIO
    return lambda_s, lambda_s * ratio


def _ratio(cutoff: float, sfreq: float) -> float:
    """λt / λs at which the weakest modes' amplitude halves at `cutoff`; eq. 4.28 made exact."""
    if cutoff > sfreq / 2:
        raise InputError(f"A cutoff of {cutoff:g} Hz is above half the rate of {sfreq:g} Hz.")
    return 1 / (2 * math.sin(math.pi * cutoff / sfreq)) ** 2


def _lag(options: SstrOptions, ratio: float) -> int:
    if options.lag is not None:
        return options.lag
    if options.lag_ms is not None:
        lag = round(options.lag_ms / 1000 * _sfreq(options, "lag_ms"))
        if lag > MAX_LAG:
            raise InputError(f"lag_ms gives {lag} samples, and the limit is {MAX_LAG}.")
        return lag
    if ratio == 0:
        return 0
    decay = 2 * math.asinh(0.5 / math.sqrt(ratio))  # for each sample
    longest = round(options.sfreq / 4) if options.sfreq else MAX_LAG
    return min(math.ceil(-math.log(_TRUNCATION) / decay), longest, MAX_LAG)


def _sfreq(options: SstrOptions, needed_by: str) -> float:
    if options.sfreq is None:
        raise InputError(f"{needed_by} needs the sampling rate. Give sfreq too.")
    return options.sfreq
