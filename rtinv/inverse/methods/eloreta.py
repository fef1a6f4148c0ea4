"""eLORETA (Pascual-Marqui 2007): a prior fitted until the current estimate localises exactly."""

import numpy as np
from pydantic import Field

from rtinv.inverse.methods.minimum_norm import tikhonov
from rtinv.inverse.operator import Operator
from rtinv.inverse.problem import Problem, TikhonovOptions, block_function, decompose, flat


class EloretaOptions(TikhonovOptions):
    """`depth` is accepted and has no effect, since the fit replaces it."""

    tolerance: float = Field(default=1e-6, gt=0)
    """The relative change of the weights at which the fit ends."""
    max_iterations: int = Field(default=20, ge=1, le=1000)
    """Of the fit."""


def eloreta(method: str, problem: Problem, options: EloretaOptions) -> Operator:
    fields = problem.fields()
    prior = np.tile(np.eye(fields.shape[1]), (len(fields), 1, 1))
    prior, gram = _normalised(prior, fields)
    for _ in range(options.max_iterations):
        precision = np.linalg.inv(gram + np.eye(problem.rank) / options.snr**2)
        blocks = (flat(fields) @ precision).reshape(fields.shape) @ fields.mT
        previous = prior
        prior, gram = _normalised(block_function(blocks, lambda v: v**-0.5), fields)
        if np.linalg.norm(prior - previous) < options.tolerance * np.linalg.norm(previous):
            break
    modes = decompose(fields, prior @ fields, np.einsum("sxx->s", prior))
    return tikhonov(method, problem, modes, options.snr)


def _normalised(prior: np.ndarray, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gram = flat(fields).T @ flat(prior @ fields)
    scale = len(gram) / np.trace(gram)
    return prior * scale, gram * scale
