"""What the files beside a BIDS recording add to it: channels, electrodes and events."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtinv.base.text import encoding_of, read_text, tidy
from rtinv.errors import InputError
from rtinv.head.electrodes.files import bids_sidecar, read_montage
from rtinv.head.electrodes.orient import TO_RAS
from rtinv.inputs.stream import Channel, Marker, Recording

_MAX_BYTES = 64 << 20
_UNKNOWN = ("", "n/a")


def with_sidecars(recording: Recording, path: Path) -> Recording:
    if not (path.name.startswith("sub-") and path.stem.endswith("_eeg")):
        return recording
    about, markers, used = recording.description, recording.markers, []
    if table := _sidecar(path, "channels"):
        rows = {row["name"]: row for row in _rows(table, "name")}
        channels = (_as_listed(c, rows.get(tidy(c.label), {})) for c in about.channels)
        about = replace(about, channels=tuple(channels))
        used.append(table)
    if table := _sidecar(path, "electrodes"):
        try:
            about = replace(about, positions=_positions(table))
            used.append(table)
        except InputError as error:  # the labels may do without them
            recording.notes.append(f"The BIDS electrodes are not used. {error}")
    if table := _sidecar(path, "events"):
        markers = _events(table)  # they take the place of the file's own, which they repeat
        used.append(table)
    for table in used:
        if encoding_of(table.read_bytes()) == "cp1252":
            recording.notes.append(f'"{table.name}" is not UTF-8, so labels may be wrong.')
    if used:
        recording.notes.append(f"Read with it: {', '.join(table.name for table in used)}.")
    return replace(recording, description=about, markers=markers)


def _sidecar(path: Path, suffix: str) -> Path | None:
    return bids_sidecar(path, f"*_{suffix}.tsv", ignored=("space-",))


def _rows(table: Path, needed: str) -> list[dict[str, str]]:
    lines = [
        line for line in read_text(table, "BIDS table", _MAX_BYTES).split("\n") if line.strip()
    ]
    header, *rows = [[*map(tidy, row)] for row in csv.reader(lines or [""], delimiter="\t")]
    header = [name.casefold().replace(" ", "_") for name in header]
    if needed not in header:
        raise InputError(
            f'"{table}" has no column "{needed}". Save it with a header and tabs, or remove it.'
        )
    return [dict.fromkeys(header, "") | dict(zip(header, row, strict=False)) for row in rows]


def _as_listed(channel: Channel, row: dict[str, str]) -> Channel:
    """The unit stays the file's, since the values are read in that."""
    if row.get("status", "").casefold() == "bad":
        channel = channel._replace(bad=True)
    kind = row.get("type", "").casefold()
    return channel if kind in (*_UNKNOWN, "eeg") else channel._replace(type=kind)


def _positions(table: Path) -> dict[str, tuple[float, float, float]]:
    montage = read_montage(table)
    points = dict(zip(montage.labels, montage.points, strict=True)) | montage.fiducials
    positions = {}
    for label, point in points.items():
        if np.isfinite(point).all():
            x, y, z = (point @ TO_RAS[montage.axes or "RAS"]).tolist()
            positions[label] = (x, y, z)
    return positions


def _events(table: Path) -> list[Marker]:
    markers = []
    for line, row in enumerate(_rows(table, "onset"), 2):
        if row["onset"] in _UNKNOWN:
            continue
        try:
            onset = float(row["onset"].replace(",", "."))
        except ValueError:
            onset = np.nan
        if not np.isfinite(onset):
            raise InputError(f'Row {line} of "{table}" has no number as its onset. Correct it.')
        labels = [row[key] for key in ("trial_type", "value") if row.get(key, "") not in _UNKNOWN]
        markers.append(Marker(onset, labels[0] if labels else "", "events"))
    return markers
