"""One pipeline's place in a crowd."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rtinv.inverse.temporal import Gain
from rtinv.pipeline.crowd.kernel import Arrays
from rtinv.pipeline.pipeline import Pipeline
from rtinv.pipeline.samples import Cleaned, Estimates
from rtinv.signal.cleaning.cleaner import NO_WORK
from rtinv.transport.sink import Sink
from rtinv.transport.wire import Header

_MOST_ELECTRODES = 32  # with more, the products of BLAS gain more than a crowd does
_USUAL = frozenset({"regions", "modes", "quality"})
_ENDLESS = 1 << 60  # samples

SendRows = Callable[[int, float, bool, np.ndarray], object]  # sample, time, unrepaired and data


class Outlet(Sink, Protocol):
    """A sink that says cheaply what is wanted of it."""

    @property
    def wanted(self) -> frozenset[str]:
        """Of the engine's own kinds."""

    def repeater(self, kind: str, header: Header) -> SendRows:
        """A quick way to send messages that differ only in their place and their data."""


class Rows(NamedTuple):
    """What the kernel has made of a crowd's samples."""

    eeg: np.ndarray  # (uncleaned | cleaned, rows, channels)
    modes: np.ndarray
    regions: np.ndarray
    failed: np.ndarray
    seen: np.ndarray


def can_join(pipeline: Pipeline) -> bool:
    layout, steps = pipeline.plan.layout, pipeline.steps
    is_plain = not (layout.eog or layout.triggers or steps.stages.transforming)
    return (
        is_plain and steps.filtering.design.decimate == 1 and len(layout.names) <= _MOST_ELECTRODES
    )


class Member:
    """A pipeline, as the crowd sees it.

    Attributes
    ----------
    shape : tuple
        Its stored channels, electrodes and regions.
    usual : frozenset or None
        If set, then as long as its outlet wants just this, it `takes` any chunk of up to `short`
        samples, and `send_regions` and `send_modes` are all that there is to do with the results.
        Whoever uses the pipeline in another way must call `doubt`.
    room : int
        The samples for which the kernel has the right arrays.
    """

    def __init__(self, pipeline: Pipeline, outlet: Outlet, slot: int) -> None:
        self.pipeline, self.outlet, self.slot = pipeline, outlet, slot
        steps = self._steps = pipeline.steps
        self.health, self.cleaner = steps.filtering.health, steps.cleaning.cleaner
        self.projection, self.clock = steps.projection, steps.clock
        self.short = steps.filtering.overrun
        widths = pipeline.plan.description.channels, pipeline.plan.layout.names
        self.shape = *map(len, widths), len(steps.swaps.operator.regions.names)
        self.usual: frozenset[str] | None = None
        self.room = 0
        self._version: int | None = None  # of the cleaner's work that the kernel has
        self._operator, self._factors = steps.swaps.operator, pipeline.factors
        self._follow_model()

    def doubt(self) -> None:
        self.usual, self.room = None, 0

    def takes(self, count: int) -> bool:
        """Whether so many samples would pass the pipeline as one piece, with nothing else to do."""
        pipeline, steps, health = self.pipeline, self._steps, self.health
        if steps.swaps.operator is not self._operator or pipeline.factors is not self._factors:
            self._follow_model()
        self.usual = None
        most = health.room if health.needs_window else min(health.length, health.room + self.short)
        if count > most or not self._has_gain or not pipeline.is_routine(count):
            return False
        if steps.stages.exist or pipeline.recorder or steps.power.is_open or health.needs_window:
            return True
        wanted = self.outlet.wanted
        if wanted <= _USUAL and pipeline.is_routine(_ENDLESS) and not self.projection.gap:
            self.usual = wanted
        return True

    def renewed(self) -> Arrays | None:
        """Find the `room` ahead. Returns its arrays if the kernel does not have them yet."""
        filtering, operator, cleaner = self._steps.filtering, self._operator, self.cleaner
        self.room = cleaner.room() if cleaner else _ENDLESS
        before, self._version = self._version, cleaner.version if cleaner else 0
        if before == self._version:
            return None
        return (
            (filtering.columns, self._factors, *filtering.filter.sections.arrays),
            self.health.work,
            cleaner.work if cleaner else NO_WORK,
            operator.with_gain,
            operator.regions.transposed,
        )

    def publish(self, rows: Rows, start: int, stop: int, time: float) -> None:
        """All that is wanted of the rows of one chunk, which begins at this time."""
        sample, gap = self.projection.passed(stop - start)
        times = time + np.arange(stop - start) / self.clock.sfreq
        self.clock.advance(stop - start, float(times[-1]))
        uncleaned, eeg = rows.eeg[:, start:stop].copy()  # a stage may keep them
        samples = Cleaned(times, eeg, uncleaned, rows.failed[start:stop])
        modes = rows.modes[start:stop, : self._operator.rank].copy()
        self.pipeline.publish(Estimates(sample, gap, samples, modes, self._operator), True)

    def _follow_model(self) -> None:
        steps, self.room = self._steps, 0
        self._version = None
        self._operator, self._factors = steps.swaps.operator, self.pipeline.factors
        self._has_gain = isinstance(self._operator.temporal, Gain)
        header = steps.results.usual(self._operator)
        self.send_regions = self.outlet.repeater("regions", header)
        self.send_modes = self.outlet.repeater("modes", header | {"unit": ""})
        self.rank = self._operator.rank
