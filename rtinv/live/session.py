"""What every live session does, wherever its samples come from."""

import asyncio
import random
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtinv.base.callbacks import ignore
from rtinv.config.schema import Config
from rtinv.errors import InputError
from rtinv.inputs.backlog import Backlog
from rtinv.inputs.stream import Change, Description, Marker
from rtinv.inputs.units import Scaling
from rtinv.live.recording import SessionRecording
from rtinv.live.sample_feed import SampleFeed
from rtinv.live.status import Status
from rtinv.live.threads import Threaded, call_from_thread, in_thread
from rtinv.pipeline.model.calibration import Calibration
from rtinv.pipeline.model.plan import plan_session
from rtinv.pipeline.pipeline import Pipeline
from rtinv.pipeline.steps import Steps, Surroundings, make_steps
from rtinv.stages.actions import OPERATOR
from rtinv.stages.group import Stages
from rtinv.system.clocks import clock
from rtinv.transport.sink import Sink

CHECK = 0.25  # s between checks for silence


class Past(NamedTuple):
    """Where a session stood, so that it can go on in another process."""

    sample: int  # the next one
    time: float | None  # of the last one, unless the sender says what is lost since
    counts: dict[str, int]


class Session(ABC):
    """Runs until its duration is over or it is cancelled."""

    def __init__(self, config: Config, sink: Sink, tell: Callable[[str], None]) -> None:
        self.status = Status(self._publish_status, tell)
        self._config = config
        self._sink = sink
        self._name = config.input.stream
        self._pipeline: Pipeline | None = None  # the last one that was given samples
        self.feed: SampleFeed | None = None
        self._past: Past | None = None
        self._inherited: Calibration | None = None
        self._wanted_baseline, self._must_forget = 0.0, False
        self._early: deque[Callable[[float], None]] = deque(maxlen=256)  # markers before the EEG
        record = config.output.record
        self._recording = None if record is None else SessionRecording(record, sink, self.status)

    @property
    def calibration(self) -> Calibration | None:
        if self._pipeline is None:
            return self._inherited
        return self._pipeline.steps.swaps.recipe.calibration

    @property
    def past(self) -> Past | None:
        if self._pipeline is None:
            return self._past
        clock = self._pipeline.steps.clock
        return Past(clock.sample, clock.time, dict(self.status.counts))

    def resume(self, past: Past | None, calibration: Calibration | None) -> None:
        """Before `run`: go on from where the session stood elsewhere."""
        self._past, self._inherited = past, calibration
        self.status.counts.update(past.counts if past else {})

    def reconfigure(self, config: Config, baseline: float = 0.0, forget: bool = False) -> None:
        """Change the method, take a new baseline or forget the last, with no lost sample."""
        if forget:
            self._inherited, self._must_forget = None, True
        self._config, self._wanted_baseline = config, baseline or self._wanted_baseline
        if self._pipeline is not None and self.feed is not None:
            self._apply_changes(self._pipeline)

    def act(self, action: str) -> None:
        """Carry out an action of the session's operator, or say why not."""
        try:
            if (pipeline := self._pipeline) is None or self.feed is None:
                raise InputError("No EEG is arriving.")
            if action == "record" and self._recording is None:
                self._start_recording(pipeline)
            pipeline.act(action)
            self._config = pipeline.plan.config
            if action == "stop-recording" and self._recording is not None:
                self._recording.stop()
                self._recording = pipeline.recorder = None
        except InputError as error:
            self.status.warn(f'"{action}" was not done. {error}')
        self._publish_status()

    def _start_recording(self, pipeline: Pipeline) -> None:
        """In a new file, in the folder of `output.record` or else the current one."""
        given, steps = self._config.output.record, pipeline.steps
        folder = given or Path()
        if not folder.is_dir():
            folder = folder.parent
        self._recording = SessionRecording(folder, self._sink, self.status)
        pipeline.recorder = self._recording.begin(pipeline.plan, pipeline.scaling, steps)
        for name in steps.swaps.recipe.excluded:
            pipeline.recorder.marker(Marker(steps.clock.time, f"exclude {name}", OPERATOR))
        self.status.warn(f'Recording to "{self._recording.path}".')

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
                await _finish(self._pipeline.steps.stages)
            if self._recording:
                await in_thread(self._recording.close)
            self.status.enter("stopped")

    @abstractmethod
    async def _follow(self, ready: Callable[[], None]) -> None:
        """Read the input. Call `ready` when a pipeline is, which starts the duration."""

    async def _build(self, description: Description) -> Steps:
        self.status.enter("starting")
        post = partial(call_from_thread, asyncio.get_running_loop())
        surroundings = Surroundings(self._sink, self.status.warn, Threaded(), post)
        config, calibration, past = self._config, self.calibration, self.past

        def build() -> Steps:
            plan = plan_session(description, config)
            return make_steps(plan, surroundings, calibration, past.sample if past else 0)

        return await in_thread(build, lambda unused: unused.stages.close())

    async def _read(
        self, backlog: Backlog, steps: Steps, check: Callable[[], object] = ignore
    ) -> None:
        """Until the connection ends, which raises."""
        self._name = self._name or steps.plan.description.name
        begin = partial(self._begin, steps)
        feed = self.feed = SampleFeed(backlog, steps.plan, self.status, begin)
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
            self.feed = None
            feed.close()
            if self._pipeline is None or self._pipeline.steps is not steps:
                steps.stages.close()

    def _begin(self, steps: Steps, probe: np.ndarray, time: float) -> Pipeline:
        """The first samples of a connection have come. Count the time away as lost."""
        pipeline, past = self._pipeline, self.past
        if pipeline is None or pipeline.steps is not steps:
            pipeline = self._new_pipeline(steps, steps.plan.scaling(probe))
        if past is not None:
            away = 0.0 if past.time is None else time - past.time
            lost = max(0, round(away * steps.plan.description.sfreq) - 1)
            pipeline.skip(lost)
            self.status.counts.update(lost=lost, gaps=1 if lost else 0, reconnects=1)
        self._pipeline = pipeline
        self._apply_changes(pipeline)
        while self._early:
            asyncio.get_running_loop().call_soon(self._early.popleft(), time)
        return pipeline

    def _new_pipeline(self, steps: Steps, scaling: Scaling) -> Pipeline:
        if self._pipeline is not None:
            self._pipeline.steps.stages.close()
            self._pipeline.steps.stages.clear_alarms("The stream has changed.")
        recorder = None
        if self._recording is not None:
            recorder = self._recording.begin(steps.plan, scaling, steps)
        return Pipeline(steps, scaling, recorder)

    def _apply_changes(self, pipeline: Pipeline) -> None:
        old, new = pipeline.plan.config, self._config
        is_other = (old.inverse, old.calibration) != (new.inverse, new.calibration)
        if is_other or self._wanted_baseline or self._must_forget:
            table = new.calibration.model_dump(mode="json")
            pipeline.change(Change(new.inverse, table, self._wanted_baseline, self._must_forget))
            self._wanted_baseline, self._must_forget = 0.0, False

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
        header["rate"] = self.feed.timeline.rate if self.feed and self.feed.timeline else None
        if (pipeline := self._pipeline) is not None:
            steps = pipeline.steps
            operator = steps.swaps.operator
            header |= {"sample": steps.clock.sample, "sample_time": steps.clock.time}
            header |= {"sfreq": steps.clock.sfreq, "n_channels": len(operator.channels)}
            header |= {"model": operator.model, "method": operator.method}
            header |= {"bad_channels": steps.filtering.bad, "calibrating": pipeline.calibrating}
            header |= {"plugins": steps.stages.status(), "alarms": steps.stages.alarms}
            header["repaired"] = steps.stages.repaired
            header["calibrated"] = self.calibration is not None
        if self._recording:
            header["recording"] = self._recording.path
        self._sink.send("status", header)


async def _finish(stages: Stages) -> None:
    """Close, after a moment for the stages' last messages, in which the loop goes on."""
    try:
        if wait := stages.end():
            await in_thread(wait)
    finally:
        stages.close()


def _start_clock(limit: asyncio.Timeout, duration: float | None) -> None:
    if duration is not None and limit.when() is None:
        limit.reschedule(asyncio.get_running_loop().time() + duration)
