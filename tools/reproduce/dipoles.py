"""Single dipoles from a forward model that no inverse shares."""

from collections.abc import Sequence

import numpy as np

import rtinv

SKULL = 0.012  # S/m: twice the template's


def off_grid(channels: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The centre of each triangle of the finest cortex, and the field of its normal dipole."""
    head = rtinv.HeadModel.template(channels, 20484)
    corners = head.positions[np.asarray(head.triangles)]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    positions = corners.mean(axis=1)
    leadfield = rtinv.Conductor(np.asarray(head.electrodes)).leadfield(positions, SKULL)
    fields = 1e-8 * np.vecdot(leadfield, normals).T
    return positions, fields - fields.mean(axis=1, keepdims=True)


def noisy(clean: np.ndarray, decibels: float, rng: np.random.Generator) -> np.ndarray:
    """Add white noise to `(dipoles, samples, channels)`, at this SNR for each dipole."""
    level = np.sqrt(np.mean(clean**2, axis=(1, 2), keepdims=True)) * 10 ** (-decibels / 20)
    return np.asarray(clean + level * rng.normal(size=clean.shape))
