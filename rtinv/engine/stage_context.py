"""What stands behind a stage's `Context`. Calls are checked here, on the caller's thread."""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import msgpack
import numpy as np

from rtinv import wire
from rtinv.engine.stage_runner import Runner
from rtinv.engine.worker import Worker
from rtinv.errors import InputError
from rtinv.head.model import HeadModel
from rtinv.inputs.stream import Marker
from rtinv.inverse.operator import Operator

if TYPE_CHECKING:
    from rtinv.engine.pipeline import Pipeline

T = TypeVar("T")

MAX_MESSAGE_BYTES = 64 << 20


class SessionContext:
    def __init__(self, runner: Runner, pipeline: "Pipeline", live: bool) -> None:
        self.name = runner.name
        self.session = pipeline.setup.config.session
        self.live = live
        self.sfreq = pipeline.sfreq
        self.band = pipeline.swaps.recipe.band
        self._runner = runner
        self._pipeline = pipeline
        self._worker = Worker()

    @property
    def operator(self) -> Operator:
        return self._pipeline.imager.operator

    @property
    def sensors(self) -> dict[str, Any]:
        return self._pipeline.swaps.recipe.sensors

    @property
    def baseline(self) -> np.ndarray | None:
        calibration = self._pipeline.swaps.recipe.calibration
        return None if calibration is None else calibration.baseline.copy()

    def delay(self, frequency: float) -> float:
        return self._pipeline.intake.filter.delay_at(frequency) + self.operator.lag / self.sfreq

    def autocorrelation(self, length: int) -> np.ndarray:
        return self._pipeline.intake.filter.autocorrelation(length)

    def wants(self, kind: str) -> bool:
        return self._pipeline.sink.wants(kind)

    def publish(
        self, kind: str, header: Mapping[str, Any] | None = None, data: np.ndarray | None = None
    ) -> None:
        if wire.check_name(kind, "kind") in wire.ENGINE_KINDS:
            raise InputError(f'"{kind}" is one of the engine\'s own kinds. Publish under another.')
        array = None if data is None else np.atleast_2d(np.array(data, wire.DTYPE))
        if array is not None and (array.ndim > 2 or array.nbytes > MAX_MESSAGE_BYTES):
            raise InputError(f"data must be (rows, columns) and at most 64 MiB, not {array.shape}.")
        self._runner.act(partial(self._pipeline.sink.send, kind, self._header(header or {}), array))

    def alarm(self, cause: str | None, message: str = "", channels: Sequence[str] = ()) -> None:
        header = self._header({"cause": cause, "message": message, "channels": list(channels)})
        self._runner.act(partial(self._pipeline.stages.alarm, self.name, header))

    def mark(self, label: str) -> None:
        marker = Marker(self._header({})["time"], str(label), self.name)
        self._runner.act(partial(self._pipeline.mark, marker, record=False))

    def report(self, message: str) -> None:
        self._runner.message = str(message)
        self._runner.act(partial(self._pipeline.warn, f"{self.name}: {message}"))

    def propose(self, model: HeadModel | Operator) -> None:
        now = self.operator
        head = model.head if isinstance(model, Operator) else model
        same = head.channels == now.channels and head.region_names == now.head.region_names
        if not same or head.n_sources != now.head.n_sources:
            raise InputError(
                "A proposed model must have the session's channels, sources and regions."
            )
        if isinstance(model, Operator) and not np.array_equal(model.sources, now.sources):
            raise InputError("A proposed operator must map the same sources as the one in use.")
        values = {"head": head, "proposed": model if isinstance(model, Operator) else None}
        self._runner.act(lambda: self._pipeline.swaps.set(self._pipeline.sample, **values))

    def in_thread(self, work: Callable[[], T], done: Callable[[T], object]) -> None:
        thread = self._runner.thread

        def run() -> None:
            try:
                thread.submit(done, work())
            except BaseException as error:
                thread.submit(_raise, error)

        if self.live:
            threading.Thread(target=run, daemon=True).start()
        else:
            with thread.untimed():
                result = work()
            done(result)

    def in_process(
        self, work: Callable[..., T], arguments: Mapping[str, Any], done: Callable[[T], object]
    ) -> None:
        if self.live:
            self.in_thread(partial(self._worker.call, work, arguments), done)
        else:
            self.in_thread(partial(work, **arguments), done)

    def close(self) -> None:
        self._worker.close()

    def _header(self, given: Mapping[str, Any]) -> wire.Header:
        """A copy in plain types, so that the stage can neither spoil it later nor break a send."""
        block, pipeline = self._runner.newest, self._pipeline
        place = {"time": pipeline.time, "sample": max(0, pipeline.sample - 1)}
        if block is not None:
            place = {"time": block.times[-1], "sample": block.sample + len(block.times) - 1}
        model = (self.operator if block is None else block.operator).model
        header = place | {"model": model, **given, "source": self.name}
        return dict(msgpack.unpackb(msgpack.packb(header, default=wire.plain)))


def _raise(error: BaseException) -> None:
    raise error
