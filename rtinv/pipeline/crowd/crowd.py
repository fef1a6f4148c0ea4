"""Take many sessions' chunks through the kernel, and let their cleaners learn together."""

import contextlib
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from rtinv.pipeline.crowd import kernel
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

Arrival = tuple[Member, bytes, int, float]  # float32 samples, their count, and the first one's time
Part = tuple[Member, int, int]  # from one row of the arrivals to another


class Crowd:
    """Making one compiles. `failed` gets the member whose own work has raised, and the error."""

    def __init__(self, failed: Callable[[Member, Exception], object]) -> None:
        self._failed = failed
        self._table = kernel.new_table(_VACANT)
        self._free: list[int] = []
        self._slots = 0
        self._learners: dict[Member, None] = {}  # in the order in which they came
        kernel.put(self._table, 0, _VACANT)
        self._run([], np.frombuffer(b"", np.float32).reshape(0, 1), _new_rows(0, 0, 0))

    @property
    def learners(self) -> int:
        """Sessions that wait for `learn`."""
        return len(self._learners)

    def join(self, pipeline: Pipeline, outlet: Outlet) -> Member:
        if not self._free:
            self._free.append(self._slots)
            self._slots += 1
        member = Member(pipeline, outlet, self._free.pop())
        pipeline.learn = partial(self._learners.setdefault, member)
        return member

    def leave(self, member: Member) -> None:
        kernel.put(self._table, member.slot, _VACANT)
        self._free.append(member.slot)
        self._learners.pop(member, None)

    def push(self, arrivals: list[Arrival]) -> None:
        """One chunk each of members that have one shape, and take it."""
        width, n_channels, n_regions = arrivals[0][0].shape
        content = b"".join([arrival[1] for arrival in arrivals])
        stored = np.frombuffer(content, np.float32).reshape(-1, width)
        rows, parts, start = _new_rows(len(stored), n_channels, n_regions), [], 0
        for member, _, count, _ in arrivals:
            parts.append((member, start, start := start + count))
        left, windows = parts, list[tuple[Member, int, int]]()
        while left:
            left = self._advance(left, stored, rows, windows)
        self._publish(arrivals, rows)
        for member, last, ago in windows:
            if member.health.end_window(int(rows.seen[last])):
                member.doubt()
                pipeline = member.pipeline
                self._try(member, pipeline.follow_health, pipeline.steps.filtering.change(ago))
        for member, start, stop in parts:
            if member.usual is None:
                self._try(member, member.pipeline.look_again, stored[start:stop])

    def learn(self) -> None:
        """For those that have waited longest. One that is kept waiting learns alone in time."""
        members = list(islice(self._learners, CLASS_SIZE))
        _teach(members)
        for member in members:
            del self._learners[member]
            self._try(member, member.pipeline.publish_quality, "quality" in member.outlet.wanted)

    def _advance(
        self,
        parts: list[Part],
        stored: np.ndarray,
        rows: Rows,
        windows: list[tuple[Member, int, int]],
    ) -> list[Part]:
        """Take each as far as its `room` goes, and return what is left.

        `windows` gets those whose health's window has ended: its last row, and the rows since.
        """
        jobs, left, ends = list[int](), [], []
        for member, start, stop in parts:
            if not member.room and not self._try(member, self._renew, member):
                continue
            health, cleaner, count = member.health, member.cleaner, stop - start
            if count >= member.room:
                count = member.room
                ends.append(member)
                if start + count < stop:
                    left.append((member, start + count, stop))
            jobs += member.slot, start, start + count, health.row, cleaner.row if cleaner else -1
            member.room -= count
            if cleaner:
                cleaner.row += count
            health.row += count
            if health.row >= health.length:
                health.row -= health.length
                end = start + count - health.row
                windows.append((member, end - 1, stop - end))
        self._run(jobs, stored, rows)
        for member in ends:
            if member.cleaner and member.cleaner.end_second():
                self._learners[member] = None
        return left

    def _renew(self, member: Member) -> None:
        if member.cleaner and member.cleaner.lesson and member.cleaner.is_late:
            _teach(self._learners)  # the others are about to be as late
        if arrays := member.renewed():
            kernel.put(self._table, member.slot, arrays)

    def _run(self, jobs: list[int], stored: np.ndarray, rows: Rows) -> None:
        kernel.run(self._table, np.array(jobs, np.intp).reshape(-1, kernel.JOB), stored, *rows)

    def _publish(self, arrivals: list[Arrival], rows: Rows) -> None:
        failed, regions, stop = rows.failed.tobytes(), rows.regions, 0
        for member, _, count, time in arrivals:
            start, stop, wanted = stop, stop + count, member.usual
            if wanted is None:
                self._try(member, member.publish, rows, start, stop, time)
                continue
            clock, unrepaired = member.clock, 1 in failed[start:stop]
            if "modes" in wanted:
                modes = rows.modes[start:stop, : member.rank].astype(np.float32)
                member.send_modes(clock.sample, time, unrepaired, modes)
            if "regions" in wanted:
                member.send_regions(clock.sample, time, unrepaired, regions[start:stop])
            member.projection.sample = clock.sample = clock.sample + count
            clock.time = time + (count - 1) / clock.sfreq

    def _try(self, member: Member, work: Callable[..., object], *arguments: Any) -> bool:
        try:
            work(*arguments)
        except Exception as error:
            self._failed(member, error)
            return False
        return True


def _teach(members: Iterable[Member]) -> None:
    with contextlib.suppress(ValueError, ArithmeticError):  # then only the one at fault fails
        learn_together(member.cleaner for member in members if member.cleaner)


def _new_rows(count: int, n_channels: int, n_regions: int) -> Rows:
    eeg, modes = np.empty((2, count, n_channels)), np.empty((count, n_channels))
    regions = np.zeros((count, n_regions), np.float32)
    return Rows(eeg, modes, regions, np.zeros(count, bool), np.zeros(count, np.int8))
