"""Find a montage's front, top and left: by fiducials and labels, or else by its format."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtinv.errors import InputError, listed
from rtinv.head import fsaverage
from rtinv.head.electrodes.geometry import lengths, similarity, sphere
from rtinv.head.electrodes.montage import FIDUCIALS, Montage, named_montage
from rtinv.head.labels import label_key

MIN_UNLABELLED = 8
_AGREEMENT = 0.03  # m: the median error up to which anchors are believed
_ASTRAY = 0.045  # m
TO_RAS = {"RAS": np.eye(3), "ALS": np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])}
_DIRECTIONS = {
    "RAS": "+x to the right ear, +y to the nose",
    "ALS": "+x to the nose, +y to the left",
}
_REMEDY = "Add rows for Nasion, LPA and RPA"


class Anchors(NamedTuple):
    """Points of a montage whose places on the template are known."""

    labels: list[str]
    points: np.ndarray
    targets: np.ndarray


class Pose(NamedTuple):
    """`points @ matrix + shift` is near the template's scalp."""

    matrix: np.ndarray
    shift: np.ndarray
    anchors: Anchors
    notes: list[str]


def orient(montage: Montage) -> Pose:
    """All of the montage's points must be finite."""
    standard = {label_key(k): point for k, point in fsaverage.standard_electrodes().items()}
    keys = [label_key(label) for label in montage.labels]
    ten_five = sum(key in standard for key in keys) > len(keys) / 2
    if not ten_five:  # among other labels, A1, C3 or F7 is as likely a socket's number
        standard = {k: point for k, point in standard.items() if not re.fullmatch(r"[a-h]\d+", k)}
    places = dict(zip(FIDUCIALS, fsaverage.part("fiducials"), strict=True))
    labels = _anchors(dict(zip(montage.labels, montage.points, strict=True)), standard)
    fiducials = _anchors(montage.fiducials, places)
    both = Anchors(
        labels.labels + fiducials.labels,
        np.concatenate([labels.points, fiducials.points]),
        np.concatenate([labels.targets, fiducials.targets]),
    )
    doubts = []
    for what, anchors in (("labels", labels), ("fiducials", fiducials)):
        if _spans_plane(anchors) and not _by_anchors(montage, anchors):
            doubts.append(f'The {what} of "{montage.name}" do not fit a head, and were not used.')
    for anchors in (labels, fiducials) if doubts else (both, labels, fiducials):
        if pose := _by_anchors(montage, anchors):
            return pose._replace(notes=doubts + pose.notes)
    if ten_five and _spans_plane(labels):
        raise InputError(
            f'The positions in "{montage.name}" are far from where their 10-05 labels belong. '
            "Check that labels and coordinates are in step, or leave the file out to use the "
            "standard positions."
        )
    for name, cap in _known_caps(keys):
        anchors = _anchors(dict(zip(montage.labels, montage.points, strict=True)), cap)
        if pose := _by_anchors(montage, anchors):
            doubts.append(
                f'"{montage.name}" has no fiducials. It was oriented by its likeness to {name}.'
            )
            hint = Anchors([], np.empty((0, 3)), np.empty((0, 3)))
            return pose._replace(anchors=hint, notes=doubts + pose.notes)
    pose = _by_axes(montage, labels)
    return pose._replace(notes=doubts + pose.notes)


def _anchors(points: dict[str, np.ndarray], places: dict[str, np.ndarray]) -> Anchors:
    labels = [label for label in points if label_key(label) in places]
    own = np.reshape([points[label] for label in labels], (-1, 3))
    return Anchors(labels, own, np.reshape([places[label_key(k)] for k in labels], (-1, 3)))


def _spans_plane(anchors: Anchors) -> bool:
    """Whether the anchors are enough to tell left from right."""
    if len(anchors.labels) < 3 or np.ptp(anchors.targets[:, 0]) < 0.03:
        return False
    spread = np.linalg.svdvals(anchors.targets - anchors.targets.mean(axis=0))
    return bool(spread[1] > 0.015)


def _by_anchors(montage: Montage, anchors: Anchors) -> Pose | None:
    if not _spans_plane(anchors) or not np.ptp(anchors.points, axis=0).max() > 1e-12:
        return None
    fits = [similarity(anchors.points, anchors.targets, mirror) for mirror in (False, True)]
    errors = [lengths(anchors.points @ matrix + shift - anchors.targets) for matrix, shift in fits]
    heights = [(montage.points @ matrix + shift)[:, 2].mean() for matrix, shift in fits]
    # Anchors in one plane fit either way; then the wrong way has the cap hanging below them.
    gain = errors[0].mean() - errors[1].mean()
    mirror = bool(gain > 0.008 or (gain > -0.008 and heights[1] - heights[0] > 0.04))
    (matrix, shift), error = fits[mirror], errors[mirror]
    placed = montage.points @ matrix + shift
    off_scalp = lengths(placed - fsaverage.on_scalp(placed)[0])
    if max(np.median(error), np.median(off_scalp)) > _AGREEMENT:
        return None
    notes = []
    right, nose, top = (_axis(column) for column in matrix.T)
    expected = [_axis(column) for column in TO_RAS[montage.axes or "RAS"].T]
    if [right, nose, top] != expected or mirror:
        mended = "turned to match."
        if mirror:
            mended = "mirrored to match. Check that left and right are not swapped in it."
        notes.append(
            f'By its labels, "{montage.name}" has the nose towards {nose}, the right ear towards '
            f"{right} and the top towards {top}, and it was {mended}"
        )
    if astray := [k for k, far in zip(anchors.labels, error > _ASTRAY, strict=True) if far]:
        notes.append(
            f'In "{montage.name}", these are over {_ASTRAY * 1000:.0f} mm from their usual '
            f"places, and were left there: {listed(astray)}. Check for swapped labels."
        )
    return Pose(matrix, shift, anchors, notes)


def _axis(direction: np.ndarray) -> str:
    index = np.abs(direction).argmax()
    return "-+"[int(direction[index] > 0)] + "xyz"[index]


def _known_caps(keys: list[str]) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """The manufacturer's layout that has the same labels, if any, on the template."""
    for size in (128, 160, 256):
        if {"a3", "b3", "d3"} <= set(keys) and abs(len(keys) - size) <= 12:
            cap = named_montage(f"biosemi{size}")
            places = dict(zip(FIDUCIALS, fsaverage.part("fiducials"), strict=True))
            matrix, shift = similarity(*_anchors(cap.fiducials, places)[1:])
            points = cap.points @ matrix + shift
            yield cap.name, dict(zip(map(label_key, cap.labels), points, strict=True))


def _by_axes(montage: Montage, labels: Anchors) -> Pose:
    name, points = montage.name, montage.points
    if len(points) < MIN_UNLABELLED:
        raise InputError(
            f'"{name}" has {len(points)} positions, too few to fit to a head without fiducials '
            f"or 10-05 labels. {_REMEDY}."
        )
    centre, radius = sphere(points)
    rays = (points - centre) / np.maximum(lengths(points - centre), 1e-6 * radius)[:, None]
    lean = rays.mean(axis=0)  # caps leave the face and neck bare, so this is up and a little back
    if lean[2] < (0 if montage.axes else 0.6 * lengths(lean)):
        raise InputError(
            f'The positions in "{name}" do not form a cap with its top towards +z, and nothing '
            f"says how they are oriented. Check the columns. {_REMEDY} if they are right."
        )
    lopsided = {axes: _asymmetry(rays @ turn) for axes, turn in TO_RAS.items()}
    likely = min(lopsided, key=lambda axes: lopsided[axes])
    unclear = lopsided[likely] > 0.7 * max(lopsided.values())
    if unclear:
        likely = "ALS" if -lean[0] > max(0.03, abs(lean[1])) else montage.axes or "RAS"
    axes = montage.axes or likely
    reason = "as its format has it" if montage.axes else "by the cap's shape"
    notes = [
        f'"{name}" has no fiducials and too few 10-05 labels, so its axes were assumed {reason}: '
        f"{_DIRECTIONS[axes]}. {_REMEDY} for a better fit."
    ]
    if unclear and not montage.axes:
        notes.append(f'The shape of "{name}" leaves its front unclear: it may be turned by 90°.')
    elif axes != likely or (lean @ TO_RAS[axes])[1] > 0.05:
        notes.append(f'"{name}" looks turned or back to front that way. Check its axes.')
    cap = np.array(list(fsaverage.standard_electrodes().values()))
    head_centre, head_radius = sphere(cap)
    matrix = TO_RAS[axes] * head_radius / radius
    shift = head_centre - centre @ matrix
    if (lengths(labels.points @ matrix + shift - labels.targets) > _ASTRAY).any():
        notes.append(f'In "{name}", {listed(labels.labels)} should lie elsewhere. Check its axes.')
    return Pose(matrix, shift, labels, notes)


def _asymmetry(rays: np.ndarray) -> float:
    """The mean angle from each direction's image across x = 0 to the nearest direction."""
    return float(np.arccos(np.clip((rays * [-1, 1, 1] @ rays.T).max(axis=1), -1, 1)).mean()) + 0.01
