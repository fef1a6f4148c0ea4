"""Samples that have arrived and wait for the pipeline."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rtinv.base.callbacks import ignore
from rtinv.inputs.stream import Chunk
from rtinv.inputs.timing.timeline import Timeline
from rtinv.system.clocks import clock

MAX_PUSHED_BYTES = 8 << 20
_CHUNK_OVERHEAD = 1024  # bytes
_LONGEST = 2048  # samples; a longer chunk is taken in parts, so that other sessions get turns


class Batch(NamedTuple):
    chunks: list[Chunk]
    data: np.ndarray  # a stretch of what was taken, though it may be held back
    received: int  # samples, those held back or dropped included
    dropped: int  # for lack of room; they are part of a gap
    oldest: float  # times of arrival
    newest: float


# It gets a function that makes a batch and that one's arguments, and says if it has used them.
Offer = Callable[..., bool]


def decline(*_: object) -> bool:
    return False


class Backlog(Protocol):
    @property
    def lost(self) -> bool:
        """Whether no more will come."""

    @property
    def timeline(self) -> Timeline | None:
        """If the stamps need steadying."""

    def __len__(self) -> int: ...

    def start(self, wake: Callable[[], object], offer: Offer = decline) -> None:
        """From now on, `offer` what arrives while nothing waits. Keep the rest, and call `wake`."""

    def take(self, most: int) -> Batch:
        """About this many of the oldest samples, of which there must be some."""

    def close(self) -> None: ...


class PushedBacklog:
    """A sender counts its own samples, so they come on a steady axis with exact gaps."""

    timeline = None

    def __init__(self) -> None:
        self.lost = False
        self._chunks: deque[tuple[Chunk, int, float]] = deque()
        self._count = self._bytes = self._dropped = self._gap = 0
        self._wake: Callable[[], object] = ignore
        self._offer: Offer = decline

    def __len__(self) -> int:
        return self._count

    def has_room(self, most: float) -> bool:
        """Whether it holds fewer samples than this."""
        return self._count < most and self._bytes <= MAX_PUSHED_BYTES

    def put(self, chunk: Chunk) -> None:
        calm = not (self._count or self._gap) and len(chunk.times) <= _LONGEST
        if calm and self._offer(_fresh, chunk):
            return
        if self._bytes > MAX_PUSHED_BYTES:
            self._dropped += len(chunk.times)
            self._gap += chunk.gap + len(chunk.times)
            return
        if self._gap:
            chunk = chunk._replace(gap=chunk.gap + self._gap)
        self._chunks.append((chunk, self._dropped, clock()))
        self._dropped = self._gap = 0
        self._count += len(chunk.times)
        self._bytes += chunk.data.nbytes + _CHUNK_OVERHEAD
        self._wake()

    def end(self) -> None:
        self.lost = True
        self._wake()

    def start(self, wake: Callable[[], object], offer: Offer = decline) -> None:
        self._wake, self._offer = wake, offer
        now = clock()  # waiting for the model to be built is no overload
        self._chunks = deque((chunk, dropped, now) for chunk, dropped, _ in self._chunks)
        wake()

    def take(self, most: int) -> Batch:
        chunks: list[Chunk] = []
        count, dropped, oldest = 0, 0, self._chunks[0][2]
        while self._chunks and count < most:
            chunk, before, newest = self._chunks.popleft()
            if len(chunk.times) > _LONGEST:
                chunk, rest = chunk.rows(0, _LONGEST), chunk.rows(_LONGEST)
                self._chunks.appendleft((rest, 0, newest))
                self._bytes += _CHUNK_OVERHEAD
            self._bytes -= chunk.data.nbytes + _CHUNK_OVERHEAD
            count, dropped = count + len(chunk.times), dropped + before
            if chunks and not chunk.gap:  # one frame costs less than two, which helps to catch up
                last = chunks.pop()
                data, times = np.vstack([last.data, chunk.data]), np.append(last.times, chunk.times)
                chunk = Chunk(data, times, last.gap)
            chunks.append(chunk)
        self._count -= count
        return Batch(chunks, chunks[0].data, count + dropped, dropped, oldest, newest)

    def close(self) -> None:
        self._wake, self._offer = ignore, decline


def _fresh(chunk: Chunk) -> Batch:
    now = clock()
    return Batch([chunk], chunk.data, len(chunk.times), 0, now, now)
