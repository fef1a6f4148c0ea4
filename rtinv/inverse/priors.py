"""Gaussian source priors, from users' variances, covariances and region weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtinv.errors import InputError, suggest
from rtinv.head.model import HeadModel
from rtinv.inverse.problem import block_function

MAX_FULL = 4096  # components in a full covariance, whose root takes cubic time
OTHER = "other"  # the key in region_weights for every source that no other key covers


@dataclass(frozen=True, eq=False)
class Prior:
    """The symmetric root of a block-diagonal covariance, as `(blocks, size, size)`.

    A block is one component, one source or all of them.
    """

    root: np.ndarray

    def colour(self, columns: np.ndarray) -> np.ndarray:
        """The root times `(components, k)`."""
        return _times(self.root, columns)

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """The root's pseudoinverse times `(components, k)`."""
        if self.root.shape[1] == 1:
            return _times(1 / np.where(self.root > 0, self.root, np.inf), columns)
        return _times(block_function(self.root, np.reciprocal), columns)

    @property
    def variances(self) -> np.ndarray:
        """`(components,)`."""
        return np.asarray(np.vecdot(self.root, self.root).ravel())


def make_prior(source_cov: Any, head: HeadModel, region_weights: Mapping[str, float]) -> Prior:
    """The prior whose variances are those of `source_cov` times their region's weight."""
    sources, axes = head.n_sources, 3 if head.orientation == "free" else 1
    blocks = _blocks(numbers(source_cov, "source_cov"), sources, axes)
    if np.abs(blocks - blocks.mT).max() > 1e-5 * np.abs(blocks).max():
        raise InputError("source_cov is not symmetric, so it is not a covariance.")
    spread = np.repeat(np.sqrt(_weights(head, region_weights)), axes).reshape(len(blocks), -1, 1)
    blocks = spread * blocks * spread.mT
    if not blocks.any():
        raise InputError("source_cov and region_weights allow no source. Make a variance positive.")
    values = blocks[:, 0] if blocks.shape[1] == 1 else np.linalg.eigvalsh(blocks)
    if (values[:, 0] < -1e-6 * np.abs(values[:, -1])).any():
        raise InputError("source_cov has a negative variance, so it is not a covariance.")
    return Prior(np.sqrt(blocks) if blocks.shape[1] == 1 else block_function(blocks, np.sqrt))


def numbers(given: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {given!r:.60}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return array


def _blocks(given: np.ndarray, sources: int, axes: int) -> np.ndarray:
    n = sources * axes
    if given.shape in ((), (sources,), (n,), (sources, axes)):
        return np.repeat(given.ravel(), n // given.size).reshape(n, 1, 1)
    if given.shape == (sources, axes, axes):
        return given
    if given.shape != (n, n):
        free = f"({sources}, 3), ({sources}, 3, 3), " if axes == 3 else ""
        raise InputError(
            f"source_cov has shape {given.shape}. For {sources} sources give one variance, "
            f"({sources},), {free}or ({n}, {n})."
        )
    if np.count_nonzero(given) == np.count_nonzero(given.diagonal()):
        return given.diagonal().reshape(n, 1, 1)
    if n > MAX_FULL:
        raise InputError(
            f"A full source_cov has {n} components, and the limit is {MAX_FULL}. "
            "Give variances, or use fewer sources or fixed orientation."
        )
    return given[None]


def _weights(head: HeadModel, table: Mapping[str, float]) -> np.ndarray:
    weights = np.full(head.n_sources, float(table.get(OTHER, 1)))
    for name, weight in table.items():
        if name in head.region_names:
            weights[head.region_index == head.region_names.index(name)] = weight
        elif name != OTHER:
            hint = suggest(name, head.region_names) if head.region_names else "It has no regions."
            raise InputError(f'region_weights names "{name}", which the head model lacks. {hint}')
    return weights


def _times(blocks: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if blocks.shape[1] == 1:
        return np.asarray(blocks[:, 0] * columns)
    return np.asarray(blocks @ columns.reshape(*blocks.shape[:2], -1)).reshape(columns.shape)
