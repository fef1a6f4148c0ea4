"""The template's lead field at any position and skull conductivity."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from rtinv.errors import InputError
from rtinv.head import fsaverage

_CLEARANCE = 0.001  # m from the inner skull, on which the BEM is singular
_KEPT = 32  # transfer matrices


class Conductor:
    """The template head as a volume conductor, seen from one set of electrodes.

    Parameters
    ----------
    electrodes : array, (channels, 3)
        MNI positions in metres, such as the `electrodes` of `HeadModel.template`.
    """

    def __init__(self, electrodes: ArrayLike) -> None:
        scalp = fsaverage.Conductor(_points(electrodes, "electrodes"))
        self._transfer = lru_cache(_KEPT)(scalp.transfer)
        nodes = fsaverage.part("bem_nodes")[2].astype(float)
        triangles = fsaverage.part("bem_triangles")
        a, b, c = nodes[triangles.T]
        normals = np.zeros_like(nodes)
        np.add.at(normals, triangles, np.cross(b - a, c - a)[:, None])
        normals *= np.sign(np.sum(normals * (nodes - nodes.mean(axis=0))))
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self._skull = KDTree(nodes)

    def leadfield(self, positions: ArrayLike, skull_conductivity: float) -> np.ndarray:
        """V per A·m, `(channels, dipoles, 3)`, for positions in the brain and 0.003–0.04 S/m."""
        transfer = self._transfer(float(skull_conductivity))
        return fsaverage.leadfield(transfer, _points(positions, "positions"))

    def confine(self, positions: ArrayLike) -> np.ndarray:
        """The positions, with any that are not 1 mm inside the inner skull moved there."""
        points = _points(positions, "positions")
        nearest = self._skull.query(points)[1]
        outward = self._normals[nearest]
        beyond = np.vecdot(points - self._skull.data[nearest], outward) + _CLEARANCE
        return np.asarray(points - np.maximum(beyond, 0)[:, None] * outward)


def _points(values: ArrayLike, name: str) -> np.ndarray:
    points = np.asarray(values, float)
    if points.shape[1:] != (3,) or not points.size or not np.abs(points).max() < 0.3:
        raise InputError(f"{name} must be (count, 3) MNI positions in metres.")
    return points
