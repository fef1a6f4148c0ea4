"""One live session: find the stream, follow it through its faults, and report."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pylsl

from rtinv.engine.background import call_from_thread, in_thread, threaded
from rtinv.engine.config import Config
from rtinv.engine.feed import Feed
from rtinv.engine.pipeline import Pipeline
from rtinv.engine.recording import SessionRecording
from rtinv.engine.setup import understand
from rtinv.engine.status import Status
from rtinv.errors import InputError
from rtinv.inputs import lsl
from rtinv.inputs.markers import MarkerStreams, on_eeg_clock
from rtinv.inputs.stream import Description, Marker
from rtinv.inputs.timeline import Timeline
from rtinv.outputs.sink import Sink

_LOOK = 0.05  # s between looks at the resolver, while there is no stream
_CHECK = 0.25  # s between checks for silence
_FORGET = 2.0  # s for which a stream that is gone stays listed


class Session:
    """Runs until its duration is over or it is cancelled.

    Before the first sample, a stream that is missing or cannot be used is an `InputError`.
    After it, the session reports the fault in `status` and waits for the stream to return.
    """

    def __init__(self, config: Config, sink: Sink, tell: Callable[[str], None]) -> None:
        self.status = Status(self._publish_status, tell)
        self._config = config
        self._sink = sink
        self._name = config.input.stream
        self._resolver = pylsl.ContinuousResolver(forget_after=_FORGET)
        self._began = lsl.clock()
        self._finished: set[str] = set()  # streams not to try again
        self._lost: deque[str] = deque(maxlen=16)  # they stay listed for a while, and may return
        self._pipeline: Pipeline | None = None  # the last one that was given samples
        self._feed: Feed | None = None
        self._early: deque[tuple[Marker, float]] = deque(maxlen=256)  # markers before the EEG
        record = config.output.record
        self._recording = None if record is None else SessionRecording(record, sink, self.status)

    async def run(self, duration: float | None = None) -> None:
        heartbeat = asyncio.create_task(self._heartbeat())
        markers = asyncio.create_task(self._follow_markers())
        threaded(_load_compiler, id)
        try:
            async with asyncio.timeout(None) as limit:
                await self._follow(limit, duration)
        except TimeoutError:
            pass
        finally:
            heartbeat.cancel()
            markers.cancel()
            if self._pipeline:
                self._pipeline.stages.close()
            if self._recording:
                self._recording.close()
            self.status.enter("stopped")

    async def _follow(self, limit: asyncio.Timeout, duration: float | None) -> None:
        while True:
            inlet = None
            try:
                inlet = lsl.Inlet(await self._find())
                pipeline = await self._prepare(inlet)
                if duration is not None and limit.when() is None:
                    limit.reschedule(asyncio.get_running_loop().time() + duration)
                await self._read(inlet, pipeline)
            except lsl.StreamLost:
                self._lost += [inlet.uid] if inlet and inlet.uid not in self._lost else []
                if self._pipeline is not None:
                    self.status.enter("lost", f'"{self._name}" is gone. Waiting for it to return.')
                await asyncio.sleep(_LOOK)
            except InputError as error:
                if self._pipeline is None:
                    raise
                self.status.enter("error", str(error))
                self._finished |= {inlet.uid} if inlet else set()
                await asyncio.sleep(_CHECK)

    def _candidates(self) -> list[Any]:
        streams = [s for s in self._resolver.results() if s.uid() not in self._finished]
        found = lsl.candidates(streams, self._name)
        return [s for s in found if s.uid() not in self._lost] or found[:1]

    async def _find(self) -> Any:
        await asyncio.sleep(self._began + lsl.SETTLE / (2 if self._name else 1) - lsl.clock())
        while not (found := self._candidates()):
            if self._pipeline is None:
                if lsl.clock() - self._began > self._config.input.wait:
                    raise lsl.missing(self._resolver.results(), self._name, self._config.input.wait)
                wanted = "an EEG stream" if self._name is None else f'"{self._name}"'
                self.status.enter("waiting", f"Waiting for {wanted}.")
            await asyncio.sleep(_LOOK)
        if not lsl.is_eeg(found[0]):  # its EEG sibling may be about to appear
            await asyncio.sleep(lsl.SETTLE)
            found = self._candidates() or found
        return lsl.only(found)

    async def _prepare(self, inlet: lsl.Inlet) -> Pipeline:
        description = await in_thread(inlet.connect)
        pipeline = self._pipeline
        if pipeline is not None and pipeline.setup.description == description:
            await in_thread(inlet.synchronise)
            return pipeline
        if pipeline is not None:
            self.status.warn(_what_changed(pipeline.setup.description, description))
        self.status.enter("starting")
        post = partial(call_from_thread, asyncio.get_running_loop())

        def build() -> Pipeline:
            setup = understand(description, self._config)
            return Pipeline(setup, self._sink, threaded, self.status.warn, post=post)

        jobs = in_thread(build), in_thread(inlet.synchronise)
        built, lost = await asyncio.gather(*jobs, return_exceptions=True)
        if isinstance(built, BaseException):
            raise built
        if lost is not None:
            built.stages.close()
            raise lost
        return built

    async def _read(self, inlet: lsl.Inlet, pipeline: Pipeline) -> None:
        self._name = self._name or pipeline.setup.description.name
        feed = self._feed = Feed(inlet, pipeline, self.status, partial(self._begin, pipeline))
        try:
            while not (await asyncio.wait([feed.ended], timeout=_CHECK))[0]:
                feed.check()
                stalled = self.status.state == "stalled"
                if stalled and any(s.created_at() > inlet.created for s in self._candidates()):
                    self._finished.add(inlet.uid)  # its app was restarted and left it behind
                    raise lsl.StreamLost
            feed.ended.result()
        finally:
            self._feed = None
            feed.close()
            if pipeline is not self._pipeline:
                pipeline.stages.close()

    def _begin(self, pipeline: Pipeline, probe: np.ndarray, time: float) -> None:
        """The first samples of a connection have come. Count the time away as lost."""
        before = self._pipeline
        if pipeline is not before:
            scaling = pipeline.setup.scaling(probe)
            if before is not None:
                before.stages.close()
                for name in before.stages.alarms:
                    before.stages.clear_alarm(name, "The stream has changed.")
            pipeline.start(scaling, before.sample if before else 0)
            if self._recording:
                self._recording.attach(pipeline)
        if before is not None:
            lost = max(1, round((time - before.time) * pipeline.setup.description.sfreq) - 1)
            pipeline.skip(lost)
            self.status.counts.update(lost=lost, gaps=1, reconnects=1)
        self._pipeline = pipeline
        while self._early:
            asyncio.get_running_loop().call_soon(self._mark, *self._early.popleft(), time)

    async def _follow_markers(self) -> None:
        deliver = partial(call_from_thread, asyncio.get_running_loop(), self._mark)
        streams = MarkerStreams(self._config.input.markers, deliver)
        try:
            while True:
                streams.update(self._resolver.results())
                await asyncio.sleep(_CHECK)
        finally:
            streams.close()

    def _mark(self, marker: Marker, arrival: float, earliest: float = -np.inf) -> None:
        if self._pipeline is None:
            self._early.append((marker, arrival))
            return
        offset = self._feed.timeline.offset if self._feed else 0.0
        marker = on_eeg_clock(marker, arrival, self._pipeline.time, offset)
        if marker.time >= earliest:
            self._pipeline.mark(marker)

    async def _heartbeat(self) -> None:
        while True:
            self._publish_status()
            await asyncio.sleep(1)

    def _publish_status(self) -> None:
        header = self.status.header() | {"time": lsl.clock(), "stream": self._name}
        header["rate"] = self._feed.timeline.rate if self._feed else None
        if (pipeline := self._pipeline) is not None:
            header |= {"sample": pipeline.sample, "sfreq": pipeline.sfreq}
            header["model"] = pipeline.imager.operator.model
            header |= {"bad_channels": pipeline.intake.bad, "calibrating": pipeline.calibrating}
            header |= {"plugins": pipeline.stages.status(), "alarms": pipeline.stages.alarms}
        if self._recording:
            header["recording"] = self._recording.path
        self._sink.send("status", header)


def _load_compiler() -> None:
    """Use the time in which streams answer: the first compiled call is the slow one."""
    Timeline(100.0).push(np.zeros((1, 1)), np.zeros(1))


def _what_changed(old: Description, new: Description) -> str:
    before, now = (f"{len(about.channels)} channels at {about.sfreq:g} Hz" for about in (old, new))
    change = "other channel labels or units" if before == now else f"{now}, after {before}"
    return f'"{new.name}" has returned with {change}. The model is rebuilt for it.'
