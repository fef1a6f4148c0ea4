"""Run pyxdf quietly over the intact part of a file, and keep the samples on disk."""

import gzip
import io
import logging
from pathlib import Path
from typing import Any

import numpy as np

from rtinv.inputs.files.blocks import Spool
from rtinv.inputs.files.guards import hushed
from rtinv.inputs.files.xdf.header import is_markers

Stream = dict[str, Any]

_LARGEST_CHUNK = 16 << 20  # bytes


class _Damage(logging.Handler):
    seen = False

    def emit(self, record: logging.LogRecord) -> None:
        self.seen = True


def load(path: Path, notes: list[str]) -> tuple[list[Stream], dict[int, Spool]]:
    """All streams, with the samples of the signals on disk.

    A marker stream's `written_after` has each signal's count of samples before each marker.
    """
    import pyxdf

    spools: dict[int, Spool] = {}
    written_after: dict[int, list[dict[int, int]]] = {}
    failures: list[OSError] = []

    def divert(values: Any, stamps: np.ndarray, stream: Stream, key: int) -> tuple[Any, ...]:
        if is_markers(stream):
            before = {signal: spool.count for signal, spool in spools.items()}
            written_after.setdefault(key, []).extend([before] * len(stamps))
            return values, stamps, stream
        try:
            if key not in spools:
                spools[key] = Spool(values.shape[1], values.dtype)
            spools[key].append(values)
        except OSError as error:  # pyxdf would take it for damage and go on
            failures.append(error)
        return np.empty((len(stamps), 0)), stamps, stream

    logger, damage = logging.getLogger("pyxdf"), _Damage(logging.ERROR)
    logger.addHandler(damage)
    propagate, logger.propagate = logger.propagate, False
    try:
        with hushed(), _open(path) as content:
            streams, _ = pyxdf.load_xdf(content, on_chunk=divert, dejitter_timestamps=False)
    finally:
        logger.removeHandler(damage)
        logger.propagate = propagate
    if failures:
        raise failures[0]
    if damage.seen or not all("footer" in stream for stream in streams):
        notes.append("The file is truncated, damaged or was not closed. What is intact is read.")
    for stream in streams:
        stream["written_after"] = written_after.get(stream["info"]["stream_id"], [])
    return streams, spools


class _Start(io.FileIO):
    """The first bytes of a file."""

    def __init__(self, path: Path, size: int) -> None:
        super().__init__(path)
        self._size = size

    def readinto(self, buffer: Any) -> int:
        return super().readinto(memoryview(buffer)[: max(0, self._size - self.tell())]) or 0


def _open(path: Path) -> io.BufferedIOBase:
    """Without a cut-off last chunk, on which pyxdf fails or makes up a sample."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            return gzip.open(path)
        whole = end = file.tell()
        while (width := file.read(1)) in (b"\1", b"\4", b"\10"):
            end += 1 + width[0] + int.from_bytes(file.read(width[0]), "little")
            if end > size:
                break
            whole = file.seek(end)
    # Damage further in is left to pyxdf, which finds the next boundary.
    cut = end > size and size - whole < _LARGEST_CHUNK
    return io.BufferedReader(_Start(path, whole if cut else size))
