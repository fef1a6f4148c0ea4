"""Clean a stream of filtered EEG, and go on learning from it."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

from rtinv.base.compiled import compiled
from rtinv.signal.cleaning.kinds import KINDS, Kind
from rtinv.signal.cleaning.learner import Findings, Learner, Lesson, Stretch, study
from rtinv.signal.cleaning.patterns import FEW, Patterns
from rtinv.signal.cleaning.repair import LEFT_ROWS, STATE_ROWS, rates_at, repair
from rtinv.signal.filters import FilterDesign, Sections, cascade
from rtinv.signal.sections import butterworth

# Seconds between a second's end and the use of what it taught. With few electrodes it is longer,
# so that a server can gather its sessions' lessons.
_ADOPTION, _ADOPTION_AT_FEW = 0.25, 0.5
_DRIFT = 0.5  # Hz; what is slower than this is neither judged nor removed
_REHEARSED = 30  # s of a calibration, enough for some blinks

# All that `clean` needs: the sections and state of the notch and of the drift's filter, the
# stretch, the atoms, and the repair's settings and state. Compiled code takes plain tuples faster.
Work = tuple[Any, Any, Any, Any, Any]
_NO_FILTER, _ROW, _ROWS = (np.empty((0, 8)), np.empty((1, 2, 0))), np.empty(0), np.empty((0, 0))
_NO_FLAGS, _NO_SINGLES = np.empty(0, bool), np.empty((0, 0), np.float32)
NO_WORK: Work = (  # of the same types
    *(_NO_FILTER, _NO_FILTER),
    (_ROWS, _ROWS, np.empty((0, 3, 0), np.float32), _NO_SINGLES, _NO_FLAGS, _NO_FLAGS),
    (_ROWS, _ROWS, _ROW, _ROW, _NO_SINGLES, np.empty((0, 0), np.intp), np.empty(0, np.intp), 0.0),
    ((0.0, 0.0), _ROW, _ROWS, _ROW),
)


class Cleaner:
    """The channels are the electrodes, and then any EOG channels.

    It learns from whole seconds, and each takes effect a fixed number of samples after its end.
    So any chunking gives the same result, and `learn` can wait until the estimates are out.

    Attributes
    ----------
    lines : tuple of float
        The mains frequencies that are notched.
    row : int
        The samples that were pushed since the last second ended.
    version : int
        Changes whenever `work` does.
    lesson : Lesson or None
        The last second, until it is learnt.
    """

    def __init__(
        self,
        patterns: Patterns,
        design: FilterDesign,
        n_eog: int = 0,
        beside: Executor | None = None,
        keep: Collection[Kind] = (),
    ) -> None:
        """If there is an executor `beside`, `learn` leaves the work to it."""
        self.learner = Learner(patterns, design, n_eog, "mains" not in keep)
        self.model = self.learner.model
        self.lines: tuple[float, ...] = ()
        self.length = max(8, round(design.sfreq))
        self.good = np.ones(len(self.model.common), bool)
        self.row = self.version = 0
        self.lesson: Lesson | None = None
        self._work, self._work_version = NO_WORK, -1
        self._beside = beside
        self._studying: Future[list[Findings]] | None = None
        self._is_few = self.model.n_electrodes <= FEW
        self._adoption = round((_ADOPTION_AT_FEW if self._is_few else _ADOPTION) * self.length)
        self._findings: list[Findings] = []
        self._notch = self._drift = Sections(np.empty((0, 6)), len(self.good))
        if design.gain_at(_DRIFT / 4) > 0.1:
            self._drift = Sections(butterworth(2, _DRIFT / design.sfreq, 0), len(self.good))
        self._atoms = self.learner.idle
        self._state, self._left = np.zeros((STATE_ROWS, len(self._atoms.gram))), np.zeros(LEFT_ROWS)
        removes = np.array([kind not in keep for kind in KINDS], float)
        self._repair = rates_at(design.sfreq), removes, self._state, self._left
        self._stretch = self._new_stretch()
        self._compile()

    @property
    def work(self) -> Work:
        if self._work_version != self.version:
            filters = self._notch.arrays, self._drift.arrays
            self._work = *filters, tuple(self._stretch), tuple(self._atoms), self._repair
            self._work_version = self.version
        return self._work

    @property
    def has_news(self) -> bool:
        """Whether `learn` has anything to do."""
        return bool(self.lesson or self._findings or (self._studying and self._studying.done()))

    @property
    def is_late(self) -> bool:
        """Whether the next sample needs what the last second has taught."""
        return self.row == self._adoption

    def push(self, eeg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cleaned samples, and whether each one's repair has failed."""
        cleaned, failed, start = eeg.copy(), list[np.ndarray](), 0
        while not failed or start < len(eeg):
            part = cleaned[start : start + self.room()]
            clean(self.work, self.row, part)
            failed.append(self._stretch.failed[self.row : self.row + len(part)])
            self.row += len(part)
            self.end_second()
            start += len(part)
        return cleaned, failed[0] if len(failed) == 1 else np.concatenate(failed)

    def room(self) -> int:
        """How many samples can be cleaned with the same `work`. Call it just before they are."""
        if self.is_late:
            self._catch_up()
            # Gross noise shows in a quarter of a second, and would spoil the start of the map.
            # With few electrodes, so short a stretch cannot tell it from a strong rhythm.
            if self.learner.atoms is self.learner.idle and not self._is_few:
                self.learner.glance(self._stretch.measured[: self.row], self.good)
            self._adopt()
        return (self._adoption if self.row < self._adoption else self.length) - self.row

    def end_second(self) -> bool:
        """After samples have been cleaned and added to `row`. Says whether there is a `lesson`."""
        if self.row < self.length:
            return False
        settled = self._adoption + self.length // 4
        self.lesson = Lesson(self._stretch, self._atoms, self.lines, settled)
        self._stretch, self.row = self._new_stretch(), 0
        self.version += 1
        return True

    def learn(self) -> list[Findings]:
        """The slow part. Returns what the seconds held that have ended since the last call."""
        if self.lesson and self._beside:
            self._studying = self._beside.submit(study, {self.learner: self.lesson}, self.good)
            self.lesson = None
        else:
            self._catch_up()
        findings, self._findings = self._findings, []
        return findings

    def learnt(self, findings: Findings) -> None:
        """Its `lesson` has been studied."""
        self._findings.append(findings)
        self.lesson = self._studying = None

    def use(self, good: np.ndarray) -> None:
        """Leave the electrodes that are not good as they are, and trust them for nothing."""
        if not np.array_equal(good, self.good[: len(good)]):
            self._catch_up()
            self.good[: len(good)] = good
            self.learner.refit(self.good)
            self._atoms = self.learner.atoms
            self.version += 1

    def rehearse(self, baseline: np.ndarray) -> None:
        """Learn from the electrodes' filtered EEG of another time, before the stream begins."""
        count = min(len(baseline) // self.length, _REHEARSED) * self.length
        eeg = np.zeros((count, len(self.good)))
        eeg[:, : baseline.shape[1]] = baseline[len(baseline) - count :]
        self.push(eeg)
        self._catch_up()
        self._findings = []
        self._adopt()
        self._state[:] = self._left[:] = 0

    def _compile(self) -> None:
        """Before the data comes."""
        self.push(np.zeros((0, len(self.good))))
        silence = Stretch(*map(np.zeros_like, self._stretch))
        self.learner.compile(Lesson(silence, self._atoms, (), 0))

    def _catch_up(self) -> None:
        """Nothing else may touch the learner while it studies beside the stream."""
        if self._studying is not None:
            self.learnt(*self._studying.result())
        elif self.lesson is not None:
            self.learnt(*study({self.learner: self.lesson}, self.good))

    def _adopt(self) -> None:
        learner = self.learner
        if (lines := tuple(sorted(learner.lines))) != self.lines:
            self.lines, self._notch = lines, self._notch.changed(learner.mains.notches(lines))
            self.version += 1
        if learner.atoms is not self._atoms:
            self._atoms = learner.atoms
            self.version += 1

    def _new_stretch(self) -> Stretch:
        heard, measured = np.empty((2, self.length, len(self.good)))
        artifacts = np.empty((self.length, 3, len(self.good)), np.float32)
        eye_amplitudes = np.empty((self.length, len(self._atoms.eyes)), np.float32)
        rough, failed = np.zeros((2, self.length), bool)
        return Stretch(heard, measured, artifacts, eye_amplitudes, rough, failed)


def learn_together(cleaners: Iterable[Cleaner]) -> None:
    """Do the slow part of each one's next `learn`, with the same result in far less time."""
    groups = defaultdict[object, dict[Cleaner, Lesson]](dict)
    for cleaner in cleaners:
        if cleaner.lesson is not None:
            alike = cleaner.model.patterns, cleaner.learner.mains, cleaner.good.tobytes()
            groups[alike][cleaner] = cleaner.lesson
    for group in groups.values():
        found = study({c.learner: lesson for c, lesson in group.items()}, next(iter(group)).good)
        for cleaner, findings in zip(group, found, strict=True):
            cleaner.learnt(findings)


@compiled()
def clean(work: Work, row: int, eeg: np.ndarray) -> None:
    """In place. `row` is where the samples begin in their second."""
    notch, drift, stretch, atoms, settings = work
    heard, measured, artifacts, eye_amplitudes, rough, failed = stretch
    end = row + len(eeg)
    for t in range(len(eeg)):
        for c in range(eeg.shape[1]):
            heard[row + t, c] = eeg[t, c]
        if len(notch[0]):
            cascade(eeg[t], *notch, np.inf)
        for c in range(eeg.shape[1]):
            measured[row + t, c] = eeg[t, c]
        if len(drift[0]):
            cascade(measured[row + t], *drift, np.inf)
    found = artifacts[row:end], eye_amplitudes[row:end], rough[row:end], failed[row:end]
    repair(measured[row:end], *atoms, *settings, *found, eeg)
