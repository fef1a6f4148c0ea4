"""Feed one stage, on the pipeline's thread, without ever waiting long for it."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import numpy as np

from rtinv.base.callbacks import ignore
from rtinv.errors import InputError
from rtinv.stages.facilities import Facilities
from rtinv.stages.loading import Plugin
from rtinv.stages.protocol import Block, Context, Marker, Stage
from rtinv.stages.thread import StageThread
from rtinv.transport.wire import Header

BACKLOG = 2.0  # s of samples that may wait for `observe`
_REST = 1.0  # s before a late `transform` is tried again
_START = 120.0  # s for the constructor
_MAX_CALLS = 8192
_MAX_ACTIONS = 65536
_ARRAYS = ("times", "eeg", "modes", "uncleaned", "unrepaired")


class Runner:
    """Live, only `transform` is waited for. Offline, every call is.

    Attributes
    ----------
    newest : Block or None
        The one that the stage was last given.
    missing_until : int
        The sample after the last one that passed `transform` by.
    """

    def __init__(
        self, plugin: Plugin, facilities: Facilities, stopped: Callable[[], object]
    ) -> None:
        self.name = plugin.name
        self.message = ""
        self.newest: Block | None = None
        self.missing_until = 0
        self.transforms = plugin.stage.transform is not Stage.transform
        self.observes = plugin.stage.observe is not Stage.observe
        self._plugin = plugin
        self._facilities = facilities
        self._post = facilities.post
        self._actions: deque[Callable[[], object]] = deque()
        self._open = False  # whether actions are carried out
        self._stage: Any = None
        self._parts: list[Block] = []
        self._window = self._backlog = self._given = self._taken = self._unseen = 0
        self._skipped = self._passed_by = 0
        self._late: Future[Any] | None = None
        self._ended: Future[Any] | None = None
        self._lagged = -np.inf
        self.thread = StageThread(_START, lambda: self.act(stopped, always=True))

    def build(self, context: Context) -> None:
        def construct() -> None:
            self._stage = self._plugin.stage(self._plugin.settings, context)
            if window := float(self._stage.window):
                self._window = max(1, round(window * context.sfreq))
            self._backlog = round(BACKLOG * context.sfreq) + 2 * self._window

        built = self.thread.submit(construct)
        if not self.thread.wait(built) and built.done():
            error = built.exception()
            if isinstance(error, InputError):
                raise InputError(f'Plugin "{self.name}": {error}')
        self.thread.timeout = self._facilities.timeout

    def start(self) -> None:
        self._open = True
        self._carry_out()

    def act(self, action: Callable[[], object], always: bool = False) -> None:
        """From any thread: have something done on the pipeline's."""
        if len(self._actions) > _MAX_ACTIONS and not always:
            raise RuntimeError("it publishes faster than the session can send")
        if always or self.thread.fault is None:
            self._actions.append(action)
            if self._post and len(self._actions) == 1:
                self._post(self._carry_out)

    def status(self) -> Header:
        self.thread.working()
        lagging = time.monotonic() - self._lagged < 2 * _REST
        state, message = self.thread.fault or ("lagging" if lagging else "running", self.message)
        return {"state": state, "message": message, "skipped": self._skipped}

    def transform(self, eeg: np.ndarray, sample: int) -> np.ndarray:
        late = self._late
        resting = late is not None and (not late.done() or time.monotonic() < self._lagged + _REST)
        if self.thread.working() and not resting:
            if self._passed_by:
                self.thread.submit(self._stage.gap, self._passed_by)
            self._passed_by, self._late = 0, None
            result = self.thread.submit(self._transform, eeg.copy())
            in_time = self.thread.wait(
                result, self._facilities.transform_wait if self._post else np.inf
            )
            self._carry_out()
            if in_time:
                return np.asarray(result.result())
            self._late, self._lagged = result, time.monotonic()
        else:
            self._passed_by += len(eeg)
        self._skipped += len(eeg)
        self.missing_until = sample + len(eeg)
        return eeg

    def observe(self, block: Block) -> None:
        if self.thread.fault:
            return
        if block.gap or (self._parts and self._parts[0].operator is not block.operator):
            self.flush()
        while 0 < (room := self.room(block.sample)) < len(block.eeg):
            self._parts.append(_rows(block, 0, room))
            self.flush()
            block = _rows(block, room, None)
        self._parts.append(block)
        if room in (0, len(block.eeg)):
            self.flush()

    def room(self, sample: int) -> int:
        """The rows from this sample on that end the stage's window, or 0 if it has none."""
        return self._window - sample % self._window if self._window else 0

    def flush(self) -> None:
        parts, self._parts = self._parts, []
        if not parts:
            return
        count = sum(len(part.eeg) for part in parts)
        if self._given - self._taken > self._backlog:
            self._unseen += count + parts[0].gap
            self._skipped += count
            self._lagged = time.monotonic()
            self.thread.working()
            return
        self._given += count
        unseen, self._unseen = self._unseen, 0
        self._call(self._observe, parts, unseen)

    def marker(self, marker: Marker) -> None:
        if self._stage is not None and self.thread.waiting < _MAX_CALLS:
            self._call(self._stage.marker, marker)

    def gap(self, count: int) -> None:
        self.flush()
        if self._stage is not None and self.thread.waiting < _MAX_CALLS:
            self._call(self._stage.gap, count)

    def end(self) -> Future[Any]:
        """Tell the stage, once, that the session is over."""
        if self._ended is None:
            self.flush()
            self._ended = self.thread.submit(self._stage.close if self._stage else ignore)
        return self._ended

    def close(self) -> None:
        self.thread.wait(self.end(), 0 if self._post else np.inf)
        self._carry_out()
        self._open = False
        self.thread.close()

    def _call(self, call: Callable[..., Any], *arguments: Any) -> None:
        future = self.thread.submit(call, *arguments)
        if self._post is None:
            self.thread.wait(future)
            self._carry_out()

    def _carry_out(self) -> None:
        if not self._open:
            return
        for _ in range(len(self._actions)):
            if self._actions:  # an action may itself come back here
                self._actions.popleft()()
        if self._actions and self._open and self._post:
            self._post(self._carry_out)

    def _observe(self, parts: list[Block], unseen: int) -> None:
        block = parts[0]
        if len(parts) > 1 or unseen:
            arrays: Any = {k: np.concatenate([getattr(part, k) for part in parts]) for k in _ARRAYS}
            alarms = tuple(dict.fromkeys(name for part in parts for name in part.alarms))
            lasting = {name for part in parts for name in part.alarms if name not in part.repaired}
            repaired = tuple(name for name in alarms if name not in lasting)
            gap = block.gap + unseen
            block = replace(block, gap=gap, alarms=alarms, repaired=repaired, **arrays)
        for name in _ARRAYS:
            getattr(block, name).flags.writeable = False
        self.newest = block
        self._stage.observe(block)
        self._taken += len(block.eeg)

    def _transform(self, eeg: np.ndarray) -> np.ndarray:
        shape, result = eeg.shape, np.array(self._stage.transform(eeg), float)
        if result.shape != shape or not np.isfinite(result).all():
            raise InputError(
                f"transform must return finite values in the shape that it got, {shape}."
            )
        return result


def _rows(block: Block, start: int, stop: int | None) -> Block:
    arrays: Any = {name: getattr(block, name)[start:stop] for name in _ARRAYS}
    return replace(block, sample=block.sample + start, gap=0 if start else block.gap, **arrays)
