"""A steady time axis for one connection or file, with a gap wherever samples were lost.

Samples pass at once, with times that follow the `Estimator`. Only after a sudden step are they
held for a moment, so that a gap lies exactly where the loss was. What is decided then, the
estimator goes on checking, block by block. Times never run backwards: they catch up with a
revision by changing their pace.
"""

import numpy as np

from rtinv.inputs.stream import Chunk
from rtinv.inputs.timing.estimator import Block, Estimator, join
from rtinv.inputs.timing.steps import LONGEST_HOLD, find_step, lasting_shift

FOREIGN_CLOCK = 5.0  # s between a first stamp and its arrival
RATE_TOLERANCE = 0.02

_BLOCK = 0.25  # s
_PACE = (0.25, 0.9)  # by which the axis may run fast or slow: as a rule, and when it is far off
_FAR = 0.15  # s
_CALM = 4  # blocks that count as one while nothing happens
_WATCH = 4.0  # s after a step, or the start, before it is calm
_LONGEST_BURST = 8.0  # s
_DRIFT_TOLERANCE = 0.002
_FINER = (1e3, 1e6, 1e9)

Arrivals = np.ndarray | float | None  # for each sample, for all of them, or unknown


class Timeline:
    """A file can afford more `patience`: the least seconds for which a step must last.

    Attributes
    ----------
    found : int
        Samples that were given out as a gap, and have turned out not to be lost.
    """

    def __init__(self, sfreq: float, patience: float = 0.0) -> None:
        self.found = 0
        self._sfreq, self._patience = sfreq, patience
        self._estimator = Estimator(sfreq)
        self._size = max(8, round(_BLOCK * sfreq))
        self._indices, self._stamps, self._arrivals, self._times = np.zeros((4, 1))  # of the block
        self._filled = self._end = 0
        self._watch_until = _WATCH * sfreq
        self._held: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._unit = 1.0  # of the stamps, in seconds
        self._gap = 0  # before the next sample
        self._stamp = self._jitter = 0.0  # the last one, and what is usual between two

    @property
    def offset(self) -> float:
        """Added to the stamps to bring them onto the local clock."""
        return self._estimator.offset + self._estimator.drift.at(self._stamp)

    @property
    def jumps(self) -> int:
        """How often the sender's clock has jumped."""
        return self._estimator.jumps

    @property
    def drift(self) -> float:
        """Seconds a second by which the stamps fall behind their arrivals."""
        return self._estimator.drift.slope

    @property
    def rate(self) -> float | None:
        """Samples a second, once there are enough to tell."""
        if self._index < 2 * self._sfreq:
            return None
        return 1 / self._estimator.period

    @property
    def _index(self) -> float:
        """Of the next sample. Lost samples take up indices too."""
        return float(self._indices[self._filled])

    def push(self, data: np.ndarray, stamps: np.ndarray, arrivals: Arrivals = None) -> list[Chunk]:
        """The chunks that are settled now. A live stream gives the times of arrival."""
        if not len(stamps):
            return []
        if not self._end:
            self._begin(stamps, arrivals)
        if self._unit != 1:
            stamps = stamps * self._unit
        if arrivals is None:
            arrivals = np.inf
        if self._held is None:
            return self._settle(data, stamps, arrivals, at_step=False)
        fresh = data, stamps, np.broadcast_to(arrivals, len(stamps))
        data, stamps, arrivals = map(np.concatenate, zip(self._held, fresh, strict=True))
        return self._settle(data, stamps, arrivals, at_step=True)

    def flush(self) -> list[Chunk]:
        """Settle held samples on what is known, because no more are coming."""
        return [] if self._held is None else self._settle(*self._held, at_step=True, final=True)

    def skip(self, count: int) -> list[Chunk]:
        """Step over samples that are known to be lost."""
        chunks = self.flush()
        if not self._end:
            self._gap += count
        else:
            self._stamp += count * self._estimator.line.period
            self._plan(self._filled, self._end, count)
        return chunks

    def _begin(self, stamps: np.ndarray, arrivals: Arrivals) -> None:
        """Settle the unit and the clock, on the first samples."""
        known = np.flatnonzero(np.isfinite(stamps))
        if arrivals is not None and len(known):
            self._unit = _seconds_per_step(stamps[known], self._sfreq)
            lateness = float((arrivals - stamps * self._unit)[known].min())
            self._estimator.offset = lateness if abs(lateness) > FOREIGN_CLOCK else 0.0
        if len(known):
            first = stamps[known[0]] * self._unit - known[0] / self._sfreq + self._estimator.offset
        else:
            first = 0.0 if arrivals is None else np.min(arrivals)
        self._times[0], self._stamp = first, float(first) - 1 / self._sfreq
        self._estimator.begin(float(first))
        self._plan(0, self._size, 0)

    def _settle(
        self,
        data: np.ndarray,
        stamps: np.ndarray,
        arrivals: np.ndarray | float,
        at_step: bool,
        final: bool = False,
    ) -> list[Chunk]:
        self._held = None
        chunks: list[Chunk] = []
        start = first = 0  # of what is left, and of the chunk that is being made
        times, gap = np.empty(len(stamps)), 0
        while start < len(stamps):
            if at_step:
                rest = np.broadcast_to(arrivals, len(stamps))[start:]
                if not self._judge(stamps[start:], rest, final):
                    self._held = data[start:], stamps[start:], rest
                    break
            if self._gap:
                if start > first:
                    chunks.append(_rows(data, times, gap, stamps, first, start))
                    gap = 0
                first, gap, self._gap = start, gap + self._gap, 0
            count, at_step = self._pass(stamps, arrivals, times, start, at_step)
            start += count
        if start > first:
            chunks.append(_rows(data, times, gap, stamps, first, start))
        else:  # the samples after the gap are held, and it waits with them
            self._gap += gap
        return chunks

    def _pass(
        self,
        stamps: np.ndarray,
        arrivals: np.ndarray | float,
        times: np.ndarray,
        start: int,
        judged: bool,
    ) -> tuple[int, bool]:
        """Fill in times up to a step or the block's end. Returns how many, and if it was a step."""
        estimator, filled = self._estimator, self._filled
        part, period = stamps[start : start + self._end - filled], estimator.line.period
        count, self._stamp, self._jitter = find_step(
            part,
            estimator.offset,
            self._stamps[filled:],
            self._stamp,
            self._jitter,
            period,
            int(judged),
        )
        rows, kept = slice(start, start + count), slice(filled, filled + count)
        self._arrivals[kept] = arrivals if isinstance(arrivals, float) else arrivals[rows]
        times[rows] = self._times[kept]
        self._filled += count
        if self._filled == self._end:
            self._review()
        return count, count < len(part)

    def _block(self) -> Block:
        rows = self._indices, self._stamps, self._arrivals
        return Block(*(row[: self._filled].copy() for row in rows))

    def _review(self) -> None:
        estimator, block = self._estimator, self._block()
        is_burst = block.stamps.max() - block.stamps.min() < self._filled / self._sfreq / 4
        if is_burst and not len(estimator.line) and self._filled < _LONGEST_BURST * self._sfreq:
            self._size *= 2  # a block must outlast a burst
            self._plan(self._filled, self._filled * 2, 0)
            return
        offset, lost = estimator.offset, estimator.review(block)
        self._stamp += estimator.offset - offset
        is_calm = estimator.is_calm and self._index > self._watch_until
        self._plan(0, self._size * (_CALM if is_calm else 1), lost)

    def _judge(self, stamps: np.ndarray, arrivals: np.ndarray, final: bool) -> bool:
        """Account for the step before `stamps[0]`, or return False if it is too soon to say."""
        estimator, offset = self._estimator, self._estimator.offset
        known = list(estimator.trusted)
        self._end = min(self._end, self._filled + self._size)
        self._watch_until = self._index + _WATCH * self._sfreq
        if self._filled and len(estimator.line) < 4:
            known.append(self._block())
        if not known:
            return True
        before, most = join(known), round(max(self._patience, LONGEST_HOLD) * self._sfreq) + 4
        indices = self._index + np.arange(min(most, len(stamps)))
        after = Block(indices, stamps[:most] + offset, arrivals[:most])
        shift = lasting_shift(before, after, estimator.line, self._patience, final)
        if shift is None:
            return False
        if shift:
            lost = estimator.explain(self._index, shift, estimator.delay(after, before))
            self._plan(self._filled, self._end, lost)
            self._stamp = float(stamps[0]) + estimator.offset - estimator.line.period
        return True

    def _plan(self, filled: int, end: int, lost: int) -> None:
        """Lay out indices and times for the block's rows from `filled` to `end`.

        They follow the estimator, which may have counted a loss, or taken one back.
        """
        estimator = self._estimator
        index, time = self._index + lost, self._times[self._filled]
        if lost > 0:
            self._gap += lost
            time += lost * estimator.line.period
        else:
            self.found -= lost
        error, period = estimator.time(index) - time, estimator.period
        is_chance = abs(error) < estimator.line.tolerance
        span = max(end - filled, self._size * (_CALM if is_chance else 1))
        most = _PACE[1] if abs(error) > _FAR and not is_chance else _PACE[0]
        pace = period * (1 + min(max(error / (span * period), -most), most))
        rows = np.empty((4, end + 1))  # the last is the first of the next block
        rows[:3, :filled] = self._indices[:filled], self._stamps[:filled], self._arrivals[:filled]
        self._indices, self._stamps, self._arrivals, self._times = rows
        steps = np.arange(end + 1 - filled)
        self._indices[filled:], self._times[filled:] = index + steps, time + steps * pace
        self._filled, self._end = filled, end


def _rows(
    data: np.ndarray, times: np.ndarray, gap: int, stamps: np.ndarray, start: int, stop: int
) -> Chunk:
    if stop - start == len(times):
        return Chunk(data, times, gap, stamps)
    return Chunk(data[start:stop], times[start:stop], gap, stamps[start:stop])


def _seconds_per_step(stamps: np.ndarray, sfreq: float) -> float:
    """The unit of a stream's first stamps: 1, unless they run a thousand times too fast or more."""
    steps = np.diff(stamps) * sfreq
    if np.sum(steps > 100) < 2:
        return 1.0
    return next((1 / finer for finer in _FINER if 0.5 < steps.mean() / finer < 2), 1.0)


def rate_warning(rate: float | None, sfreq: float) -> str | None:
    if rate is None or abs(rate / sfreq - 1) <= RATE_TOLERANCE:
        return None
    return (
        f"The real rate is about {rate:.1f} Hz, not the nominal {sfreq:g} Hz, so the filters' "
        "frequencies may be off by as much. Check the device's link and settings."
    )


def drift_warning(drift: float) -> str | None:
    if abs(drift) < _DRIFT_TOLERANCE:
        return None
    return (
        f"The stamps drift by {drift:+.1%} against their arrival, so times follow the arrivals. "
        "For exact markers, have the app stamp with LSL's clock, and not by counting samples."
    )
