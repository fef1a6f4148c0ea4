"""From a chunk as it was stored to the electrodes' filtered volts, and their health."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtinv.inputs.channels import Layout
from rtinv.inputs.stream import Chunk
from rtinv.pipeline.samples import Samples
from rtinv.signal.filters import MAX_STEP, Filter, FilterDesign
from rtinv.signal.health import Health
from rtinv.signal.quality.judge import Defects
from rtinv.signal.reference import Reference


class Filtered(NamedTuple):
    samples: Samples  # decimated
    volts: np.ndarray  # the electrodes at the input's rate, before the filters
    full: np.ndarray  # and after them
    kept: slice  # the rows of those that are in `samples`


class HealthChange(NamedTuple):
    ago: int  # filtered samples that have come since
    bad: dict[str, str]  # the fault of each bad electrode
    before: dict[str, str]
    silent: bool


class Filtering:
    """Cut a chunk into `pieces`. Then `push` and `judge` each before taking the next.

    Attributes
    ----------
    bad : dict
        The fault of each bad electrode.
    """

    def __init__(
        self, layout: Layout, design: FilterDesign, reference: Reference | None = None
    ) -> None:
        self.bad: dict[str, str] = {}
        self.design = design
        self._names = layout.names
        self.columns = np.array(layout.columns + layout.eog, np.intp)
        self.filter = Filter(design, len(self.columns), MAX_STEP)
        self.health = Health(design.sfreq * design.decimate, len(layout.names), reference)
        self.overrun = self.health.length // 2 - 1

    @property
    def defects(self) -> Defects:
        health = self.health
        channel = health.reference.channel if health.reference else None
        reference = None if channel is None else self._names[channel]
        return Defects(self.bad, health.silent, health.pulses, reference)

    def pieces(self, chunk: Chunk, may_overrun: bool = False) -> Iterator[Chunk]:
        """The chunk, cut where the windows end in which health is judged.

        With `may_overrun` a short rest is not cut off, so that a live chunk stays one frame.
        """
        overrun = self.overrun if may_overrun else 0
        while len(chunk.times) > (room := self.health.room) + overrun:
            yield chunk.rows(0, room)
            chunk = chunk.rows(room)
        if len(chunk.times):
            yield chunk

    def push(self, piece: Chunk, factors: np.ndarray) -> Filtered:
        """`factors` take the stored values of each electrode, and then of each EOG, to volts."""
        volts, rows, kept = self.filter.push(piece.data, self.columns, factors)
        count = len(self._names)
        samples = Samples(piece.times[kept], rows[kept, :count], rows[kept, count:])
        return Filtered(samples, volts[:, :count], rows[:, :count], kept)

    def judge(self, filtered: Filtered) -> HealthChange | None:
        """Apart from `push`, so that estimates need not wait for it."""
        _, volts, full, kept = filtered
        changed_after = self.health.push(volts, full)
        if changed_after is None:
            return None
        return self.change(len(filtered.samples.times) - len(range(changed_after)[kept]))

    def change(self, ago: int) -> HealthChange:
        """Take on the verdicts that changed so many filtered samples ago."""
        before = self.bad
        self.bad = {self._names[index]: fault for index, fault in sorted(self.health.bad.items())}
        return HealthChange(ago, self.bad, before, self.health.silent)

    def skip(self, count: int) -> int:
        """Step over lost samples. Returns how many filtered ones are lost with them."""
        return self.filter.skip(count)

    def restart(self) -> None:
        self.filter.restart()
