"""Run sessions in this process. The server has one host, or one on each Ray actor."""

import asyncio
import gc
from datetime import UTC, datetime
from functools import partial
from typing import Any, Protocol
from urllib.parse import quote

from rtinv.config.schema import Config
from rtinv.errors import InputError
from rtinv.inputs import stream
from rtinv.inputs.stream import Marker
from rtinv.live.pushed_session import PushedSession
from rtinv.live.session import Past, Session
from rtinv.pipeline.model.calibration import Calibration
from rtinv.server.hosting.batches import Batches, Delivery, Pushed
from rtinv.server.hosting.directory import Directory, StreamKey
from rtinv.server.hosting.poller import Poller
from rtinv.server.log import Log
from rtinv.stages.thread import explain
from rtinv.transport.channel import Channel

_SWEEP = 16  # sessions that end between two collections of garbage
_OWN_THREADS = 8  # sessions with a reader thread; later ones are polled
_AHEAD = 2.0  # s of samples that a pushed session holds before its sender must wait

# Plain values, so that it can cross to another process: `name`, `config` and `run`; `stream` for
# LSL, or `channels`, `sfreq`, `unit`, `owner` and `link` for a sender; `past` and `calibration`.
Spec = dict[str, Any]


class Runs(Protocol):
    """A session is known by its ticket, which is never used again."""

    name: str
    is_draining: bool

    def start(self, ticket: int, spec: Spec, channel: Channel) -> None: ...

    def stop(self, ticket: int) -> None: ...

    def reconfigure(self, ticket: int, spec: Spec, baseline: float, forget: bool) -> None: ...

    def refresh(self) -> None:
        """Bring the status in its sessions' channels up to date."""


class Owner(Protocol):
    def ended(self, ticket: int, problem: str | None) -> None: ...

    def tell(self, ticket: int, line: str) -> None: ...

    def calibrated(self, ticket: int, packed: bytes) -> None: ...


class Host:
    name, is_draining = "local", False

    def __init__(self, directory: Directory, owner: Owner, log: Log) -> None:
        self.sessions: dict[int, Session] = {}
        self._batches = Batches(
            partial(log, "crowd", message="Sessions now go through their steps together.")
        )
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._calibrations: dict[int, Calibration | None] = {}  # that the owner knows of
        self._directory = directory
        self._poller = Poller()
        self._departed = 0
        self._owner = owner

    def start(self, ticket: int, spec: Spec, channel: Channel) -> None:
        try:
            session = self.sessions[ticket] = self._session(ticket, spec, channel)
        except InputError as error:
            asyncio.get_running_loop().call_soon(self._owner.ended, ticket, str(error))
            return
        past = spec.get("past")
        session.resume(past and Past(*past), _calibration(spec, session))
        channel.announcing = partial(self._report_calibration, ticket)
        self._tasks[ticket] = asyncio.create_task(session.run())
        self._tasks[ticket].add_done_callback(partial(self._done, ticket))

    def stop(self, ticket: int) -> None:
        if (task := self._tasks.get(ticket)) and not task.cancelling():
            self._batches.doubt(ticket)
            task.cancel()

    def reconfigure(self, ticket: int, spec: Spec, baseline: float, forget: bool) -> None:
        try:
            if session := self.sessions.get(ticket):
                self._batches.doubt(ticket)
                if forget:
                    self._calibrations[ticket] = session.calibration
                session.reconfigure(_config(spec), baseline, forget)
        except InputError as error:
            self.sessions[ticket].status.warn(str(error))

    def refresh(self) -> None:
        """Its sessions write to their channels themselves."""

    def has_room(self, ticket: int) -> bool:
        pushed = self._batches.pushed.get(ticket)
        return pushed is not None and pushed.session.backlog.has_room(_AHEAD * pushed.sfreq)

    def is_level(self, ticket: int) -> bool:
        """Whether all that was put has passed its pipeline."""
        pushed = self._batches.pushed.get(ticket)
        return pushed is None or not len(pushed.session.backlog)

    def put(self, deliveries: list[Delivery]) -> list[int]:
        """Returns the tickets that may now lack room."""
        return self._batches.put(deliveries)

    def mark(self, ticket: int, marker: Marker) -> None:
        if pushed := self._batches.pushed.get(ticket):
            pushed.session.mark(marker)

    def end(self, ticket: int) -> None:
        """Stop after the samples that were put."""
        if pushed := self._batches.pushed.get(ticket):
            pushed.session.backlog.end()
        else:
            self.stop(ticket)

    async def close(self) -> None:
        for ticket in self._tasks:
            self.stop(ticket)
        if self._tasks:
            await asyncio.wait(self._tasks.values())

    def _session(self, ticket: int, spec: Spec, channel: Channel) -> Session:
        config, tell = _config(spec), partial(self._owner.tell, ticket)
        if spec.get("stream"):
            self._directory.open()
            from rtinv.live.lsl_session import LslSession

            key = StreamKey(*spec["stream"])
            streams = partial(self._directory.streams, key, config.input.markers)
            crowded = len(self.sessions) >= _OWN_THREADS
            return LslSession(config, channel, tell, streams, self._poller if crowded else None)
        channels = tuple(stream.Channel(label, unit=spec["unit"]) for label in spec["channels"])
        about = stream.Description(spec["name"], spec["sfreq"], channels, single_precision=True)
        session = PushedSession(config, channel, tell, about)
        self._batches.add(ticket, Pushed(session, channel, about.sfreq))
        return session

    def _report_calibration(self, ticket: int) -> None:
        session = self.sessions.get(ticket)
        found = session.calibration if session else None
        if found and len(found.baseline) and found is not self._calibrations.get(ticket):
            self._calibrations[ticket] = found
            self._owner.calibrated(ticket, found.packed())

    def _done(self, ticket: int, task: "asyncio.Task[None]") -> None:
        error = None if task.cancelled() else task.exception()
        self._batches.remove(ticket)
        self._owner.ended(ticket, None if error is None else explain(error))
        del self._tasks[ticket], self.sessions[ticket]
        self._calibrations.pop(ticket, None)
        self._departed += 1
        # Sessions hold cycles, and full collections are rare.
        if self._departed >= _SWEEP + len(self.sessions) // 4:
            self._departed = 0
            asyncio.get_running_loop().call_later(1, gc.collect)


def _calibration(spec: Spec, session: Session) -> Calibration | None:
    try:
        found = Calibration.unpacked(spec["calibration"]) if spec.get("calibration") else None
    except InputError as error:
        session.status.warn(str(error))
        return None
    if found and not len(found.baseline):
        session.status.warn(
            f"This name has a calibration of {spec.get('calibrated')}, which is used if it fits "
            "the electrodes. `rtinv sessions recalibrate` takes a new one."
        )
    return found


def _config(spec: Spec) -> Config:
    values = spec["config"] | {"session": spec["name"]}
    if key := spec.get("stream"):
        source = {"markers": [f"{key[0]}-markers"], "stream": key[0]}
        values["input"] = source | values.get("input", {})
    if folder := values.get("output", {}).get("record"):
        stem = quote(spec["name"], safe="").replace(".", "%2E")[:100]
        file = f"{folder}/{stem}-{datetime.now(UTC):%Y%m%dT%H%M%S%fZ}.xdf"
        values["output"] = values["output"] | {"record": file}
    return Config.parse(values)
