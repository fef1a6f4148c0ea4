"""Markers from trigger channels: one each time a channel changes to a code other than zero."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rtinv.inputs.stream import Chunk, Marker

_CODE_BITS = 1 << 16  # BioSemi keeps its amplifier's state in the bits above these
_LEAST_PAUSE = 0.1  # s, beyond the jitter of stamps


def is_pause(step: Any, rate: float) -> Any:
    """Whether a marker stream that declares this rate was silent, and so sends single events."""
    return (step * rate > 4) & (step > _LEAST_PAUSE)


class Triggers:
    def __init__(self, channels: Mapping[int, str]) -> None:
        self._columns = list(channels)
        self._labels = list(channels.values())
        self._last: np.ndarray | None = None

    def markers(self, chunk: Chunk) -> list[Marker]:
        if not self._columns or not len(chunk.times):
            return []
        codes = np.nan_to_num(chunk.data[:, self._columns].astype(float), posinf=0, neginf=0)
        codes[codes == -1] = 0  # Brain Products' idle value
        codes = np.where(np.abs(codes) >= _CODE_BITS, codes % _CODE_BITS, codes)
        # The level at the start is the channel's idle value, not an event.
        before = np.concatenate([codes[:1] if self._last is None else self._last, codes[:-1]])
        self._last = codes[-1:]
        return [
            Marker(float(chunk.times[row]), f"{codes[row, column]:.10g}", self._labels[column])
            for row, column in np.argwhere((codes != before) & (codes != 0))
        ]
