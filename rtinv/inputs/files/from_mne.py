"""What is common to the recordings that MNE-Python reads."""

from typing import Any

import numpy as np

from rtinv.inputs.files.blocks import unbroken
from rtinv.inputs.stream import Description, Marker, Recording

Positions = dict[str, tuple[float, float, float]]

_CARDINAL, _EEG = 1, 2  # FIFF's kinds of point and of channel
_FIDUCIALS = {1: "LPA", 2: "Nz", 3: "RPA"}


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
