"""Electrode files with a layout of their own: Polhemus's, BESA's and Neuroscan's."""

import re
from collections.abc import Sequence

from rtinv.errors import InputError
from rtinv.head.electrodes.montage import Montage, from_angles, make_montage
from rtinv.head.electrodes.table import number

_BESA_TYPES = {"EEG", "SCP", "FID", "POL", "PGR", "REF", "COM", "ICR", "MEG"}
# Neuroscan's kinds of point. An electrode keeps its label, and the others are not used.
_NEUROSCAN = {"78": "Nasion", "76": "LPA", "82": "RPA", "69": "", "88": ""}
_NEUROSCAN_OTHERS = {"67", "32"}


def read_digitised(name: str, text: str, suffix: str) -> Montage | None:
    """None if the text is none of these."""
    rows = [line.split() for line in text.split("\n") if line.strip()]
    if any(row[0] == "%S" for row in rows) and any(row[0] == "%N" for row in rows):
        return _polhemus(name, rows)
    kinds = {row[-4] if len(row) >= 4 else "" for row in rows}
    if "69" in kinds and kinds <= _NEUROSCAN.keys() | _NEUROSCAN_OTHERS:
        points = [
            (_NEUROSCAN[row[-4]] or " ".join(row[:-4]), _numbers(name, row[-3:], 3))
            for row in rows
            if row[-4] in _NEUROSCAN
        ]
        return make_montage(name, points, "RAS")
    return _besa(name, rows) if suffix == ".elp" else None


def _polhemus(name: str, rows: list[list[str]]) -> Montage:
    """Fiducials follow %F. Each sensor has a %S, perhaps a %N with its label, and a position."""
    fiducials = [_numbers(name, row[1:], 3) for row in rows if row[0] == "%F"]
    points = list(zip(("Nasion", "LPA", "RPA"), fiducials, strict=False))
    label, count = None, 0
    for row in rows:
        if row[0] == "%S":
            count += 1
            label = str(count)
        elif label and row[0] == "%N":
            label = " ".join(row[1:]) or label
        elif label and not row[0].startswith(("%", "//")):
            points.append((label, _numbers(name, row, 3)))
            label = None
    return make_montage(name, points, "ALS")


def _besa(name: str, rows: list[list[str]]) -> Montage | None:
    """Perhaps a type, a label, two angles, and perhaps a radius."""
    rows = [row for row in rows if len(row) > 1 and not re.match("#|//|%", row[0])]
    typed = bool(rows) and all(row[0].upper() in _BESA_TYPES for row in rows)
    if typed:
        rows = [row[1:] for row in rows]
    elif not rows or any(len(row) != 3 for row in rows):
        return None  # three numbers and no type are x, y and z
    return make_montage(
        name, [(r[0], from_angles(*_numbers(name, r[1:3], 2))) for r in rows], "RAS"
    )


def _numbers(name: str, cells: list[str], count: int) -> Sequence[float]:
    values = [value for value in map(number, cells) if value is not None]
    if len(values) != count or len(cells) != count:
        raise InputError(
            f'"{name}" has "{" ".join(cells):.40}" where {count} coordinates belong. Correct it, '
            "or export the file again."
        )
    return values
