"""Spheres, similarity transforms and a surface fit to the template's scalp."""

import numpy as np

from rtinv.head import fsaverage

_STEPS = 12
_ENOUGH = 20  # more points than this add no weight: their errors are not independent
_SURFACE_ERROR = 0.005  # m
_ANCHOR_ERROR = 0.008  # m
_TURN_ERROR = 0.05  # rad
_STRETCH_ERROR = 0.06


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(vectors, axis=-1))


def sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    """The least-squares centre and radius."""
    mean = points.mean(axis=0)
    size = lengths(points - mean).mean()
    unit = (points - mean) / size
    solution = np.linalg.lstsq(np.c_[2 * unit, np.ones(len(unit))], lengths(unit) ** 2)[0]
    centre = mean + size * solution[:3]
    return centre, float(np.median(lengths(points - centre)))


def similarity(
    source: np.ndarray, target: np.ndarray, mirror: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """`source @ matrix + shift` nears `target` (Umeyama 1991), with little weight on outliers."""
    weights = np.ones(len(source))
    for _ in range(6):
        start, end = (np.average(each, axis=0, weights=weights) for each in (source, target))
        left, _, right = np.linalg.svd((source - start).T * weights @ (target - end))
        if (np.linalg.det(left @ right) < 0) != mirror:
            left[:, 2] *= -1
        # The ratio of spreads, unlike the least-squares scale, does not shrink a poor match.
        scale = (weights @ lengths(target - end)) / (weights @ lengths(source - start))
        matrix = scale * left @ right
        shift = end - start @ matrix
        weights = _trust(lengths(source @ matrix + shift - target), 0.03)
    return matrix, shift


def settle(points: np.ndarray, anchors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Shift, turn and slightly stretch points until they lie on the scalp.

    A head is nearly round, so the surface says little about rotation. `anchors`, which move
    with the points, hold it by staying near their `targets`, and so does a prior.
    """
    centre = points.mean(axis=0)
    slopes, anchor_slopes = _slopes(points - centre), _slopes(anchors - centre)
    prior = np.diag(1 / np.repeat([0.05, _TURN_ERROR, _STRETCH_ERROR], 3))
    values = np.zeros(9)
    for _ in range(_STEPS):
        moved = points + slopes @ values
        nearest, nodes, _ = fsaverage.on_scalp(moved)
        a, b, c = fsaverage.part("bem_nodes")[0][nodes.T].astype(float)
        normals = np.cross(b - a, c - a)
        normals /= lengths(normals)[:, None]
        gap = np.vecdot(nearest - moved, normals)
        miss = targets - anchors - anchor_slopes @ values
        on_surface = _weights(np.abs(gap), _SURFACE_ERROR)
        on_anchor = _weights(lengths(miss), _ANCHOR_ERROR)[:, None]
        system = [
            np.einsum("p,px,pxk->pk", on_surface, normals, slopes),
            (on_anchor[..., None] * anchor_slopes).reshape(-1, 9),
            prior,
        ]
        wanted = [on_surface * gap, (on_anchor * miss).ravel(), -prior @ values]
        step = np.linalg.lstsq(np.concatenate(system), np.concatenate(wanted))[0]
        values += step
        if np.abs(slopes @ step).max() < 1e-4:
            break
    return np.asarray(points + slopes @ values)


def _slopes(offsets: np.ndarray) -> np.ndarray:
    """`(points, 3, 9)`: motion by three shifts, three small turns and three stretches."""
    axes = np.broadcast_to(np.eye(3), (len(offsets), 3, 3))
    turns = np.cross(axes, offsets[:, None]).mT
    return np.concatenate([axes, turns, axes * offsets[:, None]], axis=2)


def _weights(errors: np.ndarray, usual: float) -> np.ndarray:
    share = _ENOUGH / max(len(errors), _ENOUGH)
    return np.asarray(np.sqrt(share * _trust(errors, 2 * usual)) / usual)


def _trust(errors: np.ndarray, scale: float) -> np.ndarray:
    return np.asarray(1 / (1 + (errors / scale) ** 2))
