"""Put a montage on the template's scalp, and say how well that went."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from rtinv.errors import InputError, listed
from rtinv.head import fsaverage
from rtinv.head.electrodes.geometry import lengths, settle
from rtinv.head.electrodes.montage import METRES, Montage
from rtinv.head.electrodes.orient import orient

# Distances from the scalp after the fit, in metres: three for the median, one for an electrode.
_EXACT, _POOR, _HOPELESS, _OFF_HEAD = 0.0005, 0.006, 0.011, 0.035


class Fit(NamedTuple):
    positions: dict[str, np.ndarray]  # MNI, on the scalp, by label
    distance: float  # the median that the last projection moved them, m
    notes: list[str]


def fit(montage: Montage) -> Fit:
    name = montage.name
    given = _kept(montage, np.isfinite(montage.points).all(axis=1))
    reach = lengths(given.points - np.median(given.points, axis=0)) if given.labels else np.zeros(0)
    if len(reach) < 2 or not np.median(reach) > 1e-9:
        raise InputError(f'"{name}" gives no distinct positions for its electrodes. Fill them in.')
    near = _kept(given, reach < 10 * np.median(reach))
    if len(near.labels) > 4 and not np.ptp(near.points, axis=0).min() > 1e-6 * np.median(reach):
        raise InputError(f'"{name}" is a flat layout. Give positions in three dimensions.')
    matrix, shift, anchors, notes = orient(near)
    points, held = near.points @ matrix + shift, anchors.points @ matrix + shift
    if len(held) <= 3 or lengths(held - anchors.targets).max() > _EXACT:
        points = settle(points, held, anchors.targets)
    on_scalp = fsaverage.on_scalp(points)[0]
    gaps = lengths(points - on_scalp)
    distance = float(np.median(gaps))
    positions = dict(compress(zip(near.labels, on_scalp, strict=True), gaps < _OFF_HEAD))
    if distance > _HOPELESS or len(positions) < 0.8 * len(given.labels):
        raise InputError(
            f'The positions in "{name}" do not have the shape of a head: after the best fit, '
            f"half are over {distance * 1000:.0f} mm from the scalp and "
            f"{len(given.labels) - len(positions)} are far off it. Check the columns and units."
        )
    notes = montage.notes + notes + _unit_notes(montage, abs(np.linalg.det(matrix)) ** (1 / 3))
    if distance > _POOR or np.quantile(gaps, 0.9) > 2.5 * _POOR:
        notes.append(
            f'"{name}" fits the template poorly: electrodes were moved onto the scalp by a median '
            f"of {distance * 1000:.0f} mm, and up to {gaps.max() * 1000:.0f} mm."
        )
    if lost := [label for label in given.labels if label not in positions]:
        notes.append(f'In "{name}", these are far off the scalp and not used: {listed(lost)}.')
    return Fit(positions, distance, notes)


def _kept(montage: Montage, mask: np.ndarray) -> Montage:
    labels = list(compress(montage.labels, mask))
    return replace(montage, labels=labels, points=montage.points[mask])


def _unit_notes(montage: Montage, scale: float) -> list[str]:
    """The fit sets the size, so a unit only needs a word where it is not what it seems."""
    unit = next((name for name, size in METRES.items() if 0.6 < scale / size < 1.8), None)
    if unit is None and not 0.06 < scale < 0.18:  # nor a sphere of radius one
        return [f'"{montage.name}" is not in m, cm or mm. It was scaled to the size of a head.']
    if montage.unit in METRES and unit != montage.unit:
        found = f"are in {unit}" if unit else "lie on a unit sphere"
        return [f'"{montage.name}" declares {montage.unit}, but by their size its values {found}.']
    return []
