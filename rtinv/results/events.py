"""Write plugins' messages, alarms and `quality` as JSON lines, beside another sink."""

import json
import math
from typing import Any, BinaryIO

import numpy as np

from rtinv.inverse.operator import Operator
from rtinv.transport import wire
from rtinv.transport.sink import Sink

MAX_VALUES = 100_000  # a larger array is given by its shape alone


class EventsFile:
    def __init__(self, file: BinaryIO, beside: Sink | None) -> None:
        self._file = file
        self._beside = beside

    def wants(self, kind: str) -> bool:
        return is_event(kind) or bool(self._beside and self._beside.wants(kind))

    def announce(self, operator: Operator, info: wire.Header) -> None:
        if self._beside:
            self._beside.announce(operator, info)

    def send(self, kind: str, header: wire.Header, data: np.ndarray | None = None) -> None:
        if self._beside:
            self._beside.send(kind, header, data)
        if is_event(kind):
            line = {"kind": kind, "time": header["time"]} | header | {"kind": kind}
            if data is not None:
                line |= {"shape": data.shape} | ({"data": data} if data.size <= MAX_VALUES else {})
            self._file.write(json.dumps(as_json(line)).encode() + b"\n")


def as_json(value: Any) -> Any:
    """Plain values, with null for NaN and infinity, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, bytes):
        return value.hex()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def is_event(kind: str) -> bool:
    return kind == "alarm" or kind not in (*wire.ENGINE_KINDS, "uncleaned")
