"""Samples that have arrived and wait for the pipeline, from LSL or pushed in."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rtinv.inputs.lsl import Inlet, clock
from rtinv.inputs.stream import Chunk
from rtinv.inputs.timeline import Timeline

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


def _decline(*_: object) -> bool:
    return False


class Backlog(Protocol):
    @property
    def lost(self) -> bool:
        """Whether no more will come."""

    @property
    def timeline(self) -> Timeline | None:
        """If the stamps need steadying."""

    def __len__(self) -> int: ...

    def start(self, wake: Callable[[], object], offer: Offer = _decline) -> None:
        """From now on, `offer` what arrives while nothing waits. Keep the rest, and call `wake`."""

    def take(self, most: int) -> Batch:
        """About this many of the oldest samples, of which there must be some."""

    def close(self) -> None: ...


class InletBacklog:
    def __init__(self, inlet: Inlet, sfreq: float) -> None:
        self.timeline = Timeline(sfreq)
        self._inlet = inlet
        self._ring = inlet.buffer(sfreq)

    @property
    def lost(self) -> bool:
        return self._inlet.lost

    def __len__(self) -> int:
        return len(self._ring)

    def start(self, wake: Callable[[], object], offer: Offer = _decline) -> None:
        ring = self._ring

        def deliver(data: np.ndarray, stamps: np.ndarray, arrival: float) -> None:
            if len(ring) or not offer(self._fresh, data, stamps, arrival):
                ring.write(data, stamps, arrival)
                wake()

        self._inlet.start(deliver, wake)

    def _fresh(self, data: np.ndarray, stamps: np.ndarray, arrival: float) -> Batch:
        chunks = self.timeline.push(data, stamps, arrival)
        return Batch(chunks, data, len(data), 0, arrival, arrival)

    def take(self, most: int) -> Batch:
        data, stamps, arrivals, dropped = self._ring.read(most)
        chunks = self.timeline.skip(dropped) if dropped else []
        chunks += self.timeline.push(data, stamps, arrivals)
        return Batch(chunks, data, len(data) + dropped, dropped, arrivals[0], arrivals[-1])

    def close(self) -> None:
        self._inlet.close()


class PushedBacklog:
    """A sender counts its own samples, so they come on a steady axis with exact gaps."""

    timeline = None

    def __init__(self) -> None:
        self.lost = False
        self._chunks: deque[tuple[Chunk, int, float]] = deque()
        self._count = self._bytes = self._dropped = self._gap = 0
        self._wake: Callable[[], object] = int
        self._offer: Offer = _decline

    def __len__(self) -> int:
        return self._count

    @property
    def full(self) -> bool:
        return self._bytes > MAX_PUSHED_BYTES

    def put(self, chunk: Chunk) -> None:
        calm = not (self._count or self._gap) and len(chunk.times) <= _LONGEST
        if calm and self._offer(_fresh, chunk):
            return
        if self.full:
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

    def start(self, wake: Callable[[], object], offer: Offer = _decline) -> None:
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
        self._wake, self._offer = int, _decline


def _fresh(chunk: Chunk) -> Batch:
    now = clock()
    return Batch([chunk], chunk.data, len(chunk.times), 0, now, now)
