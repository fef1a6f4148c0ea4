"""The noise of single samples, from the epochs' baselines."""

from typing import NamedTuple

import numpy as np

_FLOOR = 1e-4  # of the mean variance


class Noise(NamedTuple):
    basis: np.ndarray  # (rank, channels), orthonormal
    whitener: np.ndarray  # (rank, channels), up to a factor
    covariance: np.ndarray  # (channels, channels)
    power: float  # within the basis


def estimate_noise(covariance: np.ndarray, samples: float, basis: np.ndarray) -> Noise:
    """Oracle approximating shrinkage (Chen et al. 2010), for this many independent samples."""
    inner, rank = basis @ covariance @ basis.T, len(basis)
    power, squares = float(np.trace(inner)), np.sum(inner**2)
    if not power > 0:
        return Noise(basis, basis, np.zeros_like(covariance), 0.0)
    spread = (samples + 1) * (squares - power**2 / rank)
    share = np.clip((squares + power**2) / spread, _FLOOR, 1) if spread > 0 else 1.0
    inner = (1 - share) * inner + share * power / rank * np.eye(rank)
    whitener = np.linalg.solve(np.linalg.cholesky(inner), basis)
    return Noise(basis, whitener, basis.T @ inner @ basis, power)
