"""Messages between the front and its workers: lists of plain values and arrays, in msgpack."""

import asyncio
import io
from collections.abc import Callable
from typing import Any

from rtinv.base.packing import pack, unpack

BEAT = 0.5  # s between signs of life
SILENCE = 4.0  # s after which the other side is taken for gone
OLD_WATCHERS = 10.0  # s in which the subscribers of a front that was away may come back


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
        gathered, self._messages = self._messages, []
        self._send(b"".join(pack(gathered)))


def messages(frame: Any) -> list[list[Any]]:
    """Those that an `Outbox` has put into this frame."""
    return list(unpack(io.BytesIO(frame)))
