"""Run sessions in this process. The server has one host, or one on each Ray actor."""

import asyncio
import gc
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from typing import Any, Protocol
from urllib.parse import quote

from rtinv.config.schema import Config
from rtinv.errors import InputError
from rtinv.inputs.stream import Channel, Chunk, Description, Marker
from rtinv.live.pushed_session import PushedSession
from rtinv.live.session import Past, Session
from rtinv.pipeline.model.calibration import Calibration
from rtinv.server.directory import Directory, StreamKey
from rtinv.server.poller import Poller
from rtinv.stages.thread import explain
from rtinv.transport.sink import Sink

_SWEEP = 16  # sessions that end between two collections of garbage
_OWN_THREADS = 8  # sessions with a reader thread; later ones are polled
_AHEAD = 2.0  # s of samples that a pushed session holds before its sender must wait

# Plain values, so that it can cross to another process: `name`, `config`, and `stream` for LSL
# or `channels`, `sfreq` and `unit` for a sender; then `past` and `calibration`, or None.
Spec = dict[str, Any]


class Runs(Protocol):
    """A session is known by its ticket, which is never used again."""

    name: str

    def start(self, ticket: int, spec: Spec, sink: Any) -> None: ...

    def stop(self, ticket: int) -> None: ...

    def reconfigure(self, ticket: int, spec: Spec, baseline: float) -> None: ...

    def has_room(self, ticket: int) -> bool: ...

    def put(self, ticket: int, chunk: Chunk) -> None: ...

    def mark(self, ticket: int, marker: Marker) -> None: ...

    def end(self, ticket: int) -> None:
        """Stop after the samples that were put."""


class Host:
    """`ended` gets a session's ticket and its problem, if any. `tell` gets its lines."""

    name = "local"

    def __init__(
        self,
        directory: Directory,
        ended: Callable[[int, str | None], object],
        tell: Callable[[int, str], None],
    ) -> None:
        self.sessions: dict[int, Session] = {}
        self._pushed: dict[int, tuple[PushedSession, float]] = {}
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._directory = directory
        self._poller = Poller()
        self._departed = 0
        self._ended = ended
        self._tell = tell

    def start(self, ticket: int, spec: Spec, sink: Sink) -> None:
        try:
            session = self.sessions[ticket] = self._session(ticket, spec, sink)
        except InputError as error:
            asyncio.get_running_loop().call_soon(self._ended, ticket, str(error))
            return
        past, calibration = spec.get("past"), spec.get("calibration")
        session.resume(past and Past(*past), calibration and Calibration(**calibration))
        self._tasks[ticket] = asyncio.create_task(session.run())
        self._tasks[ticket].add_done_callback(partial(self._done, ticket))

    def stop(self, ticket: int) -> None:
        if (task := self._tasks.get(ticket)) and not task.cancelling():
            task.cancel()

    def reconfigure(self, ticket: int, spec: Spec, baseline: float) -> None:
        try:
            if session := self.sessions.get(ticket):
                session.reconfigure(_config(spec), baseline)
        except InputError as error:
            self.sessions[ticket].status.warn(str(error))

    def has_room(self, ticket: int) -> bool:
        if ticket not in self._pushed:
            return False
        session, most = self._pushed[ticket]
        return len(session.backlog) < most and not session.backlog.full

    def put(self, ticket: int, chunk: Chunk) -> None:
        if pushed := self._pushed.get(ticket):
            pushed[0].backlog.put(chunk)

    def mark(self, ticket: int, marker: Marker) -> None:
        if pushed := self._pushed.get(ticket):
            pushed[0].mark(marker)

    def end(self, ticket: int) -> None:
        if pushed := self._pushed.get(ticket):
            pushed[0].backlog.end()

    async def close(self) -> None:
        for ticket in self._tasks:
            self.stop(ticket)
        if self._tasks:
            await asyncio.wait(self._tasks.values())

    def _session(self, ticket: int, spec: Spec, sink: Sink) -> Session:
        config, tell = _config(spec), partial(self._tell, ticket)
        if spec.get("stream"):
            self._directory.open()
            from rtinv.live.lsl_session import LslSession

            key = StreamKey(*spec["stream"])
            streams = partial(self._directory.streams, key, config.input.markers)
            crowded = len(self.sessions) >= _OWN_THREADS
            return LslSession(config, sink, tell, streams, self._poller if crowded else None)
        channels = tuple(Channel(label, unit=spec["unit"]) for label in spec["channels"])
        about = Description(spec["name"], spec["sfreq"], channels, single_precision=True)
        session = PushedSession(config, sink, tell, about)
        self._pushed[ticket] = session, _AHEAD * about.sfreq
        return session

    def _done(self, ticket: int, task: "asyncio.Task[None]") -> None:
        del self._tasks[ticket], self.sessions[ticket]
        self._pushed.pop(ticket, None)
        self._departed += 1
        if self._departed % _SWEEP == 0:  # sessions hold cycles, and full collections are rare
            asyncio.get_running_loop().call_later(1, gc.collect)
        error = None if task.cancelled() else task.exception()
        self._ended(ticket, None if error is None else explain(error))


def _config(spec: Spec) -> Config:
    values = spec["config"] | {"session": spec["name"]}
    if stream := spec.get("stream"):
        source = {"markers": [f"{stream[0]}-markers"], "stream": stream[0]}
        values["input"] = source | values.get("input", {})
    if folder := values.get("output", {}).get("record"):
        stem = quote(spec["name"], safe="").replace(".", "%2E")[:100]
        file = f"{folder}/{stem}-{datetime.now(UTC):%Y%m%dT%H%M%S%fZ}.xdf"
        values["output"] = values["output"] | {"record": file}
    return Config.parse(values)
