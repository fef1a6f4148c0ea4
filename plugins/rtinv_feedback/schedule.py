"""Which block is running, so many seconds after the baseline."""

from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple

from rtinv_feedback.protocol import Protocol


class Phase(NamedTuple):
    number: int  # 0 for the baseline, then counting up
    name: str
    state: str
    remaining: float | None


class Schedule:
    def __init__(self, protocol: Protocol) -> None:
        self._blocks, self._repeat = protocol.blocks, protocol.repeat
        self._ends = list(accumulate(block.seconds for block in protocol.blocks))

    def at(self, seconds: float) -> Phase:
        if not self._blocks:
            return Phase(1, "training", "training", None)
        lap, within = divmod(seconds + 1e-9, self._ends[-1])
        if lap >= self._repeat:
            return Phase(self._repeat * len(self._blocks) + 1, "done", "done", None)
        place = bisect_right(self._ends, within)
        block, number = self._blocks[place], int(lap) * len(self._blocks) + place + 1
        state = "training" if block.train else "rest"
        return Phase(number, block.name, state, self._ends[place] - within)
