"""OCLIM (Hughett 1995): the linear estimate with the least mean squared error."""

from typing import Any

import numpy as np

from rtinv.inverse.minimum_norm import _checked_prior
from rtinv.inverse.operator import Operator
from rtinv.inverse.problem import Modes, Problem, TikhonovOptions, flat
from rtinv.inverse.statistics import bayesian
from rtinv.inverse.temporal import Gain


class OclimOptions(TikhonovOptions):
    source_cov: Any = None


def oclim(method: str, problem: Problem, options: OclimOptions) -> Operator:
    fields = problem.fields()
    if options.source_cov is None:
        variances = problem.depth_weights(options.depth)
        power = variances @ np.einsum("sor,sor->s", fields, fields)
        variances = variances * options.snr**2 * problem.rank / power
    else:
        variances = _checked_prior(options.source_cov, *fields.shape[:2])
    spread = np.sqrt(variances)[:, None, None]
    weighted = flat(fields * spread)
    right, found, rotation = np.linalg.svd(weighted, full_matrices=len(weighted) < problem.rank)
    missing = problem.rank - len(found)
    expansion = np.pad(right, ((0, 0), (0, missing))).reshape(fields.shape) * spread
    modes = Modes(rotation, np.pad(found, (0, missing)), expansion, variances * fields.shape[1], 1)
    return Operator(
        method=method,
        head=problem.head,
        projection=rotation @ problem.whitener,
        expansion=expansion,
        _temporal=Gain(modes.gain(1)),
        _uncertainty=bayesian(problem, modes, 1, scaled=True),
    )
