"""The LCMV beamformer (Van Veen et al. 1997), with MNE-Python's options."""

from typing import Any, Literal

import numpy as np
from pydantic import Field

from rtinv.errors import InputError
from rtinv.inverse.operator import Operator
from rtinv.inverse.problem import Options, Problem, batches, block_function
from rtinv.inverse.temporal import Gain
from rtinv.inverse.whitening import covariance_matrix

_MIN_FREE_RANK = 4  # with three modes, a free dipole's constraint leaves nothing to minimise


class LcmvOptions(Options):
    data_cov: Any = None
    """The data's covariance. The engine takes the calibration's, or that of the first 10 s."""
    # MNE-Python's 0.05 suits an exact head. With any other, the filter cancels its own source.
    reg: float = Field(default=1.0, ge=0)
    """MNE-Python's 0.05 suits an exact head model. With a template, the filter then cancels its own
    source."""
    weight_norm: Literal["unit-noise-gain-invariant", "unit-noise-gain", "none"] | None = (
        "unit-noise-gain-invariant"
    )
    """As in MNE-Python."""
    pick_ori: Literal["max-power"] | None = None
    """As in MNE-Python."""


def lcmv(method: str, problem: Problem, options: LcmvOptions) -> Operator:
    if options.data_cov is None:
        raise InputError("lcmv needs data_cov, the covariance of the activity to be imaged.")
    if problem.head.orientation == "free" and problem.rank < _MIN_FREE_RANK:
        raise InputError(
            f"lcmv with free orientation needs {_MIN_FREE_RANK} independent channels, and there "
            f'are {problem.rank}. Use orientation "fixed", or another method.'
        )
    data_cov = covariance_matrix(options.data_cov, problem.head.channels, "data_cov")
    power, axes = np.linalg.eigh(problem.whitener @ data_cov @ problem.whitener.T)
    power = power + options.reg * power.sum() / problem.good.sum()
    if power[0] <= 1e-12 * power[-1]:
        raise InputError("data_cov is singular. Give more data, or raise reg.")
    normalised = options.weight_norm not in (None, "none")
    filters = []
    for part in batches(problem.head.n_sources):
        fields = problem.fields(part) @ axes
        if options.pick_ori and fields.shape[1] == 3:
            normals = problem.head.normals
            outward = np.array([0, 0, 1.0]) if normals is None else normals[part]
            fields = _strongest(fields, power, normalised, outward)[:, None] @ fields
        filters.append(_filters(fields, power, options.weight_norm))
    return Operator(
        method=method,
        head=problem.head,
        projection=axes.T @ problem.whitener,
        expansion=np.concatenate(filters),
        unit=problem.standard_unit if normalised else "A·m",
        parameters=options.model_dump(include={"reg", "weight_norm", "pick_ori"}),
        temporal=Gain(np.ones(problem.rank)),
    )


def _filters(fields: np.ndarray, power: np.ndarray, weight_norm: str | None) -> np.ndarray:
    weighted = fields / power
    if weight_norm == "unit-noise-gain-invariant":
        return np.asarray(block_function(weighted @ weighted.mT, lambda v: v**-0.5) @ weighted)
    filters = block_function(weighted @ fields.mT, np.reciprocal) @ weighted
    if weight_norm == "unit-noise-gain":
        filters /= np.maximum(np.linalg.norm(filters, axis=2, keepdims=True), 1e-300)
    return np.asarray(filters)


def _strongest(
    fields: np.ndarray, power: np.ndarray, normalised: bool, outward: np.ndarray
) -> np.ndarray:
    """The orientation with the most output power (Sekihara and Nagarajan 2008, ch. 4)."""
    weighted = fields / power
    gain = weighted @ fields.mT
    above, below = (gain, weighted @ weighted.mT) if normalised else (np.eye(3), gain)
    root = block_function(below, lambda v: v**-0.5)
    direction = (root @ np.linalg.eigh(root @ above @ root)[1][..., -1:])[..., 0]
    length = np.copysign(np.linalg.norm(direction, axis=1), np.vecdot(direction, outward))
    return np.asarray(direction / np.where(length, length, 1)[:, None])
