"""Learn from each second what to clean the next with. Many streams can do that together."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rtinv.base.shared_cache import shared
from rtinv.signal.cleaning.atoms import Atoms
from rtinv.signal.cleaning.digest import moments_of, powers_of, without_transients
from rtinv.signal.cleaning.eyes import Eyes
from rtinv.signal.cleaning.kinds import FAST
from rtinv.signal.cleaning.mains import Hum, Mains
from rtinv.signal.cleaning.noise_fit import fit
from rtinv.signal.cleaning.noise_model import Noise, NoiseModel
from rtinv.signal.cleaning.patterns import Patterns
from rtinv.signal.filters import FilterDesign, Sections
from rtinv.signal.sections import butterworth

_LEARNING_RATE = 250.0  # samples a second that are enough for a covariance
_MOMENT = 0.1  # s that are averaged to see the eyes; one cycle of alpha, which so cancels
_LASTS = 3  # s, after which an electrode's transient counts in full: a clench is shorter
_NOTCH_STAYS = 30  # s after its hum was last found, so that a passing tone leaves none


class Stretch(NamedTuple):
    """One second, as it was cleaned. What the user has asked to keep is found all the same."""

    heard: np.ndarray  # (samples, channels), as they came
    measured: np.ndarray  # without drift and hum
    artifacts: np.ndarray  # (samples, noise | muscle | pops, channels)
    eye_amplitudes: np.ndarray  # (samples, eye patterns)
    rough: np.ndarray  # (samples,): whether the rest cannot be EEG
    failed: np.ndarray  # (samples,): that, or the rest is too large to be sure of


class Lesson(NamedTuple):
    stretch: Stretch
    atoms: Atoms  # that it was cleaned with
    notched: tuple[float, ...]  # the mains frequencies, at its end
    notched_from: int  # the row by which a notch that was new in it has settled


class Findings(NamedTuple):
    stretch: Stretch
    powers: np.ndarray  # as `powers_of` gives them
    unsure: float  # V; the largest wave that may be the eyes' or the brain's, and was left in
    hum: Hum | None
    notched: bool  # whether that hum was
    good: np.ndarray  # the electrodes in use
    noise: Noise


class Learner:
    """Attributes
    ----------
    atoms : Atoms
        The newest, or `idle`, which repair nothing.
    lines : dict
        For each mains frequency that is to be notched, the seconds since it was last found.
    """

    def __init__(self, patterns: Patterns, design: FilterDesign, n_eog: int, notches: bool) -> None:
        self.model = NoiseModel(patterns, n_eog)
        self.mains = shared(
            lambda: Mains(design), "mains", design.sections, design.sfreq, design.decimate
        )
        self.atoms = self.idle = self.model.idle()
        self.lines: dict[float, int] = {}
        count, self._notches = len(self.model.common), notches
        self._fast = Sections(butterworth(2, min(FAST / design.sfreq, 0.4), 0), count)
        self._step = max(1, int(design.sfreq / _LEARNING_RATE))
        self._moment = max(1, round(_MOMENT * design.sfreq))
        self._transient_sizes = np.zeros((_LASTS, count))
        self._humming = False  # the next second begins before its notch

    def refit(self, good: np.ndarray) -> None:
        self.atoms = fit([self.model], good)[0] or self.idle

    def glance(self, eeg: np.ndarray, good: np.ndarray) -> None:
        """Fit on less than a second, and keep nothing of it but the atoms."""
        self.model.add(eeg, self._fast.push(eeg))
        self.refit(good)
        self.model.forget()
        self._fast.restart()

    def take_in(self, lesson: Lesson, hums: list[Hum], good: np.ndarray) -> float:
        """Add a second to the model. Returns what is `unsure` in it."""
        stretch, atoms, _, notched_from = lesson
        if self._follow_mains(hums):
            self._humming = True
            self.model.forget()  # it would take the hum for the brain
            return 0.0
        eyes = self.model.eyes
        sizes = eyes.watch(moments_of(stretch.measured, stretch.artifacts, self._moment), good)
        eeg = self._without_transients(stretch, atoms, len(atoms.eyes) if eyes.are_active else 0)
        rows = slice(notched_from if self._humming else 0, None, self._step)
        self.model.add(eeg[rows], self._fast.push(eeg)[rows])
        self._humming = False
        return 0.0 if sizes is None else self._left_in(sizes, stretch, atoms)

    def compile(self, silence: Lesson) -> None:
        """Run the compiled code of `take_in` once, and learn nothing."""
        stretch, atoms = silence[:2]
        moments = moments_of(stretch.measured, stretch.artifacts, self._moment)
        n_eog = len(self.model.common) - self.model.n_electrodes
        Eyes(self.model.patterns, n_eog).watch(moments, np.ones_like(self.model.common))
        self._without_transients(stretch, atoms, 0)
        self.powers(stretch, atoms, np.zeros(0))

    def _without_transients(self, stretch: Stretch, atoms: Atoms, n_eyes: int) -> np.ndarray:
        arrays = stretch.measured, stretch.artifacts, atoms.gram, atoms.eyes
        return np.asarray(without_transients(*arrays, n_eyes, self._step, self._transient_sizes))

    def powers(self, stretch: Stretch, atoms: Atoms, weights: np.ndarray) -> np.ndarray:
        arrays = stretch.measured, stretch.artifacts, stretch.eye_amplitudes, atoms.eyes
        return np.asarray(powers_of(*arrays, weights, self._step))

    def _follow_mains(self, hums: list[Hum]) -> bool:
        """Says whether a line is new."""
        before = self.lines
        self.lines = {line: ago + 1 for line, ago in before.items() if ago < _NOTCH_STAYS}
        if self._notches:
            self.lines |= {hum.line: 0 for hum in hums}
        return not self.lines.keys() <= before.keys()

    def _left_in(self, sizes: np.ndarray, stretch: Stretch, atoms: Atoms) -> float:
        """The largest of the moments' `sizes`, less what was removed as the eyes."""
        largest = int(sizes.argmax())
        amplitudes = stretch.eye_amplitudes[largest * self._moment :][: self._moment]
        removed = np.abs(amplitudes.sum(axis=0) @ atoms.eyes).max() / self._moment
        return float(sizes[largest] - removed)


def study(lessons: dict[Learner, Lesson], good: np.ndarray) -> list[Findings]:
    """For learners with the same patterns, filters and `good` channels."""
    first = next(iter(lessons))
    in_use = good[: first.model.n_electrodes]
    electrodes, weights = np.flatnonzero(in_use), in_use / max(in_use.sum(), 1)
    hums = first.mains.find([lesson.stretch.heard for lesson in lessons.values()], electrodes)
    unsure, due = [], defaultdict(list)
    for (learner, lesson), found in zip(lessons.items(), hums, strict=True):
        unsure.append(learner.take_in(lesson, found, good))
        if learner.model.is_due:
            due[learner.model.n_seconds].append(learner)
    for group in due.values():
        for learner, atoms in zip(group, fit([each.model for each in group], good), strict=True):
            learner.atoms = atoms or learner.idle
    findings = []
    for (learner, lesson), found, size in zip(lessons.items(), hums, unsure, strict=True):
        hum, powers = next(iter(found), None), learner.powers(*lesson[:2], weights)
        notched = hum is not None and hum.line in lesson.notched
        findings.append(
            Findings(lesson.stretch, powers, size, hum, notched, electrodes, learner.model.noise)
        )
    return findings
