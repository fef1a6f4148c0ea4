"""What every live session does, wherever its samples come from."""

import asyncio
import random
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rtinv.engine.background import call_from_thread, in_thread, threaded
from rtinv.engine.calibration import Calibration
from rtinv.engine.config import Config
from rtinv.engine.feed import Feed
from rtinv.engine.pipeline import Pipeline
from rtinv.engine.recording import SessionRecording
from rtinv.engine.setup import understand
from rtinv.engine.status import Status
from rtinv.inputs.backlog import Backlog
from rtinv.inputs.lsl import clock
from rtinv.inputs.stream import Description, Marker
from rtinv.outputs.sink import Sink

CHECK = 0.25  # s between checks for silence


class Past(NamedTuple):
    """Where a session stood, so that it can go on in another process."""

    sample: int  # the next one
    time: float  # of the last one
    counts: dict[str, int]


class BaseSession(ABC):
    """Runs until its duration is over or it is cancelled."""

    def __init__(self, config: Config, sink: Sink, tell: Callable[[str], None]) -> None:
        self.status = Status(self._publish_status, tell)
        self._config = config
        self._sink = sink
        self._name = config.input.stream
        self._pipeline: Pipeline | None = None  # the last one that was given samples
        self._feed: Feed | None = None
        self._past: Past | None = None
        self._inherited: Calibration | None = None
        self._wanted_baseline = 0.0
        self._early: deque[Callable[[float], None]] = deque(maxlen=256)  # markers before the EEG
        record = config.output.record
        self._recording = None if record is None else SessionRecording(record, sink, self.status)

    @property
    def calibration(self) -> Calibration | None:
        return self._pipeline.swaps.recipe.calibration if self._pipeline else self._inherited

    def resume(self, past: Past | None, calibration: Calibration | None) -> None:
        """Before `run`: go on from where the session stood elsewhere."""
        self._past, self._inherited = past, calibration
        self.status.counts.update(past.counts if past else {})

    def reconfigure(self, config: Config, baseline: float = 0.0) -> None:
        """Change the method, or take so many seconds as a new baseline, with no lost sample."""
        self._config, self._wanted_baseline = config, baseline or self._wanted_baseline
        if self._pipeline is not None and self._feed is not None:
            self._apply_changes(self._pipeline)

    async def run(self, duration: float | None = None) -> None:
        heartbeat = asyncio.create_task(self._heartbeat())
        try:
            async with asyncio.timeout(None) as limit:
                await self._follow(partial(_start_clock, limit, duration))
        except TimeoutError:
            pass
        finally:
            heartbeat.cancel()
            if self._pipeline:
                await self._pipeline.stages.finish()
            if self._recording:
                await in_thread(self._recording.close)
            self.status.enter("stopped")

    @abstractmethod
    async def _follow(self, ready: Callable[[], None]) -> None:
        """Read the input. Call `ready` when a pipeline is, which starts the duration."""

    async def _build(self, description: Description) -> Pipeline:
        self.status.enter("starting")
        config, warn, calibration = self._config, self.status.warn, self.calibration
        post = partial(call_from_thread, asyncio.get_running_loop())

        def build() -> Pipeline:
            setup = understand(description, config)
            return Pipeline(setup, self._sink, threaded, warn, post=post, calibration=calibration)

        return await in_thread(build, lambda unused: unused.stages.close())

    async def _read(
        self, backlog: Backlog, pipeline: Pipeline, check: Callable[[], object] = int
    ) -> None:
        """Until the connection ends, which raises."""
        self._name = self._name or pipeline.setup.description.name
        feed = self._feed = Feed(backlog, pipeline, self.status, partial(self._begin, pipeline))
        loop = asyncio.get_running_loop()

        def look() -> None:  # a timer, since a task that wakes would cost several times as much
            try:
                if not feed.ended.done():
                    feed.check()
                    check()
                    loop.call_later(CHECK, look)
            except Exception as error:
                if not feed.ended.done():
                    feed.ended.set_exception(error)

        loop.call_later(CHECK * random.random(), look)
        try:
            await asyncio.shield(feed.ended)
        finally:
            self._feed = None
            feed.close()
            if pipeline is not self._pipeline:
                pipeline.stages.close()

    def _begin(self, pipeline: Pipeline, probe: np.ndarray, time: float) -> None:
        """The first samples of a connection have come. Count the time away as lost."""
        before = self._pipeline
        past = Past(before.sample, before.time, {}) if before else self._past
        if pipeline is not before:
            scaling = pipeline.setup.scaling(probe)
            if before is not None:
                before.stages.close()
                for name in before.stages.alarms:
                    before.stages.clear_alarm(name, "The stream has changed.")
            pipeline.start(scaling, past.sample if past else 0)
            if self._recording:
                self._recording.attach(pipeline)
        if past is not None:
            lost = max(0, round((time - past.time) * pipeline.setup.description.sfreq) - 1)
            pipeline.skip(lost)
            self.status.counts.update(lost=lost, gaps=int(lost > 0), reconnects=1)
        self._pipeline = pipeline
        self._apply_changes(pipeline)
        while self._early:
            asyncio.get_running_loop().call_soon(self._early.popleft(), time)

    def _apply_changes(self, pipeline: Pipeline) -> None:
        if pipeline.setup.config is not self._config:
            pipeline.reconfigure(self._config)
        if seconds := self._wanted_baseline:
            self._wanted_baseline = 0.0
            pipeline.recalibrate(seconds)

    def _mark(self, timed: Callable[[Pipeline], Marker], earliest: float = -np.inf) -> None:
        if self._pipeline is None:
            self._early.append(partial(self._mark, timed))
        elif (marker := timed(self._pipeline)).time >= earliest:
            self._pipeline.mark(marker)

    async def _heartbeat(self) -> None:
        self._publish_status()
        await asyncio.sleep(random.random())  # so that sessions which start together spread out
        while True:
            self._publish_status()
            await asyncio.sleep(1)

    def _publish_status(self) -> None:
        header = self.status.header() | {"time": clock(), "stream": self._name}
        header["rate"] = self._feed.timeline.rate if self._feed and self._feed.timeline else None
        if (pipeline := self._pipeline) is not None:
            operator = pipeline.imager.operator
            header |= {"sample": pipeline.sample, "sample_time": pipeline.time}
            header |= {"sfreq": pipeline.sfreq, "n_channels": len(operator.channels)}
            header |= {"model": operator.model, "method": operator.method}
            header |= {"bad_channels": pipeline.intake.bad, "calibrating": pipeline.calibrating}
            header |= {"plugins": pipeline.stages.status(), "alarms": pipeline.stages.alarms}
            header["calibrated"] = self.calibration is not None
        if self._recording:
            header["recording"] = self._recording.path
        self._sink.send("status", header)


def _start_clock(limit: asyncio.Timeout, duration: float | None) -> None:
    if duration is not None and limit.when() is None:
        limit.reschedule(asyncio.get_running_loop().time() + duration)
