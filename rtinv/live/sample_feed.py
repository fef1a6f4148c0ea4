"""One connection's samples, from its backlog into the pipeline, shedding what comes too late."""

import asyncio
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from rtinv.inputs.backlog import Backlog, Batch
from rtinv.inputs.stream import Chunk, StreamLost
from rtinv.inputs.timing.timeline import Timeline, drift_warning, rate_warning
from rtinv.live.status import LossWatch, Status
from rtinv.live.threads import call_from_thread
from rtinv.pipeline.model.plan import Plan
from rtinv.pipeline.pipeline import Pipeline
from rtinv.system.clocks import clock

STALL = 1.0  # s without a sample
PROBE = 0.25  # s of samples that settle the unit
DROP_FACTOR = 4  # samples that waited this many times `max_lag` are dropped

_MOST = (32, 256)  # samples in one turn of the loop, at low and at high rates
_PATIENCE = 0.5  # s for which samples are held while nothing more arrives
_PROMPT = 0.02  # s; after a longer turn, samples take the backlog for a second, where they age
_BURST = 0.3  # s in which samples count as sent together
_CREDIT = 0.05  # s of processor time that a session may save up, or owe


class SampleFeed:
    """`begin` gets the first samples and their first time, and gives the pipeline for them.

    Attributes
    ----------
    ended : Future
        Gets `StreamLost`, or whatever else stopped the data path.
    """

    def __init__(
        self,
        backlog: Backlog,
        plan: Plan,
        status: Status,
        begin: Callable[[np.ndarray, float], Pipeline],
    ) -> None:
        self._loop, self._thread = asyncio.get_running_loop(), threading.get_ident()
        self.ended: asyncio.Future[None] = self._loop.create_future()
        self.timeline = backlog.timeline
        self._sfreq = plan.description.sfreq
        self._name = plan.description.name
        self._backlog = backlog
        self.pipeline: Pipeline | None = None
        self._status = status
        self._begin = begin
        self._max_lag = plan.config.engine.max_lag
        self._share = plan.config.engine.share
        self._credit = _CREDIT
        self._heard = self._paid = clock()
        self._rate_reported = False
        self._jumps = self._found = self._burst = 0
        self._burst_end = 0.0
        self._losses = LossWatch(status, self._heard)
        self._probe = np.empty(0)
        self._most = int(np.clip(self._sfreq / 8, *_MOST))
        self._looked = 0  # samples that waited at the last look, before the first is taken
        self._woken = False
        self._lend = getattr(self._loop, "lend", None)
        self._direct_from = np.inf
        backlog.start(self._wake, self._offer)

    @property
    def is_idle(self) -> bool:
        """Whether fresh samples may go straight into the pipeline, by another way."""
        return not self._woken and self._status.state == "running" and not self.ended.done()

    def passed(self, count: int, arrival: float, latency: float) -> None:
        """So many samples have gone that way."""
        self._heard = arrival
        self._status.counts["received"] += count
        self._status.latencies.append(latency)

    def check(self) -> None:
        """Notice what data cannot announce: silence, steady loss, and a rate that is off."""
        silence = 0 if len(self._backlog) and self.pipeline is not None else clock() - self._heard
        if silence > _PATIENCE:
            self._drain(finish=True)
        if min(silence, clock() - self._heard) > self._stall and not self.ended.done():
            self._status.enter("stalled", f'"{self._name}" is connected, but sends nothing.')
        self._losses.check(clock())
        if self.timeline is not None:
            self._check_clock(self.timeline)

    def _check_clock(self, timeline: Timeline) -> None:
        found = timeline.found - self._found
        self._status.counts.update(clock_jumps=timeline.jumps - self._jumps, lost=-found)
        self._losses.count -= min(found, self._losses.count)
        self._jumps, self._found = timeline.jumps, timeline.found
        if self._rate_reported:
            return
        if note := rate_warning(timeline.rate, self._sfreq) or drift_warning(timeline.drift):
            self._rate_reported = True
            self._status.warn(note)

    def close(self) -> None:
        """Stop reading, and publish what is held."""
        self._backlog.close()
        if self.pipeline is not None:
            self._drain(finish=True)
            self.pipeline.flush()
        if not self.ended.cancel():
            self.ended.exception()

    def _wake(self) -> None:
        """Only one turn waits at a time, or a backlog of them would starve the loop."""
        if self._woken:
            return
        self._woken = True
        if threading.get_ident() == self._thread:
            self._loop.call_soon(self._turn)
        else:
            call_from_thread(self._loop, self._turn)

    def _offer(self, make: Callable[..., Batch], *arguments: Any) -> bool:
        """Take fresh samples at once, on the thread that brings them, if all is calm."""
        if self._woken or self._credit <= 0 or clock() < self._direct_from:
            return False
        if threading.get_ident() == self._thread:
            self._direct(make, arguments)
            return True
        return bool(self._lend and self._lend(self._direct, make, arguments))

    def _direct(self, make: Callable[..., Batch], arguments: tuple[Any, ...]) -> None:
        if self.ended.done():
            return
        try:
            batch = make(*arguments)
            self._use(batch, 0.0)
        except Exception as error:
            self.ended.set_exception(error)
            return
        took = self._status.latencies[-1]
        if took > _PROMPT:
            self._direct_from = clock() + 1
        if self._share < 1:  # by the wall clock, so one pause of the whole process must not ruin it
            self._pay(batch.newest, min(took, _PROMPT))

    def _turn(self) -> None:
        """A session past its share of the loop skips `sources`, and then has to wait."""
        if self._share < 1 and self._pay(clock(), 0.0) < -_CREDIT:
            self._loop.call_later((-_CREDIT - self._credit) / self._share + 0.001, self._turn)
            return
        self._woken, began, under_way = False, time.thread_time(), self.pipeline is not None
        self._drain()
        if self._share < 1 and under_way:
            self._credit -= time.thread_time() - began

    def _pay(self, now: float, seconds: float) -> float:
        earned = (now - self._paid) * self._share
        self._credit, self._paid = min(_CREDIT, self._credit + earned) - seconds, now
        return self._credit

    def _drain(self, finish: bool = False) -> None:
        if self.ended.done():
            return
        try:
            lost = self._backlog.lost
            self._take(finish or lost)
            if len(self._backlog) and self.pipeline is not None:
                self._wake()  # after whatever else the loop has to do
            elif lost:
                raise StreamLost
        except Exception as error:
            self.ended.set_exception(error)

    def _take(self, finish: bool) -> None:
        if waiting := len(self._backlog):
            first, probe = self.pipeline is None, round(PROBE * self._sfreq)
            if first and not finish and waiting < probe:
                return
            if first and not finish and waiting >= self._looked + _MOST[1]:
                # A long chunk comes in parts, and its last shows which clock the stamps are on.
                self._looked = waiting
                self._loop.call_later(_PROMPT, self._wake)
                return
            batch = self._backlog.take(max(self._most, 4 * probe) if first else self._most)
            if first:
                self._probe = batch.data
            self._use(batch, 0.0 if first else clock() - batch.oldest)
        if finish and self.timeline and not len(self._backlog):
            self._process(self.timeline.flush(), 0.0)

    def _use(self, batch: Batch, waited: float) -> None:
        self._note_burst(batch)
        self._heard, counts = batch.newest, self._status.counts
        counts["received"] += batch.received
        if batch.dropped:
            counts.update(shed=batch.dropped, lost=-batch.dropped)
            self._losses.count -= batch.dropped  # their gap is not the link's fault
        self._process(batch.chunks, waited)
        self._status.latencies.append(clock() - batch.newest)

    def _note_burst(self, batch: Batch) -> None:
        """A source that sends seconds at a time is not stalled between them."""
        if batch.newest - self._heard > STALL or self.pipeline is None:
            self._burst_end, self._burst = batch.newest + _BURST, 0
        self._burst = self._burst + batch.received if batch.newest < self._burst_end else 0

    @property
    def _stall(self) -> float:
        return max(STALL, 1.5 * self._burst / self._sfreq)

    def _process(self, chunks: list[Chunk], waited: float) -> None:
        counts = self._status.counts
        for chunk in chunks:
            if self.pipeline is None:
                self.pipeline = self._begin(self._probe, float(chunk.times[0]))
                self._direct_from = 0.0
            pipeline = self.pipeline
            if self._status.state != "running":
                self._status.enter("running", running_message(pipeline))
            if chunk.gap:
                counts.update(lost=chunk.gap, gaps=1)
                self._losses.count += chunk.gap
            if waited > DROP_FACTOR * self._max_lag:
                counts["shed"] += len(chunk.times)
                pipeline.skip(chunk.gap + len(chunk.times))
            elif waited <= self._max_lag and self._credit > 0:
                pipeline.push(chunk)
            else:
                shed = pipeline.steps.results.shed
                pipeline.push(chunk, expand=False)
                counts["shed_sources"] += pipeline.steps.results.shed - shed


def running_message(pipeline: Pipeline) -> str:
    operator, about = pipeline.steps.swaps.operator, pipeline.plan.description
    return (
        f'Imaging "{about.name}": {len(operator.channels)} electrodes at {about.sfreq:g} Hz, '
        f"{operator.method} on {len(operator.expansion):,} sources."
    )
