"""When each sample was measured, from two witnesses: its stamp and its arrival.

Both are compared with one line. Jitter, a late chunk and a hang leave the line and come back.
When the stamps stay off it, the arrivals tell why:

| the stamps | the arrivals | so |
|---|---|---|
| are later | are later too | samples were lost |
| are later or earlier | stay | the device's clock has jumped |
| are earlier or stay | are earlier | a recent loss was only a delay, and is taken back |
| stay | are later | the network is slower, or if they go on so, the clock drifts |

A file has no arrivals, so there a step forwards is a loss, unless it undoes a jump.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from rtinv.inputs.timing.drift import Drift
from rtinv.inputs.timing.line import Line, median

LONGEST_LOSS = 3600.0  # s; in a file, a longer step is taken for a change of clock

_OPEN = 10.0  # s for which a loss or a jump can be taken back
_TRUSTED = 2.0  # s of stamps that a step is compared with
_LASTING = 3  # blocks that must agree
_ASTRAY = 5.0  # s off the line without settling, after which the line is wrong
_HICCUP = 0.1  # s
_ARRIVAL_DOUBT = 0.004  # s
_WORTH_TELLING = 0.05  # s of a jump


class Block(NamedTuple):
    """Consecutive samples. Unknown arrivals are infinite."""

    indices: np.ndarray
    stamps: np.ndarray
    arrivals: np.ndarray


class Estimator:
    """Gets the stamps with `offset` added.

    Attributes
    ----------
    offset : float
        What undoes the jumps of the stamps' clock.
    jumps : int
        How many there were.
    """

    def __init__(self, sfreq: float) -> None:
        self.line, self.drift = Line(1 / sfreq), Drift(0.0)
        self.offset, self.jumps = 0.0, 0
        self.trusted: deque[Block] = deque()
        self._strays: list[Block] = []
        self._promptest: deque[tuple[float, float]] = deque()  # index and arrival, for each block
        self._losses: deque[tuple[float, int]] = deque()  # index and count, while they are open
        self._last_jump = (-np.inf, 0.0)

    @property
    def period(self) -> float:
        """Between two samples, on this computer's clock."""
        return self.line.period * (1 + self.drift.slope)

    @property
    def is_calm(self) -> bool:
        return len(self.line) > 8 and not self._strays and not self._losses

    def begin(self, stamp: float) -> None:
        self.line.restart(0, stamp)
        self.drift = Drift(stamp)

    def time(self, index: float) -> float:
        stamp = self.line.at(index)
        return stamp + self.drift.at(stamp)

    def delay(self, block: Block, before: Block | None = None) -> float | None:
        """How much later than usual its promptest sample came, if that is known."""
        period = self.period
        usual = min(
            (arrival - index * period for index, arrival in self._promptest), default=np.inf
        )
        if before is not None:
            usual = min(usual, (before.arrivals - before.indices * period).min())
        now = (block.arrivals - block.indices * period).min()
        return float(now - usual) if max(now, usual) < np.inf else None

    def review(self, block: Block) -> int:
        """Take in a block. Returns the samples newly counted as lost, or less those taken back."""
        while self._losses and self._age(self._losses[0][0], block) > _OPEN:
            self._losses.popleft()
        level, delay = self._level(block), self.delay(block) if self._losses else None
        if delay is not None and abs(level) < self._doubt and self._has_caught_up(block, delay):
            return self.explain(block.indices[-1], level, delay)
        if abs(level) > self.line.tolerance or self._is_early_hiccup(block, level):
            return self._review_stray(block)
        self._strays.clear()
        self._trust(block, level)
        return 0

    def explain(self, index: float, shift: float, delay: float | None) -> int:
        """Account for stamps that stay `shift` off the line, while arrivals are `delay` off it.

        Returns the samples that are lost, or less those that are not lost after all.
        """
        if delay is not None and delay < min(shift, -self._open_loss()) - 4 * self._doubt:
            delay = None  # the sender plays faster than real time
        moved = self._by_stamps(index, shift) if delay is None else self._by_both(shift, delay)
        count = round(moved / self.line.period)
        if count > 0:
            self._losses.append((index + count, count))
        else:
            count = -self._take_back(-count)
        if moved != shift:
            self._jump(index, shift - count * self.line.period)
        self._strays.clear()
        return count

    @property
    def _doubt(self) -> float:
        tolerance = self.line.tolerance
        return _ARRIVAL_DOUBT + (tolerance if tolerance < np.inf else 0.0)

    def _has_caught_up(self, block: Block, delay: float) -> bool:
        """Whether arrivals are earlier by a part of the open losses, while the stamps stay.

        At the start, the reader itself may have been slow. Then they must precede their stamps.
        """
        if len(self._promptest) <= 8 and (block.arrivals - block.stamps).min() > -self._doubt:
            return False
        return self._doubt < -delay < self._open_loss() + self._doubt

    def _by_both(self, shift: float, delay: float) -> float:
        """How much of the shift is time that has really passed."""
        if abs(shift - delay) <= _ARRIVAL_DOUBT or 0 < shift / 2 < delay:
            return shift
        if delay < -self._doubt:
            return shift if shift - self._doubt < delay < shift / 2 else delay
        return delay if shift > delay > 0.25 else 0.0

    def _by_stamps(self, index: float, shift: float) -> float:
        if shift > LONGEST_LOSS or self._undoes_jump(index, shift):
            return 0.0
        return shift if shift > -self._open_loss() - _WORTH_TELLING else 0.0

    def _open_loss(self) -> float:
        return sum(count for _, count in self._losses) * self.line.period

    def _take_back(self, wanted: int) -> int:
        """The newest losses first. One that is nearly all taken back goes whole."""
        taken = 0
        while self._losses and taken < wanted:
            index, count = self._losses.pop()
            left = count - (wanted - taken)
            if left > min(count / 2, self._doubt / self.line.period):
                self._losses.append((index, left))
                return wanted
            taken += count
        return taken

    def _undoes_jump(self, index: float, leap: float) -> bool:
        at, last = self._last_jump
        return (index - at) * self.line.period < _OPEN and abs(leap + last) < 0.1 * abs(last)

    def _jump(self, index: float, leap: float) -> None:
        self.offset -= leap
        if self._undoes_jump(index, leap):
            self.jumps, self._last_jump = self.jumps - 1, (-np.inf, 0.0)
        elif abs(leap) > _WORTH_TELLING:
            self.jumps, self._last_jump = self.jumps + 1, (index, leap)

    def _is_early_hiccup(self, block: Block, level: float) -> bool:
        """While the rate is unknown, a block is late only if a large step took it there."""
        if self.line.tolerance < np.inf or level < _HICCUP / 4:
            return False
        usual = max(
            (np.ptp(old.stamps - self.line.at(old.indices)) for old in self.trusted), default=0
        )
        return bool(np.abs(self._steps([*self._strays, block])).max() > _HICCUP + 2 * usual)

    def _steps(self, blocks: list[Block]) -> np.ndarray:
        """By how much each stamp is further off the line than the one before."""
        whole = join([*self.trusted][-1:] + blocks)
        return np.diff(whole.stamps - self.line.at(whole.indices))

    def _review_stray(self, block: Block) -> int:
        self._strays.append(block)
        recent = self._strays[-_LASTING:]
        levels = np.array([self._level(stray) for stray in recent])
        settled = len(recent) == _LASTING and np.ptp(levels) <= min(self.line.tolerance, _HICCUP)
        returning = levels[0] > levels[-1] > 0
        if not settled and (returning or self._age(self._strays[0].indices[0], block) < _ASTRAY):
            return 0
        shift = median(levels)
        stepped = (self._steps(self._strays) * np.sign(shift)).max() > max(
            abs(shift), self.line.period
        ) / 2
        if settled and (stepped or self._undoes_jump(block.indices[-1], shift)):
            before = self.offset
            count = self.explain(block.indices[-1], shift, self.delay(join(recent)))
            if count or self.offset != before:
                return count
        elif levels[-1] < -self.line.period and self._losses:  # a sender that slowly catches up
            self._strays.clear()
            return -self._take_back(round(-levels[-1] / self.line.period))
        self._bend(recent)
        return 0

    def _bend(self, blocks: list[Block]) -> None:
        """The stamps have left the line without a step, so it is the line that is wrong."""
        middle = float(blocks[0].indices.mean())
        self.line.restart(middle, self.line.at(middle) + self._level(blocks[0]))
        self.trusted.clear()
        self._promptest.clear()
        self._strays.clear()
        for block in blocks:
            self._trust(block, self._level(block))

    def _trust(self, block: Block, level: float) -> None:
        indices, stamps, arrivals = block
        middle = float(indices.sum()) / len(indices)
        residuals = stamps - self.line.at(indices)
        steps = residuals[1:] - residuals[:-1]
        self.line.add(middle, self.line.at(middle) + level, steps.max() - steps.min())
        self.trusted.append(block)
        while self._age(self.trusted[0].indices[-1], block) > _TRUSTED:
            self.trusted.popleft()
        best = (arrivals - indices * self.period).argmin()
        if arrivals[best] < np.inf:
            self._promptest.append((float(indices[best]), float(arrivals[best])))
            while self._age(self._promptest[0][0], block) > _OPEN and len(self._promptest) > 8:
                self._promptest.popleft()
            stamp = float(self.line.at(indices[best]))
            self.drift.add(stamp, float(arrivals[best] - stamps[best]))

    def _level(self, block: Block) -> float:
        return median(block.stamps - self.line.at(block.indices))

    def _age(self, index: float, now: Block) -> float:
        return float(now.indices[-1] - index) * self.line.period


def join(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    return Block(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))
