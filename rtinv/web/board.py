"""What browsers may fetch: the last few packets of each kind, encoded once for all of them.

A browser has only a cursor here, so one that is slow or stalled costs no memory.
"""

import json
import struct
from collections import deque
from collections.abc import Iterable
from itertools import count, takewhile

import numpy as np

from rtinv.results.events import as_json
from rtinv.transport.wire import Header

_serials = count(1)  # shared, so that one cursor serves several boards


class Board:
    def __init__(self) -> None:
        self.logs: dict[str, deque[tuple[int, bytes]]] = {}

    def post(
        self, kind: str, header: Header, data: np.ndarray | None = None, keep: int = 1
    ) -> None:
        log = self.logs.setdefault(kind, deque(maxlen=keep))
        log.append((next(_serials), packet(kind, header, data)))

    def forget(self, *kinds: str) -> None:
        for kind in kinds:
            self.logs.pop(kind, None)


def news(boards: Iterable[Board], cursor: int) -> tuple[int, bytes]:
    """The next cursor, and the packets after this one in the order of their posting."""
    fresh = sorted(
        entry
        for board in boards
        for log in board.logs.values()
        for entry in takewhile(lambda entry: entry[0] > cursor, reversed(log))
    )
    return (fresh[-1][0] if fresh else cursor), b"".join(data for _, data in fresh)


def packet(kind: str, header: Header, data: np.ndarray | None) -> bytes:
    """Two lengths in bytes, JSON padded to a multiple of four, and float32 values."""
    text = json.dumps(as_json(header | {"kind": kind}), default=str).encode()
    text += b" " * (-len(text) % 4)
    values = b"" if data is None else np.nan_to_num(np.asarray(data, "<f4")).tobytes()
    return struct.pack("<II", len(text), len(values)) + text + values
