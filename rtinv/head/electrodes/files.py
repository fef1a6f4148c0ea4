"""Open a montage by its name or its file's format."""

import json
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtinv.base.text import encoding_of, read_text
from rtinv.errors import InputError, suggest
from rtinv.head.electrodes import montage
from rtinv.head.electrodes.digitisers import read_digitised
from rtinv.head.electrodes.montage import METRES, Montage, make_montage
from rtinv.head.electrodes.table import number, read_table
from rtinv.head.variables import Variables, is_array_file

MAX_BYTES = 4 << 20

_BIDS_AXES: dict[montage.Axes, str] = {
    "RAS": r"captrak|(elekta)?neuromag.*|itab|chietiitab|mni.*|fsaverage.*|acpc|scanras|ras",
    "ALS": r"eeglab.*|ctf|4dbti|kityokogawa|als",
}
_BIDS_DEPTH = 4  # folders: the datatype, the session, the subject and the root


def open_montage(given: str) -> Montage:
    """A file, or else one of MNE-Python's names."""
    if os.path.exists(path := os.path.expanduser(given)):
        return read_montage(Path(path))
    names = montage.montage_names()
    if given.strip().lower() in names:
        return montage.named_montage(names[given.strip().lower()])
    if re.search(r"[/\\]|\.[a-zA-Z]+$", given):
        raise InputError(f'There is no electrode file "{given}". Correct the path in --montage.')
    hint = suggest(given.lower(), ["recording", *names])
    raise InputError(f'There is no montage or file "{given}". {hint}')


def read_montage(path: Path) -> Montage:
    if is_array_file(path):
        return _from_variables(Variables(path, "electrode file"))
    found = _from_text(path, read_text(path, "electrode file", MAX_BYTES))
    odd = [label for label in found.labels if not label.isascii()]
    if odd and encoding_of(path.read_bytes()) == "cp1252":
        note = f'"{path.name}" is not UTF-8. If the label "{odd[0]}" is wrong, save it as UTF-8.'
        return replace(found, notes=[*found.notes, note])
    return found


def _from_text(path: Path, text: str) -> Montage:
    name, suffix = path.name, path.suffix.lower()
    if "\0" in text or suffix == ".json":
        raise InputError(
            f'"{name}" is not an electrode file. Give an .elc, .sfp, .locs, .ced, .xyz, .bvef, '
            "BIDS electrodes.tsv or CSV file."
        )
    if suffix == ".bvef" or text.lstrip().startswith("<"):
        return _brainvision(name, text)
    if re.search(r"^[ \t]*NumberPositions", text, re.MULTILINE | re.IGNORECASE):
        return _asa(name, text)
    if digitised := read_digitised(name, text, suffix):
        return digitised
    table = read_table(name, text, suffix)
    sidecar = bids_sidecar(path, "*coordsystem.json") if suffix == ".tsv" else None
    return table if sidecar is None else _with_sidecar(table, sidecar)


def _asa(name: str, text: str) -> Montage:
    """.elc: positions, which may each start with "label:", then labels."""
    sections: dict[str, list[str]] = {}
    current: list[str] = []
    keyword = r"(positions(?:2d)?|labels|number[a-z]+|unit[a-z]+|headshapepoints|polygons)\b[\s=]*"
    for line in map(str.strip, text.split("\n")):
        if found := re.match(keyword, line, re.IGNORECASE):
            current, line = sections.setdefault(found[1].lower(), []), line[found.end() :]
        if line and not line.startswith("#"):
            current.append(line)
    rows = [line.rpartition(":") for line in sections.get("positions", [])]
    points = [[number(cell) for cell in values.split()] for _, _, values in rows]
    for (_, _, values), point in zip(rows, points, strict=True):
        if len(point) != 3 or None in point:
            raise InputError(f'"{name}" has "{values:.40}" among its positions. Expected x y z.')
    lines = sections.get("labels", [])
    spellings = [[row[0] for row in rows if row[0]], lines, "\t".join(lines).split("\t")]
    spellings.append(" ".join(lines).split())
    labels = next((each for each in spellings if len(each) == len(rows)), spellings[-1])
    declared = "".join(sections.get("numberpositions", [])[:1])
    if len(rows) != len(labels) or not (number(declared) or np.inf) <= len(rows):
        raise InputError(
            f'"{name}" declares {declared:.10} electrodes, and has {len(rows)} positions and '
            f"{len(labels)} labels. It is cut short or damaged; export it again."
        )
    unit = "".join(sections.get("unitposition", [])[:1]).lower()
    return make_montage(name, zip(labels, np.array(points, float), strict=True), None, unit)


def _brainvision(name: str, text: str) -> Montage:
    from defusedxml import ElementTree

    rows = []
    try:
        for node in ElementTree.fromstring(text.strip()).iterfind(".//{*}Electrode"):
            values = [node.findtext(f"{{*}}{tag}") for tag in ("Theta", "Phi", "Radius")]
            angles = [float(value.replace(",", ".")) for value in values]
            point = montage.from_angles(*angles) if np.isfinite(angles).all() else [np.nan] * 3
            rows.append((node.findtext("{*}Name", ""), point))
    except (ElementTree.ParseError, ValueError, AttributeError):
        raise InputError(
            f'"{name}" is not a BrainVision electrode file, or it is damaged. Each Electrode '
            "needs a Name, Theta, Phi and Radius."
        ) from None
    return make_montage(name, rows, "RAS")


def _from_variables(variables: Variables) -> Montage:
    """EEGLAB's chanlocs, FieldTrip's elec, or plain arrays."""
    labels, name = variables.labels(), variables.path.name
    columns = [variables.vector(axis) for axis in "xyz"]
    eeglab = all(column is not None and len(column) == len(labels or []) for column in columns)
    points = np.array(columns).T if eeglab else variables.points("elecpos chanpos electrodes pos")
    if labels is None or points is None or len(points) != len(labels):
        raise InputError(
            f'"{name}" holds no electrodes: it needs labels with X, Y and Z or elecpos, and has '
            f"{variables}."
        )
    return make_montage(name, zip(labels, points, strict=True), "ALS" if eeglab else None)


def bids_sidecar(path: Path, pattern: str, ignored: tuple[str, ...] = ()) -> Path | None:
    """The nearest file with the most of its entities, such as sub-01, and no other.

    It lies beside it, or is inherited from a folder above, up to the dataset's root. Entities that
    begin as one of `ignored` do not count.
    """
    entities, folders = set(path.name.split("_")[:-1]), [path.parent]
    above = Path(os.path.abspath(path)).parents[:_BIDS_DEPTH]  # a link's target lies elsewhere
    for depth, folder in enumerate(above):
        if (folder / "dataset_description.json").exists():
            folders += above[1 : depth + 1]
            break
    for folder in folders:
        fitting = {}
        for sidecar in sorted(folder.glob(pattern)):
            own = {part for part in sidecar.name.split("_")[:-1] if not part.startswith(ignored)}
            if own <= entities:
                fitting[sidecar] = len(own)
        if fitting:
            return max(fitting, key=lambda sidecar: fitting[sidecar])
    return None


def _with_sidecar(table: Montage, path: Path) -> Montage:
    text = read_text(path, "coordinate system", MAX_BYTES)
    try:
        about: dict[str, Any] = json.loads(text)
        system, unit = (str(about.get(f"EEGCoordinate{key}", "")) for key in ("System", "Units"))
        fiducials = {}
        for group in ("Fiducials", "AnatomicalLandmark"):
            if about.get(f"{group}CoordinateSystem", system) == system:
                own = METRES.get(about.get(f"{group}CoordinateUnits", unit), 1.0)
                for label, point in (about.get(f"{group}Coordinates") or {}).items():
                    values = np.array(point, float).reshape(3) * own / METRES.get(unit, own)
                    if (key := montage.fiducial(label)) and (np.abs(values) < 1e12).all():
                        fiducials[key] = values
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f'"{path.name}", beside the electrodes, is not a valid BIDS coordinate system. '
            "Correct or remove it."
        ) from None
    axes = next((a for a, forms in _BIDS_AXES.items() if re.fullmatch(forms, system.lower())), None)
    return replace(table, fiducials=fiducials | table.fiducials, axes=axes, unit=unit)
