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
_BEYOND_REGIONS = frozenset({"modes", "sources", "power", "eeg", "uncleaned"})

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


def can_join(pipeline: Pipeline) -> bool:
    layout, steps = pipeline.plan.layout, pipeline.steps
    is_plain = not (layout.eog or layout.triggers or steps.stages.transforming)
    return (
        is_plain and steps.filtering.design.decimate == 1 and len(layout.names) <= _MOST_ELECTRODES
    )


class Member:
    """Attributes
    ----------
    shape : tuple
        Its stored channels, electrodes and regions.
    version : int or None
        That of the cleaner's work which the kernel has, or None if it needs `arrays` anew.
    """

    def __init__(self, pipeline: Pipeline, outlet: Outlet, slot: int) -> None:
        self.pipeline, self.outlet, self.slot = pipeline, outlet, slot
        steps = self._steps = pipeline.steps
        self.health, self.cleaner = steps.filtering.health, steps.cleaning.cleaner
        self._overrun = steps.filtering.overrun
        widths = pipeline.plan.description.channels, pipeline.plan.layout.names
        self.shape = *map(len, widths), len(steps.swaps.operator.regions.names)
        self.version: int | None = None
        self._follow_model()

    def takes(self, count: int) -> bool:
        """Whether so many samples would pass the pipeline as one piece, with nothing else to do."""
        pipeline, health = self.pipeline, self.health
        if (
            self._steps.swaps.operator is not self._operator
            or pipeline.factors is not self._factors
        ):
            self._follow_model()
        fits = count <= self._overrun or count <= health.length - max(0, health.row - self._overrun)
        return fits and self._has_gain and pipeline.is_settled

    def arrays(self) -> Arrays:
        filtering, operator = self._steps.filtering, self._operator
        self.version = self.cleaner.version if self.cleaner else 0
        return (
            (filtering.columns, self._factors, *filtering.filter.sections.arrays),
            self.health.work,
            self.cleaner.work if self.cleaner else NO_WORK,
            operator.with_gain,
            operator.regions.transposed,
        )

    def publish(self, rows: Rows, start: int, stop: int, time: float, unrepaired: bool) -> None:
        """The rows of one chunk, which begins at this time."""
        steps, wanted, count = self._steps, self.outlet.wanted, stop - start
        sample, gap = steps.projection.passed(count)
        steps.clock.advance(count, time + (count - 1) / steps.clock.sfreq)
        if (
            gap
            or steps.stages.exist
            or steps.power.is_open
            or not wanted.isdisjoint(_BEYOND_REGIONS)
        ):
            uncleaned, eeg = rows.eeg[:, start:stop].copy()  # a stage may keep them
            times = time + np.arange(count) / steps.clock.sfreq
            samples = Cleaned(times, eeg, uncleaned, rows.failed[start:stop])
            modes = rows.modes[start:stop, : self._operator.rank].copy()
            self.pipeline.publish(Estimates(sample, gap, samples, modes, self._operator), True)
        elif "regions" in wanted:
            self._send_regions(sample, time, unrepaired, rows.regions[start:stop])

    def _follow_model(self) -> None:
        steps, self.version = self._steps, None
        self._operator, self._factors = steps.swaps.operator, self.pipeline.factors
        self._has_gain = isinstance(self._operator.temporal, Gain)
        self._send_regions = self.outlet.repeater("regions", steps.results.usual(self._operator))
