"""What the browser draws a session's sources on: the template's cortex, or else points."""

from functools import cache

import numpy as np
from scipy.spatial import KDTree

from rtinv.head import fsaverage
from rtinv.transport.wire import Header

NEIGHBOURS = 4  # sources that each vertex takes its colour from
_FINEST = fsaverage.SOURCE_COUNTS[-1]
_SAME_PLACE = 1e-5  # m
_SLIT = 0.002  # m on each side of the midline, when inflated


def geometry(info: Header) -> tuple[Header, np.ndarray]:
    """A header whose `parts` name and measure the arrays that follow each other in the data."""
    positions = np.array(info["positions"], float).reshape(-1, 3)
    regions = np.array(info["region_index"])
    distance, vertices = _white().query(positions)
    if distance.max() < _SAME_PLACE:
        parts = _cortex(vertices, regions, info["regions"])
    else:
        parts = _points(positions, regions)
    sizes = [(name, array.size) for name, array in parts.items()]
    header = {"parts": sizes, "neighbours": parts["sources"].shape[1]}
    return header, np.concatenate([array.ravel() for array in parts.values()])


@cache
def _white() -> KDTree:
    return KDTree(fsaverage.on_cortex("white", _FINEST))


def _cortex(vertices: np.ndarray, regions: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
    """The finest mesh, whichever of its vertices are sources."""
    folded = fsaverage.on_cortex("white", _FINEST)
    inflated = fsaverage.on_cortex("inflated", _FINEST).astype(float)
    inflated *= np.ptp(folded[:, 1]) / np.ptp(inflated[:, 1])
    left, right = np.split(inflated, 2)
    left[:, 0] -= left[:, 0].max() + _SLIT
    right[:, 0] -= right[:, 0].min() - _SLIT
    inflated += _middle(folded) - _middle(inflated)
    # A metre between the hemispheres keeps each one's colours off the other.
    apart = inflated + np.outer(np.arange(_FINEST) >= _FINEST // 2, [1.0, 0, 0])
    sources, weights = _interpolation(apart[vertices], apart)
    labels = fsaverage.on_cortex("labels", _FINEST)
    atlas = list(names) == fsaverage.part("region_names").tolist()
    return {
        "folded": folded,
        "inflated": inflated,
        "sulci": fsaverage.on_cortex("sulc", _FINEST),
        "regions": labels
        if atlas and (labels[vertices] == regions).all()
        else regions[sources[:, 0]],
        "sources": sources,
        "weights": weights,
        "triangles": fsaverage.triangles(_FINEST),
    }


def _interpolation(known: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inverse-distance weights that fade to nothing at the first source that is not used."""
    distance, nearest = KDTree(known).query(points, NEIGHBOURS + 1)
    distance = np.clip(distance, 1e-9, 0.5)
    weights = 1 / distance[:, :-1] - 1 / (1.001 * distance[:, -1:])
    weights *= distance[:, :-1] < 0.5
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    return np.minimum(nearest[:, :-1], len(known) - 1), weights


def _points(positions: np.ndarray, regions: np.ndarray) -> dict[str, np.ndarray]:
    count = len(positions)
    return {
        "folded": positions,
        "inflated": positions,
        "sulci": np.zeros(count),
        "regions": regions,
        "sources": np.arange(count)[:, None],
        "weights": np.ones((count, 1)),
        "triangles": np.empty((0, 3)),
    }


def _middle(points: np.ndarray) -> np.ndarray:
    return np.asarray((points.min(axis=0) + points.max(axis=0)) / 2)
