"""Weights on the electrodes that pick out one place, for any head or for one person's baseline."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

import rtinv

_MOST_SOURCES = 1500  # that stand for the whole cortex
_SNR = 3.0
_LOADING = 0.05
_PATTERNS = 3  # of the place, that the beamformer passes
_ELSEWHERE = 0.1  # of a pattern's power, that a dipole elsewhere may explain beyond the place's


class Spatial(NamedTuple):
    """The outputs are volts at `electrode`, under the session's reference."""

    rows: np.ndarray  # (signals, channels)
    pattern: np.ndarray  # (channels,), of the first signal; 1 at `electrode`
    electrode: int


class Place:
    """Its matrices are in the space that the reference, projectors and bad channels leave."""

    def __init__(self, operator: rtinv.Operator, members: np.ndarray) -> None:
        self._basis = orth(operator.projection.T, 1e-9)
        head = operator.head
        self._inside = self._fields(head, operator.sources[members])
        self._cortex = self._fields(head, np.arange(head.n_sources))
        self._own, everywhere = _scatter(self._inside), _scatter(self._cortex)
        self._inverse = np.linalg.inv(_loaded(everywhere, 1 / _SNR**2))
        values, axes = np.linalg.eigh(self._inverse @ self._own @ self._inverse)
        self._rows = (axes * np.sqrt(values.clip(0))).T  # with the span and weight of sLORETA's

    def standard(self) -> Spatial:
        return self._spatial(self._strongest(self._rows, self._own)[:1], self._own)

    def candidates(self, covariance: np.ndarray, signed: bool) -> Iterator[Spatial]:
        """For a band's covariance between the electrodes, the better one first.

        A beamformer cancels a strong source, since the template's fields are not exact. So it
        serves only if the place's strongest activity has leaked in from elsewhere, or for power.
        """
        data = self._basis.T @ covariance @ self._basis
        component = self._strongest(self._rows, data)[:1]
        if signed and self._lies_inside(data @ component[0]):
            yield self._spatial(component, data)
        patterns = np.linalg.eigh(self._own)[1][:, ::-1][:, :_PATTERNS]
        weighted = np.linalg.solve(_loaded(data, _LOADING), patterns)
        beams = self._strongest(np.linalg.solve(patterns.T @ weighted, weighted.T), data)
        yield self._spatial(beams[: 1 if signed else None], data)

    def _fields(self, head: rtinv.HeadModel, sources: np.ndarray) -> np.ndarray:
        """`(sources, dimensions, orientations)`, of unit length."""
        some = sources[:: -(-len(sources) // _MOST_SOURCES)]
        fields = self._basis.T @ np.atleast_3d(head.leadfield)[:, some].transpose(1, 0, 2)
        return np.asarray(fields / np.linalg.norm(fields, axis=(1, 2), keepdims=True).clip(1e-300))

    def _lies_inside(self, pattern: np.ndarray) -> bool:
        def explained(fields: np.ndarray) -> float:
            along = pattern @ np.linalg.qr(fields)[0]
            return float(np.vecdot(along, along).max() / (pattern @ pattern))

        return explained(self._cortex) - explained(self._inside) <= _ELSEWHERE

    @staticmethod
    def _strongest(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The principal components of the rows' outputs."""
        return np.asarray(np.linalg.eigh(rows @ covariance @ rows.T)[1].T[::-1] @ rows)

    def _spatial(self, rows: np.ndarray, covariance: np.ndarray) -> Spatial:
        pattern = self._basis @ covariance @ rows[0] / (rows[0] @ covariance @ rows[0])
        reach = np.vecdot(self._basis @ self._own, self._basis)  # of the place, at each electrode
        electrode = int((np.abs(pattern) * reach).argmax())
        scale = pattern[electrode]
        return Spatial(scale * rows @ self._basis.T, pattern / scale, electrode)


def _scatter(fields: np.ndarray) -> np.ndarray:
    return np.tensordot(fields, fields, ((0, 2), (0, 2))) / len(fields)


def _loaded(covariance: np.ndarray, share: float) -> np.ndarray:
    return np.asarray(
        covariance + share * covariance.trace() / len(covariance) * np.eye(len(covariance))
    )
