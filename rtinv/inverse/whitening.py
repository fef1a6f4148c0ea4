"""Reference, projectors and noise whitening, as one matrix for both data and lead field."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtinv.errors import InputError, listed
from rtinv.head.labels import label_key

# A covariance that was once stored in float32 has its lost dimensions just under this.
RANK_TOLERANCE = 1e-7
_WHITE_SHARE = 0.2


def channel_mask(channels: Sequence[str], without: Sequence[str]) -> np.ndarray:
    """True for each channel that `without` does not name."""
    keys = [label_key(name) for name in channels]
    if unknown := [name for name in without if label_key(name) not in keys]:
        raise InputError(f"No such channel: {listed(unknown)}. There are {listed(channels)}.")
    dropped = {label_key(name) for name in without}
    return np.array([key not in dropped for key in keys])


def covariance_matrix(covariance: Any, channels: Sequence[str], name: str) -> np.ndarray:
    """A full matrix from a matrix, a vector of variances, one variance or an `mne.Covariance`."""
    if hasattr(covariance, "ch_names"):
        rows = {label_key(label): row for row, label in enumerate(covariance.ch_names)}
        if missing := [label for label in channels if label_key(label) not in rows]:
            raise InputError(f"{name} lacks the channels {listed(missing)}.")
        picks = [rows[label_key(label)] for label in channels]
        covariance = covariance.data[picks]
        covariance = covariance[:, picks] if covariance.ndim == 2 else covariance
    n = len(channels)
    try:
        matrix = np.asarray(covariance, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers in V², not {covariance!r:.60}.") from None
    if matrix.shape in ((), (n,)):
        matrix = np.eye(n) * matrix
    if matrix.shape != (n, n):
        raise InputError(
            f"{name} has shape {matrix.shape}; {n} channels need ({n}, {n}) or ({n},)."
        )
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity.")
    if np.abs(matrix - matrix.T).max() > 1e-5 * np.abs(matrix).max():
        raise InputError(f"{name} is not symmetric, so it is not a covariance.")
    return matrix


def checked_projectors(projectors: Any, n_channels: int) -> np.ndarray:
    try:
        patterns = np.atleast_2d(np.asarray(projectors, float))
    except (TypeError, ValueError):
        raise InputError(
            f"projectors must be an array of shape (k, {n_channels}). For MNE-Python's, call "
            "apply_proj() on the data, and rtinv takes them from there."
        ) from None
    if patterns.shape[1:] != (n_channels,):
        raise InputError(f"projectors must have shape (k, {n_channels}), not {patterns.shape}.")
    return patterns


def clean_subspace(good: np.ndarray, average: bool, projectors: Any = None) -> np.ndarray:
    """An orthonormal basis `(channels, rank)` of what the reference and projectors leave."""
    removed = np.ones((int(average), len(good)))
    if projectors is not None:
        removed = np.concatenate([removed, checked_projectors(projectors, len(good))])
    basis = np.eye(len(good))[:, good]
    removed = removed[:, good]
    removed = removed[removed.any(axis=1)]
    if len(removed):
        _, strength, axes = np.linalg.svd(removed / np.linalg.norm(removed, axis=1, keepdims=True))
        basis = basis @ axes[np.count_nonzero(strength > 1e-6) :].T
    if not basis.size:
        raise InputError(
            f"Nothing is left of {good.sum()} usable channels after the reference and projectors. "
            "Source imaging needs more electrodes."
        )
    return basis


def make_whitener(noise_cov: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """`(rank, channels)`: onto the subspace, then to unit noise in each dimension that has any."""
    covariance = basis.T @ noise_cov @ basis
    variance = np.diag(covariance)
    if (variance > 0).all() and np.array_equal(covariance, np.diag(variance)):
        return np.asarray((basis / np.sqrt(variance)).T)
    variance, axes = np.linalg.eigh(covariance)
    if variance[-1] <= 0 or variance[0] < -1e-5 * variance[-1]:
        raise InputError("noise_cov is zero or has negative variances, so it is not a covariance.")
    kept = variance > RANK_TOLERANCE * variance[-1]
    return np.asarray((basis @ axes[:, kept] / np.sqrt(variance[kept])).T)


def baseline_noise(covariance: np.ndarray) -> np.ndarray:
    """A short baseline's covariance, made safe to whiten by with a head that is not exact."""
    count = len(covariance)
    level = (covariance.trace() - covariance.sum() / count) / count  # without the reference's
    return np.asarray((1 - _WHITE_SHARE) * covariance + _WHITE_SHARE * level * np.eye(count))
