"""One connection's samples, from the ring buffer through the timeline into the pipeline."""

import asyncio
from collections.abc import Callable

import numpy as np

from rtinv.engine.background import call_from_thread
from rtinv.engine.pipeline import Pipeline
from rtinv.engine.status import Status
from rtinv.inputs.lsl import Inlet, StreamLost, clock
from rtinv.inputs.stream import Chunk
from rtinv.inputs.timeline import Timeline, rate_warning

STALL = 1.0  # s without a sample
PROBE = 0.25  # s of samples that settle the unit
DROP_FACTOR = 4  # samples that waited this many times `max_lag` are dropped

_MOST = (32, 256)  # samples in one turn of the loop, at low and at high rates
_PATIENCE = 0.5  # s for which samples are held while nothing more arrives


class Feed:
    """`begin` gets the first samples and their first time, before anything is pushed.

    Attributes
    ----------
    ended : Future
        Gets `StreamLost`, or whatever else stopped the data path.
    """

    def __init__(
        self,
        inlet: Inlet,
        pipeline: Pipeline,
        status: Status,
        begin: Callable[[np.ndarray, float], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[None] = self._loop.create_future()
        self._sfreq = pipeline.setup.description.sfreq
        self.timeline = Timeline(self._sfreq)
        self._inlet = inlet
        self._pipeline = pipeline
        self._status = status
        self._begin: Callable[[np.ndarray, float], None] | None = begin
        self._max_lag = pipeline.setup.config.engine.max_lag
        self._heard = clock()
        self._rate_reported = False
        self._most = int(np.clip(self._sfreq / 8, *_MOST))
        self._woken = False
        self._ring = inlet.start(self._sfreq, self._wake)

    def check(self) -> None:
        """Notice what data cannot announce: silence, and a rate that is off."""
        silence = 0 if len(self._ring) and self._begin is None else clock() - self._heard
        if silence > _PATIENCE:
            self._drain(finish=True)
        if silence > STALL and not self.ended.done():
            name = self._pipeline.setup.description.name
            self._status.enter("stalled", f'"{name}" is connected, but sends nothing.')
        if not self._rate_reported and (note := rate_warning(self.timeline.rate, self._sfreq)):
            self._rate_reported = True
            self._status.warn(note)

    def close(self) -> None:
        """Stop reading, and publish what is held."""
        self._inlet.close()
        if self._begin is None:
            self._drain(finish=True)
            self._pipeline.flush()
        if not self.ended.cancel():
            self.ended.exception()

    def _wake(self) -> None:
        """Only one turn waits at a time, or a backlog of them would starve the loop."""
        if not self._woken:
            self._woken = True
            call_from_thread(self._loop, self._turn)

    def _turn(self) -> None:
        self._woken = False
        self._drain()

    def _drain(self, finish: bool = False) -> None:
        if self.ended.done():
            return
        try:
            lost = self._inlet.lost
            self._take(finish or lost)
            if len(self._ring) and self._begin is None:
                self._wake()  # after whatever else the loop has to do
            elif lost:
                raise StreamLost
        except Exception as error:
            self.ended.set_exception(error)

    def _take(self, finish: bool) -> None:
        if waiting := len(self._ring):
            if self._begin and not finish and waiting < PROBE * self._sfreq:
                return
            data, stamps, arrivals, dropped = self._ring.read(
                waiting if self._begin else self._most
            )
            self._heard = arrivals[-1]
            jumps = self.timeline.jumps
            if dropped:
                self._status.counts.update(shed=dropped, lost=-dropped)
                self._process(self.timeline.skip(dropped), data, 0.0)
            chunks = self.timeline.push(data, stamps, arrivals)
            self._status.counts["received"] += len(data) + dropped
            self._status.counts["clock_jumps"] += self.timeline.jumps - jumps
            self._process(chunks, data, 0.0 if self._begin else clock() - arrivals[0])
            self._status.latencies.append(clock() - self._heard)
        if finish and not len(self._ring) and self._begin is None:
            self._process(self.timeline.flush(), np.empty(0), 0.0)

    def _process(self, chunks: list[Chunk], probe: np.ndarray, waited: float) -> None:
        counts, pipeline = self._status.counts, self._pipeline
        for chunk in chunks:
            if self._begin:
                self._begin(probe, float(chunk.times[0]))
                self._begin = None
            if self._status.state != "running":
                self._status.enter("running", running_message(pipeline))
            if chunk.gap:
                counts.update(lost=chunk.gap, gaps=1)
            if waited > DROP_FACTOR * self._max_lag:
                counts["shed"] += len(chunk.times)
                pipeline.skip(chunk.gap + len(chunk.times))
            else:
                shed = pipeline.imager.shed
                pipeline.push(chunk, expand=waited <= self._max_lag)
                counts["shed_sources"] += pipeline.imager.shed - shed


def running_message(pipeline: Pipeline) -> str:
    operator, about = pipeline.imager.operator, pipeline.setup.description
    return (
        f'Imaging "{about.name}": {len(operator.channels)} electrodes at {about.sfreq:g} Hz, '
        f"{operator.method} on {len(operator.expansion):,} sources."
    )
