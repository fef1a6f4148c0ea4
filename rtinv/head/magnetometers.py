"""Lead fields of point magnetometers, in free space and outside a conducting sphere."""

import numpy as np
from numpy.typing import ArrayLike

from rtinv.errors import InputError

MU0_OVER_4PI = 1e-7  # T·m/A
MAX_PAIRS = 5_000_000  # sensors times sources


def free_space(sensors: ArrayLike, axes: ArrayLike, sources: ArrayLike) -> np.ndarray:
    """The field of the primary current alone (Hughett 1995, eq. 29).

    Parameters
    ----------
    sensors : array, (sensors, 3)
        Positions in metres.
    axes : array, (sensors, 3) or (3,)
        The direction along which each one measures.
    sources : array, (sources, 3)

    Returns
    -------
    array, (sensors, sources, 3)
        T per A·m.
    """
    r, axis, r0 = _geometry(sensors, axes, sources)
    distance = _length(r - r0)
    if not distance.all():
        raise InputError("A source lies on a sensor, where its field is infinite. Move one.")
    return np.asarray(MU0_OVER_4PI * np.cross(r - r0, axis) / distance**3)


def sphere(sensors: ArrayLike, axes: ArrayLike, sources: ArrayLike) -> np.ndarray:
    """As `free_space`, with the volume currents of a sphere about the origin (Sarvas 1987)."""
    r, axis, r0 = _geometry(sensors, axes, sources)
    radius, a = _length(r), _length(r - r0)
    if _length(r0).max() >= radius.min():
        raise InputError(
            "No sphere about the origin holds every source and no sensor. "
            "Give positions relative to its centre."
        )
    along = np.vecdot(r - r0, r)[..., None] / a
    f = a**2 * (radius + along)
    gradient = (a**2 / radius + along + 2 * a + 2 * radius) * r - (a + 2 * radius + along) * r0
    slope = np.vecdot(gradient, axis)[..., None]
    return np.asarray(MU0_OVER_4PI * (f * np.cross(r0, axis) - slope * np.cross(r0, r)) / f**2)


def _geometry(
    sensors: ArrayLike, axes: ArrayLike, sources: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    r, axis, r0 = _points(sensors, "sensors"), _points(axes, "axes"), _points(sources, "sources")
    if len(axis) not in (1, len(r)) or not _length(axis).all():
        raise InputError(f"axes must be one direction or {len(r)} of them, none of length zero.")
    if len(r) * len(r0) > MAX_PAIRS:
        raise InputError(f"sensors × sources is {len(r) * len(r0)}, and the limit is {MAX_PAIRS}.")
    return r[:, None], (axis / _length(axis))[:, None], r0[None]


def _points(given: ArrayLike, name: str) -> np.ndarray:
    points = np.atleast_2d(np.asarray(given, float))
    if points.shape[1:] != (3,) or not points.size or not np.isfinite(points).all():
        raise InputError(f"{name} must be finite with shape (n, 3). Its shape is {points.shape}.")
    return points


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(vectors, axis=-1, keepdims=True))
