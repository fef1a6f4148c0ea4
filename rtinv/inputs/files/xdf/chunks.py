"""XDF's chunks, and the layout of rtinv's own recordings (see docs/reference/formats.md)."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

MAGIC = b"XDF:"
FORMAT_VERSION = 3
FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET = 1, 2, 3, 4
EEG, STAMPS, MARKERS, EVENTS = 1, 2, 3, 4  # stream ids
FORMATS = {"float32": "<f4", "double64": "<f8"}


def sample_dtype(channel_format: str, n_channels: int) -> np.dtype[np.void]:
    """A numeric sample with its stamp written out."""
    values = (FORMATS[channel_format], (n_channels,))
    return np.dtype([("stamp_bytes", "u1"), ("time", "<f8"), ("values", *values)])


def chunk(tag: int, stream: int | None, content: bytes) -> bytes:
    body = struct.pack("<H", tag) + (b"" if stream is None else struct.pack("<I", stream)) + content
    return _length(len(body)) + body


def numbers(stream: int, channel_format: str, times: np.ndarray, values: np.ndarray) -> bytes:
    samples = np.empty(len(times), sample_dtype(channel_format, values.shape[1]))
    samples["stamp_bytes"], samples["time"], samples["values"] = 8, times, values
    return chunk(SAMPLES, stream, _length(len(samples)) + samples.tobytes())


def texts(stream: int, time: float, *values: str) -> bytes:
    encoded = (value.encode(errors="replace") for value in values)
    fields = b"".join(_length(len(value)) + value for value in encoded)
    return chunk(SAMPLES, stream, _length(1) + struct.pack("<Bd", 8, time) + fields)


def read_chunks(file: BinaryIO) -> Iterator[tuple[int, int, bytes]]:
    """The tag, stream and content of each whole chunk that `chunk` wrote, to the first broken."""
    size = file.seek(0, 2)
    file.seek(len(MAGIC))
    while len(start := file.read(5)) == 5 and start[0] == 4:
        length = int.from_bytes(start[1:], "little")
        if not 6 <= length <= size - file.tell():
            return
        body = file.read(length)
        tag, stream = struct.unpack_from("<HI", body)
        yield (tag, 0, body[2:]) if tag == FILE_HEADER else (tag, stream, body[6:])


def read_numbers(content: bytes, dtype: np.dtype[np.void]) -> np.ndarray:
    return np.frombuffer(content, dtype, offset=5)


def read_texts(content: bytes) -> tuple[float, list[str]]:
    time, place, values = struct.unpack_from("<d", content, 6)[0], 14, []
    while place < len(content):
        end = place + 5 + struct.unpack_from("<I", content, place + 1)[0]
        values.append(content[place + 5 : end].decode())
        place = end
    return time, values


def _length(count: int) -> bytes:
    return struct.pack("<BI", 4, count)
