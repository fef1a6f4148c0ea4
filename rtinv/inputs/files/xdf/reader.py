"""XDF: one EEG stream of the file, with the marker streams on its clock."""

import re
from pathlib import Path

import numpy as np

from rtinv.errors import InputError, listed
from rtinv.inputs.files.guards import check_rate
from rtinv.inputs.files.stamps import Axis, nominal_rate, typical_step
from rtinv.inputs.files.xdf import header
from rtinv.inputs.files.xdf.header import entry, is_markers
from rtinv.inputs.files.xdf.load import Stream, load
from rtinv.inputs.stream import Description, Marker, Recording
from rtinv.inputs.triggers import is_pause

_NEAR = 60.0  # s


def read(path: Path, sfreq: float | None, wanted: str | None) -> Recording:
    notes: list[str] = []
    streams, spools = load(path, notes)
    stream = _choose(path, streams, wanted, notes)
    info, stamps = stream["info"], stream["time_stamps"]
    spool = spools[info["stream_id"]]
    rate = float(entry(info, "nominal_srate")) or sfreq
    if not rate:
        if (step := typical_step(stamps)) <= 0:
            raise InputError(f'The stream in "{path}" states no rate. Give it with --sfreq.')
        rate = nominal_rate(step, len(stamps))
        notes.append(f"The stream states no rate. Its stamps give {rate:g} Hz.")
    check_rate(path, rate)
    axis = Axis([stamps], rate, notes)
    markers = [marker for other in streams if is_markers(other) for marker in _markers(other)]
    notes += _doubts(markers, stamps, axis)
    about = Description(
        path.name,
        rate,
        header.channels(info, spool.width, notes),
        entry(info, "channel_format").startswith("int"),
        header.positions(info),
    )
    return Recording(
        about,
        len(stamps),
        lambda: axis.chunks(spool.rows, spool.width),
        _on_axis(markers, stamps, axis),
        notes,
    )


def _choose(path: Path, streams: list[Stream], wanted: str | None, notes: list[str]) -> Stream:
    signals = [s for s in streams if not is_markers(s) and len(s["time_stamps"])]
    if not signals:
        truncated = "; it is truncated" if notes else ""
        raise InputError(
            f'"{path}" holds no samples of a signal{truncated}. Check '
            "that the EEG stream was selected in the recorder."
        )
    matches = signals
    if wanted is not None:
        matches = (
            [s for s in signals if wanted == entry(s["info"], "name")]
            or [s for s in signals if wanted == str(s["info"]["stream_id"])]
            or [s for s in signals if wanted == entry(s["info"], "source_id")]
            or [s for s in signals if wanted.casefold() == entry(s["info"], "name").casefold()]
        )
    typed = [s for s in matches if re.match(r"(?i)e[ex]g$", entry(s["info"], "type"))]
    matches = typed or [s for s in matches if entry(s["info"], "channel_count") != "1"] or matches
    if len(matches) != 1:
        problem = "several streams that could be the EEG" if matches else f'no signal "{wanted}"'
        raise InputError(
            f'"{path}" has {problem}. Give --stream the number or name of one: '
            f"{listed(map(_shown, matches or signals), 20)}."
        )
    if wanted is None and len(signals) > 1:
        notes.append(f"Of {len(signals)} signals, stream {_shown(matches[0])} is used.")
    return matches[0]


def _shown(stream: Stream) -> str:
    info = stream["info"]
    kind, count = entry(info, "type") or "no type", entry(info, "channel_count")
    return f'{info["stream_id"]} "{entry(info, "name")}" ({kind}, {count} channels)'


def _markers(stream: Stream) -> list[Marker]:
    stamps, values = stream["time_stamps"], stream["time_series"]
    if isinstance(values, np.ndarray):
        if rate := float(entry(stream["info"], "nominal_srate")):  # each new level is an event
            new = np.diff(values, axis=0, prepend=0).any(axis=1)
            new = (new | is_pause(np.diff(stamps, prepend=0), rate)) & values.any(axis=1)
            stamps, values = stamps[new], values[new]
        values = [[str(value).removesuffix(".0") for value in row] for row in values]
    return [
        Marker(float(stamp), ",".join(row), entry(stream["info"], "name"))
        for stamp, row in zip(stamps, values, strict=False)
        if any(row) and np.isfinite(stamp)
    ]


def _doubts(markers: list[Marker], stamps: np.ndarray, axis: Axis) -> list[str]:
    first, last = np.nanmin(stamps) - _NEAR, np.nanmax(stamps) + _NEAR
    near = {marker.source for marker in markers if first <= marker.time <= last}
    if far := sorted({marker.source for marker in markers} - near):
        return [
            f"The markers of {listed(far)} are on another clock than the EEG, and all lie outside "
            "it. Stamp both with LSL's local_clock()."
        ]
    if markers and axis.jumps:
        return ["Markers may be misplaced, unless their clock jumped with the EEG's."]
    return []


def _on_axis(markers: list[Marker], stamps: np.ndarray, axis: Axis) -> list[Marker]:
    if not axis.jumps:
        return [marker._replace(time=marker.time - axis.origin) for marker in markers]
    order = np.argsort(stamps)
    rows = order[np.searchsorted(stamps[order], [m.time for m in markers]).clip(1) - 1]
    return [
        marker._replace(time=float(marker.time - stamps[row] + axis.time(row)))
        for marker, row in zip(markers, rows, strict=True)
    ]
