"""Hand out samples a block at a time, so that memory does not grow with the file."""

import tempfile
import weakref
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from rtinv.inputs.stream import Chunk, Description, Marker, Recording

BLOCK_VALUES = 1 << 18

Rows = Callable[[int, int], np.ndarray]  # from start and stop to (samples, channels)


def spans(count: int, width: int) -> Iterator[tuple[int, int]]:
    step = max(1, BLOCK_VALUES // max(1, width))
    for start in range(0, count, step):
        yield start, min(start + step, count)


def unbroken(
    about: Description, count: int, rows: Rows, markers: list[Marker], notes: list[str]
) -> Recording:
    """A recording without stamps or losses."""

    def chunks() -> Iterator[Chunk]:
        for start, stop in spans(count, len(about.channels)):
            data = np.ascontiguousarray(rows(start, stop), float)
            yield Chunk(data, np.arange(start, stop) / about.sfreq)

    return Recording(about, int(count), chunks, markers, notes)


class Spool:
    """Rows in a temporary file that vanishes with this object."""

    def __init__(self, width: int, dtype: DTypeLike = float) -> None:
        self.width = width
        self.count = 0
        self._dtype = np.dtype(dtype)
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        self._file.seek(0, 2)
        self._file.write(np.asarray(rows, self._dtype).tobytes())
        self.count += len(rows)

    def rows(self, start: int, stop: int) -> np.ndarray:
        rows = np.empty((min(stop, self.count) - start, self.width), self._dtype)
        self._file.seek(start * self.width * self._dtype.itemsize)
        self._file.readinto(rows.data)
        return rows
