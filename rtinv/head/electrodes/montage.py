"""Electrodes as a file or a recording gives them, and MNE-Python's named sets."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rtinv.base.text import tidy
from rtinv.errors import InputError
from rtinv.head.labels import label_key

MAX_POINTS = 2048
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
FIDUCIALS = ("lpa", "nasion", "rpa")

# Where +x, +y and +z point: right, anterior, superior; or anterior, left, superior.
Axes = Literal["RAS", "ALS"]

_SPELLINGS = {
    "lpa": r"lpa|fidt9|fidlpa|leftear|leftpreauricular(point)?|lhj",
    "nasion": r"nasion|nas|fidnz|fidnas",
    "rpa": r"rpa|fidt10|fidrpa|rightear|rightpreauricular(point)?|rhj",
}


@dataclass(frozen=True)
class Montage:
    """Labels in their given order, and `(labels, 3)` points that are NaN where unknown."""

    name: str
    labels: list[str]
    points: np.ndarray
    fiducials: dict[str, np.ndarray]
    axes: Axes | None = None
    unit: str | None = None  # as declared
    notes: list[str] = field(default_factory=list)


def fiducial(label: str) -> str | None:
    key = re.sub(r"[\W_]", "", label_key(label))
    return next((name for name, forms in _SPELLINGS.items() if re.fullmatch(forms, key)), None)


def make_montage(
    name: str,
    rows: Iterable[tuple[str, ArrayLike]],
    axes: Axes | None = None,
    unit: str | None = None,
) -> Montage:
    """Sort labelled points into electrodes and fiducials. The origin stands for "unknown"."""
    electrodes: dict[str, tuple[str, np.ndarray]] = {}
    fiducials = {}
    for count, (label, values) in enumerate(rows):
        if count >= MAX_POINTS:
            raise InputError(f'"{name}" has more than the limit of {MAX_POINTS} positions.')
        label, point = tidy(label), np.asarray(values, float)
        key, placed = label_key(label), point.any() and (np.abs(point) < 1e12).all()
        if not key:
            raise InputError(f'Position {count + 1} of "{name}" has no label. Give it one.')
        if landmark := fiducial(label):
            if (np.abs(point) < 1e12).all():
                fiducials[landmark] = point
        elif key not in electrodes:
            electrodes[key] = label.rstrip("."), point if placed else np.full(3, np.nan)
        elif placed and not np.allclose(point, electrodes[key][1], rtol=0.02, atol=0):
            raise InputError(
                f'"{name}" gives two positions for one electrode, "{electrodes[key][0]}" and '
                f'"{label}". Remove or rename one.'
            )
    if "nz" in electrodes and set(fiducials) == {"lpa", "rpa"}:
        fiducials["nasion"] = electrodes.pop("nz")[1]
    if not electrodes:
        raise InputError(f'"{name}" holds no electrodes. Expected rows of label, x, y and z.')
    labels, points = zip(*electrodes.values(), strict=True)
    fiducials = {key: point for key, point in fiducials.items() if np.isfinite(point).all()}
    return Montage(name, list(labels), np.array(points), fiducials, axes, unit)


def montage_names() -> dict[str, str]:
    """MNE-Python's names, and the ones they had before, by their lower case."""
    import mne

    names = {name.lower(): name for name in mne.channels.get_builtin_montages()}
    renamed = {key: name for key, name in names.items() if key.startswith("colin27_")}
    return {key.replace("colin27", "standard"): name for key, name in renamed.items()} | names


def named_montage(name: str) -> Montage:
    import mne

    with mne.use_log_level("error"):
        found = mne.channels.make_standard_montage(name).get_positions()
    rows = [*found["ch_pos"].items(), *((k, found[k]) for k in FIDUCIALS if found[k] is not None)]
    return make_montage(name, rows, "RAS")


def from_angles(polar: float, azimuth: float, radius: float = 1.0) -> Sequence[float]:
    """RAS from degrees off the vertex, and degrees from the right ear towards the nose."""
    down, around = np.deg2rad([polar, azimuth])
    ring = radius * np.sin(down)
    return ring * np.cos(around), ring * np.sin(around), radius * np.cos(down)
