"""Markers from trigger channels: one each time a channel changes to a code other than zero.

On a channel of impulses, each sample that is not zero is one, whatever its code.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from rtinv.inputs.stream import Chunk, Marker

_CODE_BITS = 1 << 16  # BioSemi keeps its amplifier's state in the bits above these
_LEAST_PAUSE = 0.1  # s, beyond the jitter of stamps


def is_pause(step: Any, rate: float) -> Any:
    """Whether a marker stream that declares this rate was silent, and so sends single events."""
    return (step * rate > 4) & (step > _LEAST_PAUSE)


class Triggers:
    def __init__(self, channels: Mapping[int, str], impulses: Collection[int] = ()) -> None:
        self._are_impulses = np.array([column in impulses for column in channels], bool)
        self._columns = list(channels)
        self._labels = list(channels.values())
        self._last: np.ndarray | None = None

    def markers(self, chunk: Chunk) -> list[Marker]:
        if not self._columns or not len(chunk.times):
            return []
        given = np.nan_to_num(chunk.data[:, self._columns].astype(float), posinf=0, neginf=0)
        codes = np.where(given == -1, 0, given)  # Brain Products' idle value
        codes = np.where(np.abs(codes) >= _CODE_BITS, codes % _CODE_BITS, codes)
        codes = np.where(self._are_impulses, given, codes)
        # The level at the start is the channel's idle value, not an event.
        before = np.concatenate([codes[:1] if self._last is None else self._last, codes[:-1]])
        self._last = codes[-1:]
        return [
            Marker(float(chunk.times[row]), f"{codes[row, column]:.10g}", self._labels[column])
            for row, column in np.argwhere(((codes != before) | self._are_impulses) & (codes != 0))
        ]
