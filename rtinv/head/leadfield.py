"""A lead field from a .mat or .npz file, with its sources and channels from there or beside it."""

from pathlib import Path
from typing import Any

import numpy as np

from rtinv.base.text import read_text
from rtinv.errors import InputError
from rtinv.head.electrodes.files import MAX_BYTES, read_montage
from rtinv.head.electrodes.montage import METRES
from rtinv.head.electrodes.table import number
from rtinv.head.regions import read_mapping
from rtinv.head.variables import Variables, is_array_file, numeric

_LEADFIELD = "leadfield leadfields gain lf fwd forward lfm l g k"
_POSITIONS = "positions sourcepositions sourcepos srcpos gridloc sourcerr pos rr vertices loc"
_NORMALS = "normals gridorient sourcenn ori orientations nn"
_TRIANGLES = "triangles tri tris faces"


def leadfield_fields(
    path: Path, positions: Path | None, electrodes: Path | None, mapping: Path | None
) -> tuple[dict[str, Any], list[str], bool]:
    """Keyword arguments for `HeadModel`, what was assumed, and whether sources are patches."""
    variables = Variables(path, "lead field")
    gain, inside = _gain(variables)
    channels, eeg = _channels(variables, electrodes)
    points, cortex = _sources(variables, positions)
    normals = cortex.points(_NORMALS) if cortex else None
    normals = normals if normals is not None and normals.shape == points.shape else None
    triangles = cortex.points(_TRIANGLES) if cortex else None
    notes: list[str] = []
    if inside is not None and len(inside) == len(points):
        points, normals = points[inside], None if normals is None else normals[inside]
        triangles = triangles if inside.all() else None
    leadfield = _arrange(gain, len(channels), len(points))
    patches = leadfield is None
    if patches and mapping is not None and is_array_file(mapping):
        patch = np.unique(read_mapping(mapping, len(points)), return_inverse=True)[1]
        sums = np.stack([np.bincount(patch, column) for column in points.T], axis=1)
        points, normals, triangles = sums / np.bincount(patch)[:, None], None, None
        leadfield = _arrange(gain, len(channels), len(points))
        notes.append(f'Each source is at the centre of its patch in "{mapping.name}".')
    if leadfield is None:
        raise InputError(
            f'The lead field in "{path.name}" has shape {gain.shape}, which does not suit '
            f"{len(channels)} channels and {len(points)} source positions. Check head.electrodes "
            "and head.positions; if each source is a patch of vertices, set head.regions to the "
            "file that maps them."
        )
    if leadfield.ndim > gain.ndim:
        notes.append(f'"{path.name}" was read as x, y and z for each source in turn.')
    eeg &= ~np.isnan(leadfield).reshape(len(channels), -1).all(axis=1)
    leadfield = np.ascontiguousarray(leadfield[eeg])
    if leadfield.size and not 0.1 < (size := np.abs(leadfield).mean()) < 1e4:
        notes.append(
            f'"{path.name}" has gains near {size:.1g}, where V per A·m would be near 50. '
            "Maps keep their shape, but currents are not in A·m."
        )
    if normals is not None:
        length = np.linalg.norm(normals, axis=1, keepdims=True)
        normals = normals / length if ((length > 0) & np.isfinite(length)).all() else None
    fields = {
        "leadfield": leadfield,
        "positions": points * _metres(points, positions or path, notes),
        "channels": [name for name, kept in zip(channels, eeg, strict=True) if kept],
        "normals": normals,
        "triangles": _from_zero(triangles, len(points)),
    }
    return fields, notes, patches


def _gain(variables: Variables) -> tuple[np.ndarray, np.ndarray | None]:
    """The array, and for FieldTrip's cells, which grid points it covers."""
    cells = next(variables.find(_LEADFIELD), None)
    if isinstance(cells, list):
        blocks = [numeric(cell) for cell in cells]
        filled = [b for b in blocks if b is not None and not np.isnan(b).all()]
        if len({block.shape for block in filled}) == 1:
            inside = [b is not None and not np.isnan(b).all() for b in blocks]
            return np.stack(filled, axis=1), np.array(inside)
    gain = variables.array(_LEADFIELD, or_only=(2, 3))
    if gain is None or gain.ndim < 2:
        raise InputError(
            f'"{variables.path.name}" holds no lead field: it has {variables}. Expected a matrix '
            "named leadfield, Gain, fwd, L or G."
        )
    return gain, None


def _arrange(gain: np.ndarray, channels: int, sources: int) -> np.ndarray | None:
    if gain.ndim == 3:
        for order in ((0, 1, 2), (1, 0, 2), (0, 2, 1), (2, 0, 1), (1, 2, 0), (2, 1, 0)):
            if gain.transpose(order).shape == (channels, sources, 3):
                return gain.transpose(order)
    for matrix in (gain, gain.T):
        if matrix.shape == (channels, sources):
            return matrix
        if matrix.shape == (channels, 3 * sources):
            return matrix.reshape(channels, sources, 3)
    return None


def _channels(variables: Variables, path: Path | None) -> tuple[list[str], np.ndarray]:
    """The label of each row, and whether it is EEG."""
    own, types = variables.labels(), None
    labels = own
    if path is not None and is_array_file(path):
        variables = Variables(path, "electrode file")
        labels, types = variables.labels(), variables.labels("type chantype")
    elif path is not None:
        lines = read_text(path, "electrode file", MAX_BYTES).strip().split("\n")
        names = [name.strip() for name in (lines if len(lines) > 1 else lines[0].split(","))]
        plain = not any(mark in name for name in names for mark in "\t,;.<\0") and all(names)
        plain = plain and all(len(name.split()) <= 2 for name in names)
        labels = names if plain else read_montage(path).labels
    if labels is None:
        raise InputError(
            f'"{variables.path.name}" has no channel names, only {variables}. Set head.electrodes '
            "to a file that lists them in the order of the lead field's rows."
        )
    if own is not None and own != labels and sorted(own) == sorted(labels):
        raise InputError(
            "The lead field names its own channels, in another order than head.electrodes. "
            "Remove that setting."
        )
    eeg = [kind.upper() == "EEG" for kind in types or []]
    return labels, np.array(eeg if any(eeg) and len(eeg) == len(labels) else [True] * len(labels))


def _sources(variables: Variables, path: Path | None) -> tuple[np.ndarray, Variables | None]:
    if path is not None and not is_array_file(path):
        return _text_points(path), None
    variables = variables if path is None else Variables(path, "file of source positions")
    points = variables.points(_POSITIONS, or_only=path is not None)
    if points is None:
        raise InputError(
            f'"{variables.path.name}" has no source positions, only {variables}. Set '
            "head.positions to a file with a (sources, 3) array named positions, pos or GridLoc."
        )
    return points, variables


def _text_points(path: Path) -> np.ndarray:
    lines = read_text(path, "file of source positions", 16 * MAX_BYTES).split("\n")
    cells = [line.replace(";", " ").replace(", ", " ").split() for line in lines if line.strip()]
    rows = [[number(c) for c in (row if len(row) != 1 else row[0].split(","))] for row in cells]
    rows = rows[1:] if rows and all(value is None for value in rows[0]) else rows
    if not rows or any(len(row) != 3 or None in row for row in rows):
        raise InputError(f'"{path.name}" is not a list of source positions, with x y z a line.')
    return np.array(rows, float)


def _metres(points: np.ndarray, path: Path, notes: list[str]) -> float:
    if not np.isfinite(points).all():
        raise InputError(f'The source positions in "{path.name}" hold NaN. Drop those sources.')
    extent = np.ptp(points, axis=0).max()
    if extent < 0.3:
        return 1.0
    for unit, size in METRES.items():
        if 0.03 <= extent * size < 0.3:
            notes.append(f'By their size, the source positions in "{path.name}" are in {unit}.')
            return size
    raise InputError(
        f'The source positions in "{path.name}" span {extent:.3g}, which is no brain in m, cm or '
        "mm. Save them in metres."
    )


def _from_zero(triangles: np.ndarray | None, sources: int) -> np.ndarray | None:
    """The mesh counted from 0, if it is a mesh of exactly these sources."""
    if triangles is None or triangles.min() not in (0, 1) or np.ptp(triangles) != sources - 1:
        return None
    return np.asarray(triangles - triangles.min(), np.int32)
