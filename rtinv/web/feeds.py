"""Subscribe to an engine, and post on a board what a page shows."""

import asyncio
import time
from collections.abc import Callable, Iterable

from rtinv.transport.subscriber import Frame, Subscriber
from rtinv.transport.wire import Header, WireError
from rtinv.web.activity import WINDOW, Activity, Traces
from rtinv.web.board import Board
from rtinv.web.geometry import geometry

Subscribe = Callable[[str, Iterable[str]], Subscriber]  # from a session and kinds

PICTURE_RATE = 15  # a second, at most
SILENCE = 3.0  # s without a message, from an engine that sends its status each second
_HISTORY = 30 * PICTURE_RATE
# How many messages of each kind are kept for a browser that comes late.
_RELAYED = {
    "status": 60,
    "markers": 200,
    "alarm": 100,
    "consistency": 300,
    "quality": 1,
    "conductivity": 300,
    "feedback": 1000,
    "truth": 1,
    "location": 1,
    "pattern": 32,
    "trigger-error": 100,
}
_INFO = (
    *("model", "unit", "method", "stream", "channels", "electrodes", "bads", "regions", "band"),
    *("sfreq", "n_sources", "delay", "plugins", "skull_conductivity", "clean", "excluded"),
)
_TRACED = ("eeg", "uncleaned")
_PARTICIPANT = ("level", "reward", "state", "remaining", "score")


class Feed:
    """Listens until it is closed. Kind `link` is waiting, live, silent or foreign."""

    def __init__(self, frames: Subscriber) -> None:
        self.board = Board()
        self._frames = frames
        self._link = ""
        self._enter("waiting")
        self._tasks = [asyncio.create_task(self._listen())]

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        try:
            await asyncio.wait(self._tasks)
        finally:
            self._frames.close()

    async def _listen(self) -> None:
        while True:
            try:
                frame = await self._frames.areceive(SILENCE)
                self._enter("live")
                await self._hear(frame)
            except TimeoutError:
                if self._link == "live":
                    self._enter("silent")
            except (WireError, LookupError, TypeError, ValueError, ArithmeticError) as error:
                self._enter("foreign", f"{type(error).__name__}: {error}")
            await asyncio.sleep(0)  # a backlog must not keep the browsers waiting

    async def _hear(self, frame: Frame) -> None:
        raise NotImplementedError

    def _enter(self, link: str, message: str = "") -> None:
        if link != self._link:
            self._link = link
            self.board.post("link", {"state": link, "message": message})


class Directory(Feed):
    """The sessions of a server, if the endpoint is one."""

    def __init__(self, subscribe: Subscribe) -> None:
        super().__init__(subscribe("server", ["sessions"]))

    async def _hear(self, frame: Frame) -> None:
        self.board.post("sessions", {"sessions": frame["sessions"]})

    def _enter(self, link: str, message: str = "") -> None:
        self._link = link
        if link == "silent":
            self.board.post("sessions", {"sessions": []})


class ParticipantFeed(Feed):
    """One protocol's meter. No name, label or message passes, so nothing can tell of a sham."""

    def __init__(self, subscribe: Subscribe, session: str, protocol: str) -> None:
        super().__init__(subscribe(session, ["feedback", "status"]))
        self._asked = self._protocol = protocol

    async def _hear(self, frame: Frame) -> None:
        if frame.kind == "status":
            self.board.post("status", {"state": frame["state"]})
            return
        self._protocol = self._protocol or frame["source"]
        if frame["source"] == self._protocol:
            self.board.post("feedback", {key: frame.header.get(key) for key in _PARTICIPANT})

    def _enter(self, link: str, message: str = "") -> None:
        super()._enter(link)
        if link == "silent":
            self._protocol = self._asked


class DashboardFeed(Feed):
    """Everything about one session. Modes are expanded here, at no cost to the engine."""

    def __init__(self, subscribe: Subscribe, session: str) -> None:
        super().__init__(subscribe(session, ["info", "modes", *_TRACED, *_RELAYED]))
        self._activity: Activity | None = None
        self._traces = _new_traces()
        self._anatomy: object = None
        self._layout: object = None
        self._alarms: dict[object, object] = {}
        self._status_seq = -1
        self._tasks.append(asyncio.create_task(self._paint()))

    async def _hear(self, frame: Frame) -> None:
        if frame.kind == "info":
            await self._learn(frame)
        elif frame.kind in _TRACED:
            self._traces[frame.kind].push(frame.header, frame.data)
        elif frame.kind == "modes":
            if self._activity and self._activity.model == frame["model"] and len(frame.data):
                self._activity.push(frame.header, frame.data)
        elif frame.kind != "alarm" or self._is_news(frame.header):
            if frame.kind == "status":
                self._notice_restart(frame["seq"])
            data = frame.data if frame.kind == "pattern" else None
            self.board.post(frame.kind, frame.header, data, keep=_RELAYED[frame.kind])

    def _is_news(self, alarm: Header) -> bool:
        """The engine repeats a standing alarm whenever anyone subscribes."""
        source, mark = alarm.get("source"), (alarm["time"], alarm.get("state"))
        repeated = alarm.get("standing") and self._alarms.get(source) == mark
        self._alarms[source] = mark
        return not repeated

    def _notice_restart(self, seq: int) -> None:
        if seq <= self._status_seq:
            self.board.forget(*_TRACED, "regions", "map", *_RELAYED)
            self.board.post("restart", {})
        self._status_seq = seq

    async def _learn(self, frame: Frame) -> None:
        info = frame.header
        anatomy = info["positions"], info["region_index"], info["regions"]
        if anatomy != self._anatomy:
            self._activity = None
            shape = await asyncio.to_thread(geometry, info)
            self.board.forget("map")
            self.board.post("geometry", *shape)
            self._anatomy = anatomy
        layout = [info[key] for key in ("channels", "regions", "unit", "method")]
        if layout != self._layout:
            self.board.forget(*_TRACED, "regions", "map")
            self._traces, self._layout = _new_traces(), layout
        self.board.post("info", {key: info.get(key) for key in _INFO})
        if frame.data.size and not (self._activity and self._activity.model == info["model"]):
            self._activity = Activity(info, frame.data)

    async def _paint(self) -> None:
        while True:
            start = time.monotonic()
            for kind, held in self._traces.items():
                if traces := held.take():
                    self.board.post(kind, *traces, keep=10 * PICTURE_RATE)
            if (activity := self._activity) and (window := activity.take()):
                sources, regions = await asyncio.to_thread(activity.rms, window[1])
                if activity is self._activity:
                    header = {"time": window[0], "window": WINDOW}
                    self.board.post("map", header, sources)
                    self.board.post("regions", header, regions, keep=_HISTORY)
            spent = time.monotonic() - start
            # A large model gets fewer pictures, and never more than half a core.
            await asyncio.sleep(max(1 / PICTURE_RATE - spent, min(spent, 1.0)))


def _new_traces() -> dict[str, Traces]:
    return {kind: Traces() for kind in _TRACED}
