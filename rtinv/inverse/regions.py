"""Region time courses and region power, computed on the modes."""

from functools import cached_property

import numpy as np

from rtinv.head.model import HeadModel
from rtinv.inverse.problem import flat


class Regions:
    """The regions of one operator. A region with no source in the map stays at zero.

    Attributes
    ----------
    names : list of str
    index : array, (sources,)
        The region of each column of the map, or -1.
    """

    def __init__(self, head: HeadModel, sources: np.ndarray, expansion: np.ndarray) -> None:
        self.names = head.region_names
        known = head.region_index
        self.index = np.full(len(sources), -1) if known is None else known[sources]
        self._members = [np.flatnonzero(self.index == k) for k in range(len(self.names))]
        self._normals = None if head.normals is None else head.normals[sources]
        self._expansion = expansion

    def time_courses(self, modes: np.ndarray) -> np.ndarray:
        """Signed `(samples, regions)`: MNE-Python's "mean_flip" of the normal component."""
        return np.asarray(modes @ self.matrix.T)

    def power(self, covariance: np.ndarray) -> np.ndarray:
        """The mean over each region of its sources' mean squares, from the modes' covariance."""
        return np.asarray(
            np.maximum(self.forms.reshape(-1, covariance.size) @ covariance.ravel(), 0)
        )

    @cached_property
    def matrix(self) -> np.ndarray:
        """`(regions, modes)`."""
        matrix = np.zeros((len(self.names), self._expansion.shape[-1]))
        for row, members in zip(matrix, self._members, strict=True):
            if len(members):
                row[:] = self._signed_mean(members)
        return matrix

    @cached_property
    def transposed(self) -> np.ndarray:
        return np.ascontiguousarray(self.matrix.T)

    @cached_property
    def forms(self) -> np.ndarray:
        """`(regions, modes, modes)`: region power as a quadratic form of the modes."""
        rank = self._expansion.shape[-1]
        forms = np.zeros((len(self.names), rank, rank))
        for form, members in zip(forms, self._members, strict=True):
            rows = flat(self._expansion[members])
            form[:] = rows.T @ rows / max(len(members), 1)
        return forms

    def _signed_mean(self, members: np.ndarray) -> np.ndarray:
        blocks = self._expansion[members]
        if self._normals is None:
            # Without a surface, take the one combination of components that carries the most.
            rows = flat(blocks)
            axis = np.linalg.svd(rows, full_matrices=False)[0][:, 0]
            return np.asarray(axis @ rows * (1 if axis.sum() >= 0 else -1) / np.sqrt(len(members)))
        normals = self._normals[members]
        along = normals @ np.linalg.svd(normals, full_matrices=False)[2][0]
        flip = np.sign(along) * (1 if along.mean() >= 0 else -1)
        rows = np.einsum("sx,sxr->sr", normals, blocks) if blocks.shape[1] == 3 else blocks[:, 0]
        return np.asarray(flip @ rows / len(members))
