"""XDF: one EEG stream of the file, with the marker streams on its clock."""

import re
from pathlib import Path

from rtinv.errors import InputError, listed
from rtinv.inputs.files.guards import check_rate
from rtinv.inputs.files.stamps import Axis, nominal_rate, typical_step
from rtinv.inputs.files.xdf import header
from rtinv.inputs.files.xdf.header import entry, is_markers
from rtinv.inputs.files.xdf.load import Stream, load
from rtinv.inputs.files.xdf.markers import place_markers
from rtinv.inputs.stream import Description, Recording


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
    markers = [
        marker
        for other in filter(is_markers, streams)
        for marker in place_markers(other, stream, axis, notes)
    ]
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
        markers,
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
