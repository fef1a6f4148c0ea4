"""Read rtinv's own recordings, with the settings and swaps that repeat the live session."""

import base64
import json
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
from defusedxml.ElementTree import fromstring

from rtinv.errors import InputError
from rtinv.inputs.files.xdf import chunks as xdf
from rtinv.inputs.stream import Change, Channel, Chunk, Description, LiveSession, Marker, Recording

_STAMPS = xdf.sample_dtype("double64", 2)
_DAMAGE = (KeyError, IndexError, TypeError, ValueError, ParseError, struct.error)


def is_session_file(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            start = file.read(256)
    except OSError:
        return False
    return start.startswith(xdf.MAGIC) and b"<rtinv>" in start


def recorded_settings(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            own = _own_header(path, file)
        settings = dict(own["settings"])
        if own["version"] < 2:  # it was published before there was cleaning
            settings["signal"] = {**settings.get("signal", {}), "clean": False}
        return settings
    except _DAMAGE as error:
        raise _unreadable(path, error) from None


def read(path: Path) -> Recording:
    try:
        return _read(path)
    except _DAMAGE as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    return InputError(f'The recording "{path}" is damaged, or ended before its first sample.')


def _own_header(path: Path, file: Any) -> dict[str, Any]:
    content = next(xdf.read_chunks(file), (0, 0, b""))[2]
    own: dict[str, Any] = json.loads(fromstring(content).findtext("rtinv"))
    if own["version"] > xdf.FORMAT_VERSION:
        raise InputError(f'"{path}" is a recording of version {own["version"]}. Upgrade rtinv.')
    return own


def _read(path: Path) -> Recording:
    markers, swaps, spans, notes = [], {}, [], []
    changes, calibration = [], None
    with path.open("rb") as file:
        own = _own_header(path, file)
        info = next((c for tag, s, c in xdf.read_chunks(file) if s == xdf.EEG), b"")
        sfreq, values = (fromstring(info).findtext(k) for k in ("nominal_srate", "channel_format"))
        dtype = xdf.sample_dtype(values, len(own["channels"]))
        for tag, stream, content in xdf.read_chunks(file):
            end = file.tell()
            if tag == xdf.SAMPLES and stream == xdf.EEG:
                samples = xdf.read_numbers(content, dtype)
                spans.append((float(samples["time"][0]), len(samples)))
            elif tag == xdf.SAMPLES and stream == xdf.MARKERS:
                time, (label, source) = xdf.read_texts(content)
                markers.append(Marker(time, label, source))
            elif tag == xdf.SAMPLES and stream == xdf.EVENTS:
                event = json.loads(xdf.read_texts(content)[1][0])
                if event["event"] == "swap":
                    swaps[int(event["asked"])] = int(event["taken"])
                elif event["event"] == "change":
                    tables = dict(event["inverse"]), dict(event["calibration"])
                    change = Change(*tables, float(event["baseline"]), bool(event["forget"]))
                    changes.append((xdf.read_texts(content)[0], change))
                elif event["event"] == "calibration":
                    calibration = base64.b64decode(event["packed"])
    start, count = spans[0][0], sum(length for _, length in spans)
    if unread := path.stat().st_size - end:
        notes.append(
            f'The last {unread:,} bytes of "{path.name}" are cut off or damaged, and skipped.'
        )
    description = Description(
        name=own["name"],
        sfreq=float(sfreq),
        channels=tuple(Channel(*channel) for channel in own["channels"]),
        integer=own["integer"],
        positions={label: tuple(place) for label, place in own["positions"].items()},
    )
    return Recording(
        description,
        count,
        lambda: _chunks(path, dtype, start),
        [marker._replace(time=marker.time - start) for marker in markers],
        notes,
        LiveSession(swaps, [(time - start, change) for time, change in changes], calibration),
    )


def _chunks(path: Path, dtype: np.dtype[np.void], start: float) -> Iterator[Chunk]:
    """Each chunk of EEG follows its chunk of indices, and a step in those is a gap."""
    expected, index = 0, np.empty(0, int)
    with path.open("rb") as file:
        for tag, stream, content in xdf.read_chunks(file):
            if tag == xdf.SAMPLES and stream == xdf.STAMPS:
                index = xdf.read_numbers(content, _STAMPS)["values"][:, 1].astype(int)
            elif tag == xdf.SAMPLES and stream == xdf.EEG:
                samples = xdf.read_numbers(content, dtype)
                for rows in np.split(
                    np.arange(len(index)), np.flatnonzero(np.diff(index) != 1) + 1
                ):
                    data, times = samples["values"][rows].astype(float), samples["time"][rows]
                    yield Chunk(data, times - start, int(index[rows[0]] - expected))
                    expected = index[rows[-1]] + 1
