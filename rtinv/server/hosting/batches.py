"""Take pushed chunks to their sessions: together where they can go so, and else one by one."""

import asyncio
from concurrent.futures import Future
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from rtinv.inputs.stream import Chunk
from rtinv.live.pushed_session import PushedSession
from rtinv.live.sample_feed import SampleFeed
from rtinv.live.threads import Threaded
from rtinv.pipeline.crowd.crowd import CLASS_SIZE, Arrival, Crowd
from rtinv.pipeline.crowd.member import Member, can_join
from rtinv.system.clocks import clock
from rtinv.transport.channel import Channel

_WORTH_A_CROWD = 4  # sessions
_CLASS_WAITS = 0.1  # s for more sessions to learn with

Delivery = tuple[int, np.ndarray, float, int]  # a ticket, samples, the first one's time, and a gap


@dataclass(eq=False, slots=True)
class Pushed:
    session: PushedSession
    channel: Channel
    sfreq: float
    member: Member | None = None
    is_alone: bool = False  # for good


class Batches:
    """Attributes
    ----------
    pushed : dict
        By ticket.
    """

    def __init__(self) -> None:
        self.pushed: dict[int, Pushed] = {}
        self._crowd: Crowd | None = None
        self._is_compiling = False
        self._class: asyncio.Handle | None = None
        self._class_is_full = False

    def add(self, ticket: int, pushed: Pushed) -> None:
        self.pushed[ticket] = pushed
        if len(self.pushed) >= _WORTH_A_CROWD and not self._is_compiling:
            self._is_compiling = True
            Threaded()(partial(Crowd, self._failed), self._compiled)

    def remove(self, ticket: int) -> None:
        if (pushed := self.pushed.pop(ticket, None)) and pushed.member and self._crowd:
            self._crowd.leave(pushed.member)

    def put(self, deliveries: list[Delivery]) -> None:
        wave, began = dict[Pushed, tuple[SampleFeed, Arrival]](), clock()
        for ticket, data, time, gap in deliveries:
            if (pushed := self.pushed.get(ticket)) is None:
                continue
            if pushed in wave:
                self._push(wave, began)
            feed, member = pushed.session.feed, pushed.member or self._join(pushed)
            # `sources` is costly, so it goes the way on which a session is held to its share.
            if (
                member
                and feed
                and not gap
                and feed.is_idle
                and member.takes(len(data))
                and "sources" not in pushed.channel.wanted
            ):
                wave[pushed] = feed, (member, data, time)
            else:
                pushed.session.backlog.put(_chunk(data, time, gap, pushed.sfreq))
        self._push(wave, began)

    def _push(self, wave: dict[Pushed, tuple[SampleFeed, Arrival]], began: float) -> None:
        if not wave or self._crowd is None:
            return
        by_shape: dict[object, list[Arrival]] = {}
        for _, arrival in wave.values():
            by_shape.setdefault(arrival[0].shape, []).append(arrival)
        for arrivals in by_shape.values():
            self._crowd.push(arrivals)
        latency = clock() - began
        for pushed, (feed, (member, data, time)) in wave.items():
            feed.passed(len(data), began, latency)
            if member.pipeline.recorder:
                member.pipeline.recorder.samples(_chunk(data, time, 0, pushed.sfreq))
        wave.clear()
        self._plan_class(self._crowd)

    def _plan_class(self, crowd: Crowd) -> None:
        """One class in each turn of the loop, so that chunks are not held up."""
        is_full = crowd.learners >= CLASS_SIZE
        if crowd.learners and (self._class is None or is_full > self._class_is_full):
            if self._class is not None:
                self._class.cancel()
            loop, self._class_is_full = asyncio.get_running_loop(), is_full
            self._class = loop.call_later(0 if is_full else _CLASS_WAITS, self._teach, crowd)

    def _teach(self, crowd: Crowd) -> None:
        self._class = None
        crowd.learn()
        self._plan_class(crowd)

    def _join(self, pushed: Pushed) -> Member | None:
        feed = pushed.session.feed
        if self._crowd is None or pushed.is_alone or feed is None or feed.pipeline is None:
            return None
        pushed.is_alone = not can_join(feed.pipeline)
        if not pushed.is_alone:
            pushed.member = self._crowd.join(feed.pipeline, pushed.channel)
        return pushed.member

    def _compiled(self, outcome: Future[Crowd]) -> None:
        self._crowd = outcome.result()

    def _failed(self, member: Member, error: Exception) -> None:
        for pushed in self.pushed.values():
            if pushed.member is member and (feed := pushed.session.feed) and not feed.ended.done():
                feed.ended.set_exception(error)


def _chunk(data: np.ndarray, time: float, gap: int, sfreq: float) -> Chunk:
    return Chunk(data, time + _offsets(len(data), sfreq), gap)


@lru_cache(maxsize=64)
def _offsets(count: int, sfreq: float) -> np.ndarray:
    return np.arange(count) / sfreq
