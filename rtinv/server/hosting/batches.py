"""Take pushed chunks to their sessions: together where they can go so, and else one by one."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from rtinv.inputs.stream import Chunk
from rtinv.live.pushed_session import PushedSession
from rtinv.live.threads import Threaded
from rtinv.pipeline.crowd.crowd import CLASS_SIZE, Arrival, Crowd
from rtinv.pipeline.crowd.member import Member, can_join
from rtinv.system.clocks import clock
from rtinv.transport.channel import Channel

_WORTH_A_CROWD = 4  # sessions
_RECENT = 0.5  # s, in which a session cannot have stalled
_CLASS_WAITS = 0.1  # s for more sessions to learn with

# A ticket, float32 samples, their count, the first one's time, and the samples lost before it.
Delivery = tuple[int, bytes, int, float, int]


@dataclass(eq=False, slots=True)
class Pushed:
    session: PushedSession
    channel: Channel
    sfreq: float
    member: Member | None = None
    heard: float = 0.0  # when it last went with the crowd
    is_alone: bool = False  # for good


class Batches:
    """A host's pushed sessions.

    Attributes
    ----------
    pushed : dict
        By ticket.
    """

    def __init__(self, ready: Callable[[], object]) -> None:
        """`ready` is called once sessions can go together."""
        self._ready = ready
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

    def put(self, deliveries: list[Delivery]) -> list[int]:
        """Returns the tickets whose samples wait in their backlog."""
        wave, waiting, now = dict[Pushed, Arrival](), [], clock()
        for ticket, content, count, time, gap in deliveries:
            if (pushed := self.pushed.get(ticket)) is None:
                continue
            if pushed in wave:
                self._push(wave, now)
            member = pushed.member
            is_usual = member and member.usual is pushed.channel.wanted and count <= member.short
            if not (is_usual and now < pushed.heard + _RECENT):
                member = self._member_for(pushed, count)
            if member and not gap:
                wave[pushed], pushed.heard = (member, content, count, time), now
                continue
            self.doubt(ticket)
            pushed.session.backlog.put(_chunk(content, count, time, gap, pushed.sfreq))
            if len(pushed.session.backlog):
                waiting.append(ticket)
        self._push(wave, now)
        if self._crowd is not None:
            self._plan_class(self._crowd)
        return waiting

    def doubt(self, ticket: int) -> None:
        """Before a session's pipeline is used in another way."""
        if (pushed := self.pushed.get(ticket)) and pushed.member:
            pushed.member.doubt()

    def _member_for(self, pushed: Pushed, count: int) -> Member | None:
        """If so many samples can go with the crowd."""
        feed, member = pushed.session.feed, pushed.member or self._join(pushed)
        # `sources` is costly, so it goes the way on which a session is held to its share.
        if member is None or feed is None or not feed.is_idle or "sources" in pushed.channel.wanted:
            return None
        return member if member.takes(count) else None

    def _push(self, wave: dict[Pushed, Arrival], began: float) -> None:
        if not wave or self._crowd is None:
            return
        by_shape = defaultdict(list)
        for arrival in wave.values():
            by_shape[arrival[0].shape].append(arrival)
        for arrivals in by_shape.values():
            self._crowd.push(arrivals)
        latency = clock() - began
        for pushed, (member, content, count, time) in wave.items():
            if feed := pushed.session.feed:
                feed.passed(count, began, latency)
            if recorder := member.pipeline.recorder:
                recorder.samples(_chunk(content, count, time, 0, pushed.sfreq))
        wave.clear()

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
        self._ready()

    def _failed(self, member: Member, error: Exception) -> None:
        member.doubt()
        for pushed in self.pushed.values():
            if pushed.member is member and (feed := pushed.session.feed) and not feed.ended.done():
                feed.ended.set_exception(error)


def _chunk(content: bytes, count: int, time: float, gap: int, sfreq: float) -> Chunk:
    data = np.frombuffer(content, np.float32).reshape(count, -1)
    return Chunk(data, time + _offsets(count, sfreq), gap)


@lru_cache(maxsize=64)
def _offsets(count: int, sfreq: float) -> np.ndarray:
    return np.arange(count) / sfreq
