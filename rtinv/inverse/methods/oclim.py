"""OCLIM, the linear estimate with the least mean squared error, and the three pseudoinverses
that Hughett (1995, ch. 4) compares it with."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from rtinv.errors import InputError
from rtinv.inverse.methods.gaussian import Gaussian, GaussianOptions, svd
from rtinv.inverse.operator import Operator
from rtinv.inverse.priors import numbers
from rtinv.inverse.problem import Problem, flat
from rtinv.inverse.temporal import Gain
from rtinv.inverse.uncertainty import Uncertainty, bayesian

MAX_CONSTRAINTS = 1024
_NULL = 1e-14  # of the largest singular value: below it lies only rounding

Weighting = Callable[[np.ndarray, np.ndarray], np.ndarray]


class OclimOptions(GaussianOptions):
    constraints: Any = None
    """C, `(k, components)` with k up to 1,024. The estimate is projected so that C q̂ = 0. The
    prior stays as given, so the errors include what the projection removes."""


class MnlsOptions(GaussianOptions):
    threshold: float = Field(default=1e-10, ge=_NULL, lt=1)
    """The smallest singular value to keep, relative to the largest."""


def oclim(method: str, problem: Problem, options: OclimOptions) -> Operator:
    """Eq. 73, and eq. 117 under constraints."""
    model = Gaussian(problem, options)
    modes = model.modes
    expansion = modes.expansion
    if options.constraints is not None:
        expansion = _constrained(expansion, numbers(options.constraints, "constraints"))
    plain = options.constraints is None and options.cross_cov is None
    return _operator(
        method, problem, options, model, modes.rotation, modes.gain(1), expansion, plain
    )


def owpim(method: str, problem: Problem, options: GaussianOptions) -> Operator:
    """Eq. 66: each of the pseudoinverse's terms has the weight that gives the least error."""
    return _pseudoinverse(method, problem, options, lambda best, _: best)


def otpim(method: str, problem: Problem, options: GaussianOptions) -> Operator:
    """Eq. 68. The error is a parabola in each weight, so rounding gives the best truncation."""
    return _pseudoinverse(method, problem, options, lambda best, _: best > 0.5)


def mnls(method: str, problem: Problem, options: MnlsOptions) -> Operator:
    """Eq. 59. The priors give its errors, and leave the estimate as it is."""
    return _pseudoinverse(method, problem, options, lambda _, size: size > options.threshold)


def _pseudoinverse(
    method: str, problem: Problem, options: GaussianOptions, weighting: Weighting
) -> Operator:
    """`weighting` maps each term's best weight and relative singular value to its weight."""
    model = Gaussian(problem, options)
    basis, triangle = np.linalg.qr(model.whitener.T)
    leadfield = problem.head.leadfield.reshape(len(basis), -1)
    right, singular, rotation = svd(leadfield.T @ basis, problem.rank)
    if not singular[0]:
        raise InputError("The reference and projectors leave nothing of the lead field.")
    rotation = np.linalg.solve(triangle, rotation.T).T  # now from whitened data
    terms = rotation @ model.mixing
    best = singular * np.vecdot(right.T @ model.best, terms) / np.vecdot(terms, terms)
    size = singular / singular[0]
    gain = weighting(best, size) / np.where(size > _NULL, singular, np.inf)
    expansion = right.reshape(model.modes.expansion.shape)
    return _operator(method, problem, options, model, rotation, gain, expansion, plain=False)


def _constrained(expansion: np.ndarray, constraints: np.ndarray) -> np.ndarray:
    """The expansion, projected onto the null space of the constraints."""
    columns = flat(expansion)
    rows = np.atleast_2d(constraints)
    if rows.shape[1:] not in (columns.shape[:1], expansion.shape[:2]):
        raise InputError(f"constraints must have shape (k, {len(columns)}), not {rows.shape}.")
    if len(rows) > MAX_CONSTRAINTS:
        raise InputError(f"There are {len(rows)} constraints, and the limit is {MAX_CONSTRAINTS}.")
    rows = rows.reshape(len(rows), len(columns))
    rows = rows[rows.any(axis=1)]
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    _, strength, axes = np.linalg.svd(unit, full_matrices=False)
    axes = axes[strength > 1e-10]
    return np.asarray(columns - axes.T @ (axes @ columns)).reshape(expansion.shape)


def _operator(
    method: str,
    problem: Problem,
    options: GaussianOptions,
    model: Gaussian,
    rotation: np.ndarray,
    gain: np.ndarray,
    expansion: np.ndarray,
    plain: bool,
) -> Operator:
    """`plain` is OCLIM with no constraint and no cross-covariance, where τ² = χ² + ρ²."""
    uncertainty = bayesian(model.whitener, model.modes, 1.0, scaled=True)
    to_modes = gain[:, None] * rotation
    if not plain:
        uncertainty = _judged(uncertainty, model, flat(expansion) @ (to_modes @ model.mixing))
    if options.monte_carlo:
        draws = (options.monte_carlo, options.seed)
        variance = partial(model.simulated_variance, to_modes, expansion, *draws)
        uncertainty = replace(uncertainty, variance=variance, posterior=None)
    extra = options.model_dump(include={"threshold", "monte_carlo"}, exclude_none=True)
    return Operator(
        method=method,
        head=problem.head,
        projection=to_modes @ model.whitener,  # with the gain, so that it counts in `model`
        expansion=expansion,
        parameters=model.parameters | extra,
        temporal=Gain(np.ones(problem.rank)),
        uncertainty=uncertainty,
    )


def _judged(optimum: Uncertainty, model: Gaussian, kernel: np.ndarray) -> Uncertainty:
    """For the estimate `kernel @ x`, by eqs. 182 and 194.

    OCLIM's error is independent of the data, so any other estimate's error variance is
    OCLIM's plus the variance of the difference between the two.
    """
    excess = np.square(kernel - model.best).reshape(len(model.modes.expansion), -1).sum(axis=1)
    residual = model.mixing - model.fields.T @ kernel
    surprise = np.asarray(np.linalg.qr(model.prior.whiten(kernel), mode="r"))
    return replace(
        optimum,
        variance=partial(np.add, optimum.variance(), excess),
        posterior=None,
        norms=(residual, surprise),
    )
