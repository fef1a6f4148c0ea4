"""EEGLAB data sets, continuous or in epochs, with the samples inside or in an .fdt file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtinv.errors import InputError
from rtinv.inputs.files.blocks import Rows, unbroken
from rtinv.inputs.files.from_mne import Positions
from rtinv.inputs.files.guards import check_rate, companion, cut_short, hushed, lacks_samples
from rtinv.inputs.stream import Channel, Description, Epochs, Marker, Recording

_NOSE_TURNS = {"+X": 1j, "+Y": 1, "-X": -1j, "-Y": -1}  # bring x + iy to right + i front
_FIDUCIALS = dict.fromkeys(("nz", "nas", "nasion", "fidnz"), "Nz")
_FIDUCIALS |= {"lpa": "LPA", "fidt9": "LPA", "rpa": "RPA", "fidt10": "RPA"}
_HEAD_RADIUS = 0.095  # m


def read(path: Path) -> Recording:
    from pymatreader import read_mat

    with hushed():
        content = read_mat(path, ignore_fields=["icaact", "reject", "stats", "dipfit"])
    eeg = content.get("EEG", content)
    if not isinstance(eeg, dict) or not {"data", "srate", "nbchan", "pnts"} <= eeg.keys():
        raise InputError(
            f'"{path}" is a MATLAB file without an EEGLAB data set, or is truncated. Save the '
            "recording from EEGLAB as .set, or export it as EDF or CSV."
        )
    sfreq, width, length = float(eeg["srate"]), int(eeg["nbchan"]), int(eeg["pnts"])
    check_rate(path, sfreq)
    trials = int(eeg.get("trials", 1))
    notes, epochs = [], None
    if trials > 1:
        notes.append(f"The {trials} epochs of {length} samples are played end to end.")
    if (tmin := float(eeg.get("xmin", 0))) < 0 or trials > 1:  # continuous data begins at 0
        epochs = Epochs(length, tmin, average=trials == 1)
    rows = _rows(path, eeg["data"], (width, length, trials), notes)
    places = _structs(eeg.get("chanlocs"))
    if places and len(places) != width:
        notes.append(f"The {len(places)} labels are not used, as there are {width} channels.")
        places = []
    channels = tuple(
        Channel(_text(place.get("labels")), _text(place.get("type")), "µV")
        for place in places or [{}] * width
    )
    markers = [
        Marker((latency - 1) / sfreq, _text(event.get("type")), "events")
        for event in _structs(eeg.get("event"))
        if np.isfinite(latency := _number(event.get("latency")))
    ]
    info = next(iter(_structs(eeg.get("chaninfo"), single=True)), {})
    about = Description(path.name, sfreq, channels, positions=_positions(places, info))
    return unbroken(replace(about, epochs=epochs), length * trials, rows, markers, notes)


def _rows(path: Path, data: Any, shape: tuple[int, int, int], notes: list[str]) -> Rows:
    width, count = shape[0], shape[1] * shape[2]
    if not isinstance(data, str):
        array = np.asarray(data)
        if array.squeeze().shape != tuple(size for size in shape if size != 1):
            raise ValueError(f"its data have the shape {array.shape}, not {shape}")
        samples = array.reshape(width, count, order="F").T
        return lambda start, stop: samples[start:stop]
    if not (file := companion(path, data, ".fdt", notes)):
        raise lacks_samples(path, data)
    present = file.stat().st_size // (4 * width)
    if present < count:
        raise cut_short(file, f"it holds {present:,} of {count:,} samples")
    if present > count:
        raise InputError(
            f'"{file}" holds {present:,} samples, but "{path.name}" describes {count:,}, so they '
            "do not belong together. Save the data set again."
        )
    if file.suffix.lower() == ".dat":  # the older layout, one channel after another
        return lambda start, stop: np.memmap(file, "<f4", "r", 0, (width, count))[:, start:stop].T
    return lambda start, stop: np.fromfile(
        file, "<f4", (stop - start) * width, offset=4 * start * width
    ).reshape(-1, width)


def _structs(value: Any, single: bool = False) -> list[dict[str, Any]]:
    """A MATLAB struct array, which pymatreader gives as one dict of lists."""
    if isinstance(value, list):
        return [item for item in value if isinstance(item, dict)]
    if not isinstance(value, dict) or not value:
        return []
    if single or not all(isinstance(field, list | np.ndarray) for field in value.values()):
        return [value]
    count = max(len(field) for field in value.values())
    full = {key: field for key, field in value.items() if len(field) == count}
    return [{key: field[n] for key, field in full.items()} for n in range(count)]


def _number(value: Any) -> float:
    array = np.asarray(value)
    return float(array.item()) if array.size == 1 and array.dtype.kind in "fiu" else np.nan


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip(" \0")
    return f"{number:.15g}" if np.isfinite(number := _number(value)) else ""


def _positions(places: list[dict[str, Any]], info: dict[str, Any]) -> Positions:
    turn = _NOSE_TURNS.get(_text(info.get("nosedir")).upper(), 1j)
    extras = [
        extra | {"labels": _FIDUCIALS[key]}
        for extra in _structs(info.get("nodatchans"))
        if (key := _text(extra.get("labels")).casefold()) in _FIDUCIALS
    ]
    points = {}
    for place in places + extras:
        x, y, z = (_number(place.get(axis)) for axis in "XYZ")
        flat = complex(x, y) * turn
        if (label := _text(place.get("labels"))) and 0 < abs(flat) + abs(z) < np.inf:
            points[label] = (flat.real, flat.imag, z)
    if not points:
        return {}
    # EEGLAB states no unit: heads come in m, cm or mm, or on a sphere of radius 1.
    radius = np.median(np.linalg.norm(list(points.values()), axis=1))
    fitting = (unit for unit in (1, 1e-2, 1e-3) if 0.06 < radius * unit < 0.14)
    scale = float(next(fitting, _HEAD_RADIUS / radius))
    return {label: (x * scale, y * scale, z * scale) for label, (x, y, z) in points.items()}
