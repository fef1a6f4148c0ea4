"""Messages between the server and its workers: lists of plain values and arrays, in msgpack."""

import asyncio
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

from rtinv import wire

BEAT = 0.5  # s between a worker's signs of life


class Outbox:
    """Gathers a turn of the loop's messages into one frame."""

    def __init__(self, send: Callable[[bytes], object]) -> None:
        self._send = send
        self._loop = asyncio.get_running_loop()
        self._messages: list[tuple[Any, ...]] = []

    def put(self, *message: Any) -> None:
        if not self._messages:
            self._loop.call_soon(self._flush)
        self._messages.append(message)

    def _flush(self) -> None:
        messages, self._messages = self._messages, []
        self._send(msgpack.packb(messages, default=_packed))


def unpack(frame: Any) -> list[list[Any]]:
    return list(msgpack.unpackb(frame, ext_hook=_unpacked, strict_map_key=False))


def _packed(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return msgpack.ExtType(0, msgpack.packb([value.dtype.str, value.shape, value.tobytes()]))
    return wire.plain(value)


def _unpacked(code: int, content: bytes) -> np.ndarray:
    dtype, shape, values = msgpack.unpackb(content)
    return np.frombuffer(values, dtype).reshape(shape)
