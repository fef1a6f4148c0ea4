"""Use the knowledge that the dipole lies on the cortex, which limits its depth."""

import numpy as np

_THICKNESS = 0.0005  # m: how far a source may be from the mesh
_REACH = 0.015  # m
# Barycentric centres of the nine parts of a triangle whose sides are cut in three.
_PARTS = np.array(
    [(a, b, 9 - a - b) for k in (1, 2) for a in range(k, 9, 3) for b in range(k, 9 - a, 3)]
)


def on_cortex(
    corners: np.ndarray,
    sigmas: np.ndarray,
    cost: np.ndarray,
    positions: np.ndarray,
    precisions: np.ndarray,
) -> float:
    """The posterior median of σ, with the position integrated over the mesh.

    Parameters
    ----------
    corners : array, (triangles, 3, 3)
    sigmas, cost, positions, precisions : arrays
        For each σ: the profile's cost, its best position, and that position's 3 × 3 precision.
    """
    distance = np.linalg.norm(corners[:, 0] - positions[cost.argmin()], axis=1)
    corners = corners[distance <= distance.min() + _REACH]
    sides = corners[:, 1:] - corners[:, :1]
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).repeat(len(_PARTS))
    points = (_PARTS / 9 @ corners).reshape(-1, 3)
    widen = np.eye(3) + _THICKNESS**2 * precisions
    offsets = points - positions[:, None]
    logs = -np.vecdot(offsets @ np.linalg.solve(widen, precisions), offsets) / 2
    logs -= (cost + np.linalg.slogdet(widen)[1] / 2)[:, None]
    mass = np.cumsum(np.exp(logs - logs.max()) @ areas)
    return float(sigmas[np.searchsorted(mass, mass[-1] / 2)])
