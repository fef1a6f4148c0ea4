"""A live session on an LSL stream: find it, and follow it through its faults."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rtinv.base.callbacks import ignore
from rtinv.config.schema import Config
from rtinv.errors import InputError
from rtinv.inputs.lsl import streams as lsl
from rtinv.inputs.lsl.inlet import Inlet, InletBacklog
from rtinv.inputs.lsl.markers import MarkerStreams, on_eeg_clock
from rtinv.inputs.stream import Description, Marker, StreamLost
from rtinv.inputs.timing.timeline import Timeline
from rtinv.live.session import CHECK, Session
from rtinv.live.threads import Threaded, call_from_thread, in_thread
from rtinv.pipeline.pipeline import Pipeline
from rtinv.pipeline.steps import Steps
from rtinv.system.clocks import clock
from rtinv.transport.sink import Sink

_LOOK = 0.05  # s between looks at the resolver, while there is no stream


class LslSession(Session):
    """Before the first sample, a stream that is missing or cannot be used is an `InputError`.

    After it, the session reports the fault in `status` and waits for the stream to return.
    `streams` lists those to choose from, or is a search that has begun already.
    """

    def __init__(
        self,
        config: Config,
        sink: Sink,
        tell: Callable[[str], None],
        streams: Callable[[], list[Any]] | lsl.Search | None = None,
        poller: Callable[[Inlet], object] | None = None,
    ) -> None:
        super().__init__(config, sink, tell)
        self._poller = poller
        self._began = clock()
        self._settled = 0.0  # when every stream has had the time to answer
        if not callable(streams):
            search = streams or lsl.Search()
            streams = search.results
            self._settled = search.began + lsl.SETTLE / (2 if self._name else 1)
        self._streams = streams
        self._source_id: str | None = None  # of the device that was last imaged
        self._finished: set[str] = set()  # streams not to try again
        self._lost: deque[str] = deque(maxlen=16)  # they stay listed for a while, and may return

    async def _follow(self, ready: Callable[[], None]) -> None:
        markers = asyncio.create_task(self._follow_markers())
        Threaded()(_load_compiler, ignore)
        try:
            while True:
                await self._connection(ready)
        finally:
            markers.cancel()

    async def _connection(self, ready: Callable[[], None]) -> None:
        inlet = None
        try:
            stream = await self._find()
            known = {other.uid() for other in self._streams()}
            inlet = Inlet(stream, self._poller)
            steps = await self._prepare(inlet)
            self._check_identity(stream, steps)
            ready()
            backlog = InletBacklog(inlet, steps.plan.description.sfreq)
            await self._read(backlog, steps, partial(self._check_replaced, inlet, known))
        except StreamLost:
            again = inlet is None or inlet.uid in self._lost
            if inlet and not again:
                self._lost.append(inlet.uid)
            if self._pipeline is not None:
                self.status.enter("lost", f'"{self._name}" is gone. Waiting for it to return.')
            elif inlet and again:
                self._wait_for_an_answer(stream)
            await asyncio.sleep(CHECK if again else _LOOK)
        except InputError as error:
            if self._pipeline is None:
                raise
            self.status.enter("error", str(error))
            if inlet:
                self._finished.add(inlet.uid)
            await asyncio.sleep(CHECK)
        finally:
            if inlet:
                inlet.close()

    def _candidates(self) -> list[Any]:
        streams = [s for s in self._streams() if s.uid() not in self._finished]
        found = lsl.candidates(streams, self._name)
        own = [s for s in found if s.source_id() == self._source_id and s.uid() not in self._lost]
        if own and self._source_id:
            return own
        return [s for s in found if s.uid() not in self._lost] or found[:1]

    async def _find(self) -> Any:
        await asyncio.sleep(self._settled - clock())
        while not (found := self._candidates()):
            if self._pipeline is None:
                if clock() - self._began > self._config.input.wait:
                    raise lsl.missing(self._streams(), self._name, self._config.input.wait)
                wanted = "an EEG stream" if self._name is None else f'"{self._name}"'
                self.status.enter("waiting", f"Waiting for {wanted}.")
            await asyncio.sleep(_LOOK)
        if not lsl.is_eeg(found[0]):  # its EEG sibling may be about to appear
            await asyncio.sleep(lsl.SETTLE)
            found = self._candidates() or found
        return lsl.only(found)

    async def _prepare(self, inlet: Inlet) -> Steps:
        description = await in_thread(inlet.connect)
        pipeline = self._pipeline
        if pipeline is not None and pipeline.plan.description == description:
            await in_thread(inlet.open)
            await in_thread(inlet.synchronise)
            return pipeline.steps
        if pipeline is not None:
            self.status.warn(_what_changed(pipeline.plan.description, description))
        synchronised = asyncio.create_task(in_thread(inlet.synchronise))
        synchronised.add_done_callback(lambda task: task.cancelled() or task.exception())
        built = await self._build(description)
        try:
            await in_thread(inlet.open)  # not sooner: a build may outlast the buffer
            await synchronised
        except BaseException:
            built.stages.close()
            raise
        return built

    def _check_identity(self, stream: Any, steps: Steps) -> None:
        before, self._source_id = self._source_id, stream.source_id()
        if before is None:  # a namesake may have answered only while the model was built
            rivals = lsl.candidates(self._streams(), self._name)
            others = [s for s in rivals if s.uid() not in {stream.uid(), *self._lost}]
            if others and self._name:
                steps.stages.close()
                lsl.only([stream, *others])
        elif before != self._source_id:
            self.status.warn(
                f'"{self._name}" has returned as another device: its id is "{self._source_id}", '
                f'not "{before}". Check that it is the same person. To take only one device, give '
                "its id to --stream."
            )

    def _wait_for_an_answer(self, stream: Any) -> None:
        message = (
            f"{lsl.summary(stream)} is visible, but does not answer. Let LSL through the firewall "
            "of its computer: TCP and UDP ports 16571 to 16604."
        )
        if clock() - self._began > self._config.input.wait:
            raise InputError(message)
        self.status.enter("waiting", message)

    def _check_replaced(self, inlet: Inlet, known: set[str]) -> None:
        """A stream's time of creation cannot show that it is new: a reboot sets clocks back."""
        if self.status.state != "stalled":
            return
        if any(s.uid() not in known for s in lsl.candidates(self._streams(), self._name)):
            self._finished.add(inlet.uid)  # its app was restarted and left it behind
            raise StreamLost

    async def _follow_markers(self) -> None:
        loop = asyncio.get_running_loop()

        def deliver(marker: Marker, arrival: float, correction: float) -> None:
            call_from_thread(loop, self._mark, partial(self._timed, marker, arrival, correction))

        streams = MarkerStreams(self._config.input.markers, deliver)
        try:
            while self._config.input.markers:
                streams.update(self._streams())
                await asyncio.sleep(CHECK)
        finally:
            streams.close()

    def _timed(
        self, marker: Marker, arrival: float, correction: float, pipeline: Pipeline
    ) -> Marker:
        offset = self.feed.timeline.offset if self.feed and self.feed.timeline else 0.0
        return on_eeg_clock(marker, arrival, correction, pipeline.steps.clock.time, offset)


def _load_compiler() -> None:
    """Use the time in which streams answer: the first compiled call is the slow one."""
    Timeline(100.0).push(np.zeros((1, 1)), np.zeros(1))


def _what_changed(old: Description, new: Description) -> str:
    before, now = (f"{len(about.channels)} channels at {about.sfreq:g} Hz" for about in (old, new))
    change = "other channel labels or units" if before == now else f"{now}, after {before}"
    return f'"{new.name}" has returned with {change}. The model is rebuilt for it.'
