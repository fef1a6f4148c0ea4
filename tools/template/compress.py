"""Shrink the BEM solutions at all conductivities to a few megabytes.

A dipole's infinite-medium potential is harmonic outside the inner skull, so its values there
determine those on the outer layers. The scalp potentials are therefore fitted as

    scalp = scalp_basis @ cores[conductivity] @ skull_basis @ (potentials on the inner skull)

by least squares over dipoles on and around the cortex, and both bases are truncated.
"""

import numpy as np
import scipy.linalg

SCALP_RANK = 800
SKULL_RANK = 800
RIDGE = 1e-12


def training_dipoles(white: np.ndarray, inner_skull: np.ndarray) -> np.ndarray:
    """Half the cortex, the same moved by about 2 mm, and points throughout the skull."""
    rng = np.random.default_rng(0)
    cortex = white.reshape(-1, 3)
    moved = cortex[1::2] + rng.normal(0, 0.001, cortex[1::2].shape)
    centre = inner_skull.mean(axis=0)
    depth = rng.uniform(0, 0.92**3, (len(inner_skull), 1)) ** (1 / 3)
    return np.concatenate([cortex[::2], moved, centre + (inner_skull - centre) * depth])


def compress(
    transfers: list[np.ndarray], nodes: np.ndarray, dipoles: np.ndarray
) -> dict[str, np.ndarray]:
    """Factor transfers `(scalp nodes, all nodes)`, one for each conductivity."""
    n_inner = nodes.shape[1]
    cross = _node_covariance(nodes.reshape(-1, 3).astype(float), dipoles, n_inner)
    variance, axes = scipy.linalg.eigh(cross[-n_inner:])
    whitener = axes / np.sqrt(np.maximum(variance, 0) + RIDGE * variance[-1])
    # Each map acts on whitened inner-skull potentials, so truncation minimises the true error.
    maps = [transfer @ (cross @ whitener) for transfer in transfers]
    scalp = _leading_axes(np.sum([m @ m.T for m in maps], axis=0), SCALP_RANK)
    skull = _leading_axes(np.sum([m.T @ m for m in maps], axis=0), SKULL_RANK)
    skull_basis, change = np.linalg.qr(whitener @ skull)
    cores = np.stack([scalp.T @ m @ skull @ change.T for m in maps])
    scale = np.abs(cores).max() / 1e4  # into the range of float16
    return {
        "scalp_basis": scalp.astype(np.float16),
        "cores": (cores / scale).astype(np.float16),
        "core_scale": np.array(scale),
        "skull_basis": skull_basis.T.astype(np.float16),
    }


def _node_covariance(nodes: np.ndarray, dipoles: np.ndarray, n_inner: int) -> np.ndarray:
    total = np.zeros((len(nodes), n_inner))
    for block in np.array_split(dipoles, len(dipoles) // 500):
        offset = nodes[:, None] - block
        potentials = offset / np.linalg.norm(offset, axis=2, keepdims=True) ** 3
        potentials = potentials.reshape(len(nodes), -1)
        total += potentials @ potentials[-n_inner:].T
    return total


def _leading_axes(gram: np.ndarray, rank: int) -> np.ndarray:
    return np.asarray(scipy.linalg.eigh(gram)[1][:, ::-1][:, :rank])
