"""What stands behind a stage's `Context`. Calls are checked here, on the caller's thread."""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import msgpack
import numpy as np

from rtinv.base.packing import plain
from rtinv.errors import InputError
from rtinv.head.model import HeadModel
from rtinv.inputs.stream import Marker
from rtinv.inverse.operator import Operator
from rtinv.stages.alarms import Alarms
from rtinv.stages.facilities import Facilities
from rtinv.stages.runner import Runner
from rtinv.stages.worker import Worker
from rtinv.system import clocks
from rtinv.transport import wire

T = TypeVar("T")

MAX_MESSAGE_BYTES = 64 << 20


class SessionContext:
    def __init__(
        self, runner: Runner, facilities: Facilities, alarms: Alarms, mark: Callable[[Marker], None]
    ) -> None:
        self.name = runner.name
        self.session = facilities.session
        self.live = facilities.post is not None
        self.sfreq = facilities.clock.sfreq
        self.band = facilities.band
        self.cleans = facilities.cleans
        self._runner = runner
        self._facilities = facilities
        self._alarms = alarms
        self._mark = mark
        self._worker = Worker()

    @property
    def operator(self) -> Operator:
        return self._facilities.model.operator

    @property
    def sensors(self) -> dict[str, Any]:
        return self._facilities.model.sensors

    @property
    def baseline(self) -> np.ndarray | None:
        baseline = self._facilities.model.baseline
        return None if baseline is None else baseline.copy()

    def delay(self, frequency: float) -> float:
        return self._facilities.filters.delay_at(frequency) + self.operator.lag / self.sfreq

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        return self._facilities.filters.response(frequencies)

    def autocorrelation(self, length: int) -> np.ndarray:
        return self._facilities.filters.autocorrelation(length)

    def now(self) -> float:
        return clocks.clock()

    def wants(self, kind: str) -> bool:
        return self._facilities.sink.wants(kind)

    def publish(
        self, kind: str, header: Mapping[str, Any] | None = None, data: np.ndarray | None = None
    ) -> None:
        if wire.check_name(kind, "kind") in wire.ENGINE_KINDS:
            raise InputError(f'"{kind}" is one of the engine\'s own kinds. Publish under another.')
        array = None if data is None else np.atleast_2d(np.array(data, wire.DTYPE))
        if array is not None and (array.ndim > 2 or array.nbytes > MAX_MESSAGE_BYTES):
            raise InputError(f"data must be (rows, columns) and at most 64 MiB, not {array.shape}.")
        self._runner.act(
            partial(self._facilities.sink.send, kind, self._header(header or {}), array)
        )

    def alarm(
        self,
        cause: str | None,
        message: str = "",
        channels: Sequence[str] = (),
        repaired: bool = False,
    ) -> None:
        header = self._header({"cause": cause, "message": message, "channels": list(channels)})
        header["repaired"] = bool(repaired)
        self._runner.act(partial(self._alarms.update, self.name, header))

    def mark(self, label: str) -> None:
        """It is not recorded, because the stage makes it again when a session is repeated."""
        marker = Marker(self._header({})["time"], str(label), self.name)
        self._runner.act(partial(self._mark, marker))

    def report(self, message: str) -> None:
        self._runner.message = str(message)
        self._runner.act(partial(self._facilities.warn, f"{self.name}: {message}"))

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
        operator = model if isinstance(model, Operator) else None
        in_use, clock = self._facilities.model, self._facilities.clock
        self._runner.act(lambda: in_use.propose(clock.sample, head, operator))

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
        block, clock = self._runner.newest, self._facilities.clock
        place = {"time": clock.time, "sample": max(0, clock.sample - 1)}
        if block is not None:
            place = {"time": block.times[-1], "sample": block.sample + len(block.times) - 1}
        model = (self.operator if block is None else block.operator).model
        header = place | {"model": model, **given, "source": self.name}
        return dict(msgpack.unpackb(msgpack.packb(header, default=plain)))


def _raise(error: BaseException) -> None:
    raise error
