"""MNE-Python's raw data, epochs and evoked responses as recordings."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtinv.inputs.files.blocks import unbroken
from rtinv.inputs.files.guards import check_rate
from rtinv.inputs.stream import Channel, Description, Epochs, Marker, Recording

Positions = dict[str, tuple[float, float, float]]

_CARDINAL, _EEG = 1, 2  # FIFF's kinds of point and of channel
_BIPOLAR, _AVERAGE_REFERENCE = 5, 10  # and of coil and of projector
_FIDUCIALS = {1: "LPA", 2: "Nz", 3: "RPA"}
_UNITS = {107: "V", 112: "T", 201: "T/m"}  # by FIFF's codes


def describe(name: str, info: Any) -> Description:
    check_rate(Path(name), info["sfreq"])
    channels = tuple(
        Channel(
            ch["ch_name"],
            "bipolar" if kind == "eeg" and ch["coil_type"] == _BIPOLAR else kind,
            _UNITS.get(ch["unit"], ""),
            bad=ch["ch_name"] in info["bads"],
        )
        for kind, ch in zip(info.get_channel_types(), info["chs"], strict=True)
    )
    projectors = tuple(
        dict(zip(projector["data"]["col_names"], pattern.tolist(), strict=True))
        for projector in info["projs"]
        if projector["active"] and projector["kind"] != _AVERAGE_REFERENCE
        for pattern in projector["data"]["data"]
    )
    return Description(
        name, info["sfreq"], channels, positions=positions(info), projectors=projectors
    )


def positions(info: Any) -> Positions:
    points = {ch["ch_name"]: ch["loc"][:3] for ch in info["chs"] if ch["kind"] == _EEG}
    points = {label: p for label, p in points.items() if np.isfinite(p).all() and p.any()}
    for point in (info["dig"] or []) if points else []:
        if point["kind"] == _CARDINAL and point["ident"] in _FIDUCIALS:
            points.setdefault(_FIDUCIALS[point["ident"]], point["r"])
    return {label: (float(x), float(y), float(z)) for label, (x, y, z) in points.items()}


def continuous(
    raw: Any, about: Description, notes: list[str], factors: np.ndarray | float = 1.0
) -> Recording:
    """`factors` are those by which MNE has multiplied each channel."""

    def rows(start: int, stop: int) -> np.ndarray:
        return raw.get_data(start=start, stop=stop, verbose="error").T / factors

    if raw.n_times:
        rows(raw.n_times - 1, raw.n_times)  # fail now if the end is missing
    markers = [
        Marker(float(onset - raw.first_time), str(label), "annotations")
        for onset, label in zip(raw.annotations.onset, raw.annotations.description, strict=True)
    ]
    return unbroken(about, raw.n_times, rows, markers, notes)


def evoked(average: Any, name: str) -> Recording:
    about, data, tmin = _in_epochs(name, average, True), average.data.T, float(average.times[0])
    notes = [f"This is an evoked response, which begins {-tmin:.4g} s before its event."]
    markers = [Marker(-tmin, average.comment or "", "events")]
    return unbroken(about, len(data), lambda start, stop: data[start:stop], markers, notes)


def epochs(trials: Any, name: str) -> Recording:
    about, length = _in_epochs(name, trials, False), len(trials.times)
    stacked = trials.get_data(copy=False, verbose="error")
    data = stacked.transpose(0, 2, 1).reshape(-1, len(about.channels))
    names = {code: label for label, code in trials.event_id.items()}
    markers = [
        Marker(n * length / about.sfreq - trials.tmin, names.get(code, str(code)), "events")
        for n, code in enumerate(trials.events[:, 2])
    ]
    notes = [f"The {len(stacked)} epochs of {length} samples are played end to end."]
    return unbroken(about, len(data), lambda start, stop: data[start:stop], markers, notes)


def _in_epochs(name: str, data: Any, average: bool) -> Description:
    levelled = data.baseline is not None or data.info["highpass"] > 0
    epochs = Epochs(len(data.times), float(data.times[0]), average, levelled)
    return replace(describe(name, data.info), epochs=epochs)
