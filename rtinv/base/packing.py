"""Plain values and arrays between rtinv's own processes: msgpack, and never pickle.

A message is its length, its msgpack, and then the bytes of its arrays. They stay outside the
msgpack because copying a large one would hold the interpreter.
"""

from collections.abc import Mapping
from typing import Any

import msgpack
import numpy as np

_ARRAY = "\0array"
_LENGTH_BYTES = 8
_NUMBERS = "biufc"


def plain(value: Any) -> Any:
    """NumPy values as the lists and numbers that msgpack and JSON know."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A header cannot hold a {type(value).__name__}.")


def pack(message: Any) -> list[bytes | memoryview]:
    """The parts to send, in order. Those of arrays share their memory."""
    contents: list[memoryview] = []

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind in _NUMBERS:
            contents.append(_bytes_of(np.ascontiguousarray(value)))
            return {_ARRAY: [value.dtype.str, value.shape]}
        return dict(value) if isinstance(value, Mapping) else plain(value)

    packed = msgpack.packb(message, default=set_aside)
    return [len(packed).to_bytes(_LENGTH_BYTES, "little") + packed, *contents]


def unpack(source: Any) -> Any:
    """The next message of a binary file or pipe. Raises `EOFError` if that ends first."""

    def restore(value: dict[str, Any]) -> Any:
        if _ARRAY not in value:
            return value
        dtype, shape = value[_ARRAY]
        if np.dtype(dtype).kind not in _NUMBERS:
            raise ValueError("an array must hold numbers")
        array = np.empty(shape, dtype)
        if source.readinto(_bytes_of(array)) != array.nbytes:
            raise EOFError
        return array

    length = int.from_bytes(_exactly(source, _LENGTH_BYTES), "little")
    return msgpack.unpackb(_exactly(source, length), object_hook=restore, strict_map_key=False)


def _exactly(source: Any, count: int) -> bytes:
    content: bytes = source.read(count)
    if len(content) < count:
        raise EOFError
    return content


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
