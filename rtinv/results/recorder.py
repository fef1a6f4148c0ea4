"""Record a live session as XDF, on a thread of its own."""

import base64
import json
import os
import struct
import threading
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from rtinv.base.storage import check_name
from rtinv.base.text import printable
from rtinv.errors import InputError
from rtinv.inputs.files.xdf import chunks as xdf
from rtinv.inputs.stream import Change, Chunk, Description, Marker
from rtinv.system.files import create_new

INTERVAL = 0.25  # s between writes
MAX_BACKLOG = 64 << 20  # bytes that wait for the disk; later samples are left out
_OFFSET_INTERVAL = 5.0  # s


def target(path: Path) -> Path:
    """The file that `--record PATH` means, checked before the session begins."""
    if path.is_dir():
        path = path / f"rtinv-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.xdf"
    if not path.suffix:
        path = path.with_suffix(".xdf")
    check_name(path)
    if os.path.lexists(path):
        raise InputError(f'"{path}" exists, and a recording never overwrites. Choose another name.')
    if path.suffix.lower() != ".xdf":
        raise InputError(f'Recordings are XDF files. Use --record "{path.with_suffix(".xdf")}".')
    if not os.access(path.parent, os.W_OK):
        raise InputError(f'Cannot record into "{path.parent}": it is not a folder open to writing.')
    return path


class Recorder:
    """Appends whole chunks only, so the file opens whenever the process is killed.

    If `path` is taken, it writes NAME-2.xdf, and so on. `report` is called from the writing
    thread with the reason when writing fails, and with None when it works again.
    """

    def __init__(
        self,
        path: Path,
        description: Description,
        settings: Mapping[str, Any],
        first_sample: int,
        report: Callable[[str | None], None],
    ) -> None:
        self.path = path
        self._format = "float32" if description.single_precision else "double64"
        self._first_sample = first_sample
        self._report = report
        self._index = 0
        self._time = 0.0
        self._offset_time = -np.inf
        self._lock = threading.Lock()
        self._chunks: list[tuple[Chunk, int]] = []
        self._backlog = 0
        self._overflowed = False
        self._unwritten = bytearray(_headers(description, self._format, settings))
        self._texts: list[bytes] = []
        self._file: int | None = None
        self._size = 0
        self._failing = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def samples(self, chunk: Chunk) -> None:
        with self._lock:
            if self._backlog < MAX_BACKLOG:
                self._chunks.append((chunk, self._index))
                self._backlog += chunk.data.nbytes + 512
            else:
                self._overflowed = True
        self._index += len(chunk.times)
        self._time = float(chunk.times[-1])

    def gap(self, count: int) -> None:
        self._event(event="gap", index=self._index, samples=count)
        self._index += count

    def swap(self, asked: int, taken: int) -> None:
        self._event(
            event="swap", asked=asked - self._first_sample, taken=taken - self._first_sample
        )

    def change(self, change: Change) -> None:
        self._event(event="change", **change._asdict())

    def calibration(self, packed: bytes) -> None:
        """One that was taken before the recording began."""
        self._event(event="calibration", packed=base64.b64encode(packed).decode())

    def marker(self, marker: Marker) -> None:
        self._text(xdf.texts(xdf.MARKERS, marker.time, marker.label, marker.source))

    def close(self, wait: bool) -> None:
        self._closing.set()
        if wait:
            self._thread.join(0.6)  # a disk that hangs must not hold up Ctrl-C

    def _event(self, **fields: Any) -> None:
        self._text(xdf.texts(xdf.EVENTS, self._time, json.dumps(fields)))

    def _text(self, encoded: bytes) -> None:
        with self._lock:
            if self._backlog < 2 * MAX_BACKLOG:
                self._texts.append(encoded)
                self._backlog += len(encoded)

    def _run(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(INTERVAL)
            problem = self._write()
            if (problem is not None) != self._failing:
                self._failing = problem is not None
                self._report(problem)
        if self._file is not None:
            os.close(self._file)

    def _write(self) -> str | None:
        """What a full disk refuses waits in memory, and is written when there is room."""
        try:
            self._append()
            with self._lock:
                chunks, texts, overflowed = self._chunks, self._texts, self._overflowed
                self._chunks, self._texts, self._backlog, self._overflowed = [], [], 0, False
            self._unwritten += b"".join([*self._encoded(chunks), *texts])
            self._append()
        except OSError as error:
            return str(error.strerror)
        return "The disk is too slow" if overflowed and not self._failing else None

    def _append(self) -> None:
        if self._file is None:
            self._file = self._create()
        try:
            os.lseek(self._file, self._size, os.SEEK_SET)
            done = 0
            while done < len(self._unwritten):
                done += os.write(self._file, self._unwritten[done:])
            if done:
                os.fsync(self._file)
        except OSError:
            os.ftruncate(self._file, self._size)
            raise
        self._size += done
        self._unwritten.clear()

    def _create(self) -> int:
        first = self.path
        for number in range(2, 1 << 30):
            try:
                return create_new(self.path)
            except FileExistsError:
                self.path = first.with_stem(f"{first.stem}-{number}")
        raise FileExistsError

    def _encoded(self, chunks: list[tuple[Chunk, int]]) -> Iterable[bytes]:
        if not chunks:
            return
        times = np.concatenate([chunk.times for chunk, _ in chunks])
        stamps = np.concatenate([c.times if c.stamps is None else c.stamps for c, _ in chunks])
        index = np.concatenate([first + np.arange(len(chunk.times)) for chunk, first in chunks])
        if times[0] - self._offset_time > _OFFSET_INTERVAL:
            # All streams are on the engine's clock already, but readers expect offsets.
            self._offset_time = times[0]
            for stream in (xdf.EEG, xdf.STAMPS, xdf.MARKERS, xdf.EVENTS):
                yield xdf.chunk(xdf.CLOCK_OFFSET, stream, struct.pack("<dd", times[0], 0))
        yield xdf.numbers(xdf.STAMPS, "double64", times, np.stack([stamps, index], axis=1))
        yield xdf.numbers(xdf.EEG, self._format, times, np.concatenate([c.data for c, _ in chunks]))


def _headers(about: Description, channel_format: str, settings: Mapping[str, Any]) -> bytes:
    own = {"version": xdf.FORMAT_VERSION, "settings": settings, "integer": about.integer}
    stored = [channel.stored() for channel in about.channels]
    own |= {"name": about.name, "channels": stored, "positions": dict(about.positions)}
    file_header = {"version": "1.0", "datetime": datetime.now(UTC).isoformat()}
    file_header["rtinv"] = json.dumps(own)
    eeg = [
        {"label": c.label, "type": c.type, "unit": c.unit, "scaling_factor": c.scale}
        for c in about.channels
    ]
    streams = {
        xdf.EEG: (about.name, "EEG", about.sfreq, channel_format, eeg),
        xdf.STAMPS: ("rtinv-stamps", "Timing", about.sfreq, "double64", _named("stamp", "index")),
        xdf.MARKERS: ("rtinv-markers", "Markers", 0, "string", _named("label", "source")),
        xdf.EVENTS: ("rtinv-events", "Log", 0, "string", _named("json")),
    }
    parts = [xdf.MAGIC, xdf.chunk(xdf.FILE_HEADER, None, tostring(_element("info", file_header)))]
    for stream, (name, kind, sfreq, values, channels) in streams.items():
        fields = {
            "name": name,
            "type": kind,
            "channel_count": len(channels),
            "nominal_srate": sfreq,
        }
        info = _element("info", fields | {"channel_format": values})
        desc = SubElement(info, "desc")
        # Without this, readers fit one line through the times, across any short gap.
        desc.append(_element("synchronization", {"can_drop_samples": "true"}))
        listing = SubElement(desc, "channels")
        listing.extend(_element("channel", channel) for channel in channels)
        parts.append(xdf.chunk(xdf.STREAM_HEADER, stream, tostring(info)))
    return b"".join(parts)


def _named(*labels: str) -> list[dict[str, object]]:
    return [{"label": label} for label in labels]


def _element(tag: str, children: Mapping[str, object]) -> Element:
    element = Element(tag)
    for name, value in children.items():
        SubElement(element, name).text = printable(value)
    return element
