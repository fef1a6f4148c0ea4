"""Take many sessions' chunks through the kernel, and let their cleaners learn together."""

import contextlib
from collections import deque
from collections.abc import Callable

import numpy as np

from rtinv.pipeline.crowd import kernel
from rtinv.pipeline.crowd.kernel import FAILED, SEEN
from rtinv.pipeline.crowd.member import Member, Outlet, Rows
from rtinv.pipeline.pipeline import Pipeline
from rtinv.signal.cleaning.cleaner import NO_WORK, learn_together

CLASS_SIZE = 32  # sessions that learn together

_MATRIX, _INDICES = np.empty((0, 0)), np.empty(0, np.intp)
_VACANT: kernel.Arrays = (
    (_INDICES, np.empty(0), *NO_WORK[0]),
    (_MATRIX, _MATRIX, _MATRIX, _INDICES),
    *(NO_WORK, _MATRIX, _MATRIX),
)

Arrival = tuple[Member, np.ndarray, float]  # float32 samples as stored, and the first one's time


class Crowd:
    """Making one compiles. `failed` gets the member whose own work has raised, and the error."""

    def __init__(self, failed: Callable[[Member, Exception], object]) -> None:
        self._failed = failed
        self._table = kernel.new_table(_VACANT)
        self._free: list[int] = []
        self._slots = 0
        self._learners: deque[Member] = deque()
        kernel.put(self._table, 0, _VACANT)
        self._run([], np.empty((0, 0), np.float32), _new_rows(0, 0, 0))

    @property
    def learners(self) -> int:
        """Sessions that wait for `learn`."""
        return len(self._learners)

    def join(self, pipeline: Pipeline, outlet: Outlet) -> Member:
        if not self._free:
            self._free.append(self._slots)
            self._slots += 1
        return Member(pipeline, outlet, self._free.pop())

    def leave(self, member: Member) -> None:
        kernel.put(self._table, member.slot, _VACANT)
        self._free.append(member.slot)
        if member in self._learners:
            self._learners.remove(member)

    def push(self, arrivals: list[Arrival]) -> None:
        """One chunk each of members that have one shape, and `take` it."""
        stored = np.concatenate([data for _, data, _ in arrivals])
        rows = _new_rows(len(stored), *arrivals[0][0].shape[1:])
        parts, start = [], 0
        for member, data, _ in arrivals:
            parts.append((member, start, start := start + len(data)))
        left, unrepaired, changed = parts, set[Member](), dict[Member, int]()
        while left:
            left = self._advance(left, stored, rows, unrepaired, changed)
        for (member, start, stop), (_, _, time) in zip(parts, arrivals, strict=True):
            try:
                member.publish(rows, start, stop, time, member in unrepaired)
                if member in changed:
                    pipeline = member.pipeline
                    pipeline.follow_health(pipeline.steps.filtering.change(changed[member]))
            except Exception as error:
                self._failed(member, error)

    def learn(self) -> None:
        """For those that have waited longest. One that is kept waiting learns alone in time."""
        members = [self._learners.popleft() for _ in range(min(CLASS_SIZE, len(self._learners)))]
        with contextlib.suppress(ValueError, ArithmeticError):  # then only the one at fault fails
            learn_together(member.cleaner for member in members if member.cleaner)
        for member in members:
            try:
                member.pipeline.publish_quality("quality" in member.outlet.wanted)
            except Exception as error:
                self._failed(member, error)

    def _advance(
        self,
        parts: list[tuple[Member, int, int]],
        stored: np.ndarray,
        rows: Rows,
        unrepaired: set[Member],
        changed: dict[Member, int],
    ) -> list[tuple[Member, int, int]]:
        """Take each as far as its health's window and its cleaning go. Returns what is left."""
        jobs, taken, left = list[int](), [], []
        for member, start, stop in parts:
            health, cleaner = member.health, member.cleaner
            try:
                count = min(
                    stop - start, health.length - health.row, cleaner.room() if cleaner else stop
                )
            except Exception as error:
                self._failed(member, error)
                continue
            if member.version != (cleaner.version if cleaner else 0):
                kernel.put(self._table, member.slot, member.arrays())
            jobs += (
                member.slot,
                start,
                start + count,
                health.row,
                cleaner.row if cleaner else -1,
                0,
                0,
            )
            taken.append((member, count, stop - start - count))
            if start + count < stop:
                left.append((member, start + count, stop))
        outcomes = self._run(jobs, stored, rows)[:, [SEEN, FAILED]].tolist()
        for (member, count, rest), (seen, failed) in zip(taken, outcomes, strict=True):
            health, cleaner = member.health, member.cleaner
            health.row += count
            if health.row == health.length and health.end_window(seen):
                changed[member] = rest
            if failed:
                unrepaired.add(member)
            if cleaner:
                cleaner.advance(count)
                if not cleaner.row:
                    self._learners.append(member)
        return left

    def _run(self, jobs: list[int], stored: np.ndarray, rows: Rows) -> np.ndarray:
        table = np.array(jobs, np.intp).reshape(-1, FAILED + 1)
        kernel.run(self._table, table, stored, *rows)
        return table


def _new_rows(count: int, n_channels: int, n_regions: int) -> Rows:
    eeg, modes = np.empty((2, count, n_channels)), np.empty((count, n_channels))
    return Rows(eeg, modes, np.zeros((count, n_regions), np.float32), np.zeros(count, bool))
