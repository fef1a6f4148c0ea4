"""LORETA (Pascual-Marqui et al. 1994): the smoothest current that explains the data."""

from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from rtinv.head.model import HeadModel
from rtinv.inverse.methods.minimum_norm import tikhonov
from rtinv.inverse.operator import Operator
from rtinv.inverse.problem import Problem, TikhonovOptions, decompose

_NEIGHBOURS = 6


class LoretaOptions(TikhonovOptions):
    smoothness: float = Field(default=0.01, gt=0, le=1)
    """The length over which currents are smooth, in metres."""


def loreta(method: str, problem: Problem, options: LoretaOptions) -> Operator:
    """The penalty is ‖B W J‖², for the Laplacian B and the depth weights W⁻²."""
    from scipy.sparse.linalg import splu

    penalty = laplacian(problem.head, options.smoothness)
    solver = splu(penalty)
    spread = np.sqrt(problem.depth_weights(options.depth))[:, None]
    fields = problem.fields()
    columns = fields.reshape(len(spread), -1)
    weighted = spread * solver.solve(solver.solve(spread * columns, trans="T"))
    prior = partial(_prior_variance, penalty, fields.shape[1] * spread[:, 0] ** 2)
    modes = decompose(fields, np.ascontiguousarray(weighted).reshape(fields.shape), prior)
    extra: dict[str, Any] = {"depth": options.depth, "smoothness": options.smoothness}
    return tikhonov(method, problem, modes, options.snr, **extra)


def _prior_variance(penalty: Any, weights: np.ndarray) -> np.ndarray:
    """The weights times the diagonal of (BᵀB)⁻¹, which takes one solve for each source."""
    from scipy.sparse.linalg import splu

    solver, n = splu(penalty.T.tocsc(), permc_spec="MMD_AT_PLUS_A"), len(weights)
    rows = (solver.solve(np.eye(n, min(32, n - first), -first)) for first in range(0, n, 32))
    return np.asarray(weights * np.concatenate([np.square(part).sum(axis=0) for part in rows]))


def laplacian(head: HeadModel, smoothness: float) -> Any:
    """Each source less the mean of its neighbours, plus a small diagonal, as a sparse matrix.

    On a closed surface the plain Laplacian is singular, and its inverse is ruled by a few
    brain-wide patterns. The diagonal makes sources correlate over about `smoothness` metres.
    """
    from scipy import sparse

    first, second = _edges(head)
    n = head.n_sources
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(n, n))
    links = (links + links.T > 0).astype(float)
    mean = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links
    lengths = np.linalg.norm(head.positions[first] - head.positions[second], axis=1)
    spacing = lengths.mean() if lengths.any() else smoothness
    # On a regular mesh, a point less its neighbours' mean is -spacing²/4 times the Laplacian.
    return (sparse.eye_array(n) * (1 + (spacing / (2 * smoothness)) ** 2) - mean).tocsc()


def _edges(head: HeadModel) -> tuple[np.ndarray, np.ndarray]:
    if head.triangles is not None:
        return head.triangles.ravel(), np.roll(head.triangles, 1, axis=1).ravel()
    from scipy.spatial import KDTree

    count = min(_NEIGHBOURS + 1, head.n_sources)
    nearest = KDTree(head.positions).query(head.positions, k=count)[1].ravel()
    own = np.repeat(np.arange(head.n_sources), count)
    return own[own != nearest], nearest[own != nearest]
