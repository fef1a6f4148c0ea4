"""BrainVision: a header, a file of samples and a file of markers."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtinv.base.text import read_text
from rtinv.inputs.files import from_mne
from rtinv.inputs.files.guards import check_rate, companion, cut_short, hushed, lacks_samples
from rtinv.inputs.stream import Channel, Chunk, Description, Recording
from rtinv.inputs.units import volts_per

_VALUE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def read(path: Path) -> Recording:
    import mne

    header = read_text(path, "BrainVision header", 16 << 20).partition("[Comment]")[0]
    notes: list[str] = []
    named = _entry(header, "DataFile")
    if not named:
        raise cut_short(path, "it names no data file")
    if not (samples := companion(path, named, ".eeg", notes)):
        raise lacks_samples(path, named)
    _check_length(samples, header, 1 if path.suffix.lower() == ".ahdr" else 0)
    named = _entry(header, "MarkerFile")
    markers = companion(path, named, ".vmrk", notes) if named else None
    if named and not markers:
        notes.append(f'The marker file "{named}" is missing, so there are no markers.')
    files = {"data_fname": samples.resolve(), "marker_fname": markers and markers.resolve()}
    with hushed():
        overrides = {key: file or False for key, file in files.items()}
        raw = mne.io.read_raw_brainvision(path, eog=(), overrides=overrides, verbose="error")
    check_rate(path, raw.info["sfreq"])
    section = header.partition("[Channel Infos]")[2].partition("\n[")[0]
    entries = {int(n): rest.split(",") for n, rest in re.findall(r"(?mi)^Ch(\d+)=(.*)", section)}
    channels = []
    for number, label in enumerate(raw.ch_names, 1):
        unit = "".join(entries.get(number, [])[3:4]).strip() or "µV"  # the format's default
        channels.append(Channel(label, "" if volts_per(unit) else "misc", unit))
    if pauses := sum(text.startswith("New Segment") for text in raw.annotations.description):
        notes.append(f"The recording was paused {pauses} time(s). Its parts are played end to end.")
    about = Description(
        path.name, raw.info["sfreq"], tuple(channels), positions=from_mne.positions(raw.info)
    )
    # MNE keeps the resolution in "cal", and the factor of the unit in "range".
    ranges, steps = np.array([(ch["range"], ch["cal"]) for ch in raw.info["chs"]]).T
    recording = from_mne.continuous(raw, about, notes, ranges)
    stored = _entry(header, "BinaryFormat")
    if _entry(header, "UseBigEndianOrder").upper() == "YES" and stored.startswith("INT"):
        return _byte_swapped(recording, steps, _VALUE_BYTES[stored])
    return recording


def _byte_swapped(recording: Recording, steps: np.ndarray, width: int) -> Recording:
    """MNE takes all integers for little-endian."""

    def chunks() -> Iterator[Chunk]:
        for chunk in recording.chunks():
            misread = np.round(chunk.data / steps).astype(f"i{width}")
            yield chunk._replace(data=misread.byteswap() * steps)

    return replace(recording, chunks=chunks)


def _entry(header: str, key: str) -> str:
    found = re.search(rf"(?mi)^{key}[ \t]*=(.*)", header)
    return found[1].strip() if found else ""


def _check_length(samples: Path, header: str, hidden: int) -> None:
    """A V-Amp stores one `hidden` channel more than it declares."""
    size = samples.stat().st_size
    if not size:
        raise cut_short(samples, "it is empty")
    if _entry(header, "DataFormat").upper() == "BINARY":
        value = _VALUE_BYTES.get(_entry(header, "BinaryFormat"), 1)
        count, rest = divmod(size, value * (int(_entry(header, "NumberOfChannels")) + hidden))
        if count < (declared := int(_entry(header, "DataPoints") or 0)):
            raise cut_short(samples, f"it holds {count:,} of {declared:,} samples")
        if rest:
            raise cut_short(samples, "it ends inside a sample")
