"""Approximation-error statistics for each source, and the scans on them.

Koulouri and Rimpiläinen, eqs. 28–34, with p = 1. They sample radial dipoles of a known range of
strengths. The error is linear in the moment, so here it is kept for each axis, and the scan
combines the axes with the moment that it finds.
"""

from typing import NamedTuple

import numpy as np

from rtinv_conductivity.cache import cached
from rtinv_conductivity.family import Family

_BLOCK = 512  # sources


class Prior(NamedTuple):
    """A quadrature rule for the conductivity's distribution."""

    sigmas: np.ndarray
    weights: np.ndarray


def make_prior(family: Family, normal: tuple[float, float] | None, count: int) -> Prior:
    """Uniform in log σ over the family's range, or a Gaussian (mean, deviation) cut to it."""
    low, high = family.knots[[0, -1]]
    nodes, weights = np.polynomial.legendre.leggauss(count)
    if normal is None:
        return Prior(low * (high / low) ** ((nodes + 1) / 2), weights / 2)
    mean, deviation = normal
    low, high = max(low, mean - 3 * deviation), min(high, mean + 3 * deviation)
    sigmas = low + (high - low) * (nodes + 1) / 2
    weights = weights * np.exp(-(((sigmas - mean) / deviation) ** 2) / 2)
    return Prior(sigmas, weights / weights.sum())


class Statistics:
    """Attributes
    ----------
    rows : float32 array, (2, orientations, sources, rank)
        An orthonormal basis of each source's fields. Then, for a unit of each basis vector, one
        deviation of the leading error that no change of the moment can absorb.
    gram : float32 array, (orientations, orientations, sources)
        Of those errors.
    """

    def __init__(self, family: Family, whitener: np.ndarray, assumed: float, prior: Prior) -> None:
        standard = family.on_grid(assumed)
        probes = [family.on_grid(sigma, slice(None, None, 97)) for sigma in prior.sigmas]

        def compute() -> list[np.ndarray]:
            blocks = []
            for start in range(0, len(family.positions), _BLOCK):
                part = slice(start, start + _BLOCK)
                fields = [standard[:, part], *(family.on_grid(s, part) for s in prior.sigmas)]
                white = np.array([np.tensordot(field, whitener, (0, 1)) for field in fields])
                blocks.append(_rows(white[0], white[1:], prior.weights))
            rows = np.ascontiguousarray(np.concatenate(blocks, axis=2))
            return [rows, np.einsum("isr,jsr->ijs", rows[1], rows[1], order="C")]

        inputs = [standard, whitener, *prior, *probes]
        self.rows, self.gram = cached(inputs, ("rows", "gram"), compute)

    def scan(self, data: np.ndarray, bae: bool, noise: float | None = None) -> int:
        """The best source for whitened data whose noise has this variance in each dimension."""
        power, rank = float(data @ data), len(data)
        rows = self.rows[: 2 if bae else 1]
        unit = (data / np.sqrt(power)).astype(np.float32)
        products = (rows.reshape(-1, rank) @ unit).reshape(rows.shape[:3])
        moment = products[0]
        explained = np.einsum("is,is->s", moment, moment)
        if bae:
            level = (1 - explained.max()) / rank if noise is None else noise / power
            along = np.einsum("is,is->s", moment, products[1])
            size = np.einsum("is,ijs,js->s", moment, self.gram, moment)
            explained += along**2 / (size + np.float32(max(level, 1e-9)))
        return int(explained.argmax())

    def second_source(self, residual: np.ndarray, fitted: np.ndarray) -> float:
        """The share of a residual that one more dipole explains, beside the columns `fitted`."""
        bases = self.rows[0]
        columns = np.column_stack([residual / np.linalg.norm(residual), fitted]).astype(np.float32)
        products = (bases @ columns).transpose(1, 0, 2)
        along, shared = products[..., :1], products[..., 1:]
        gram = np.eye(len(bases)) * (1 + 1e-4) - shared @ shared.mT
        return float((along * np.linalg.solve(gram, along)).sum(axis=(1, 2)).max())


def _rows(standard: np.ndarray, samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From fields `(sources, orientations, rank)`, and those for each sampled conductivity."""
    power, axes = np.linalg.eigh(standard @ standard.mT)
    seen = power > 1e-10 * power[:, -1:]
    scale = axes.mT / np.sqrt(np.where(seen, power, np.inf))[..., None]
    basis = scale @ standard
    errors = scale @ samples
    errors = (errors - errors @ basis.mT @ basis) * np.sqrt(weights)[:, None, None, None]
    flat = errors.reshape(*errors.shape[:2], -1).transpose(1, 0, 2)
    leading = np.linalg.eigh(flat @ flat.mT)[1][:, None, :, -1]
    error = (leading @ flat).reshape(basis.shape)
    return np.array([basis, error], np.float32).transpose(0, 2, 1, 3)
