"""Learn from each second what to clean the next with. Many streams can do that together."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rtinv.base.shared_cache import shared
from rtinv.signal.cleaning.atoms import Atoms
from rtinv.signal.cleaning.digest import digest
from rtinv.signal.cleaning.mains import Hum, Mains
from rtinv.signal.cleaning.noise_fit import fit
from rtinv.signal.cleaning.noise_model import Noise, NoiseModel, watch_eyes
from rtinv.signal.cleaning.patterns import Patterns
from rtinv.signal.filters import FilterDesign, Sections
from rtinv.signal.sections import notch

_ALPHA = (10.0, 1.4)  # Hz, and the quality of the band
_LEARNING_RATE = 250.0  # samples a second that are enough for a covariance
_MOMENT = 0.05  # s that are averaged to see the eyes
_LASTS = 3  # s, after which a transient counts in full


class Stretch(NamedTuple):
    """One second, as it was cleaned."""

    heard: np.ndarray  # (samples, channels), as they came
    measured: np.ndarray  # without drift and hum
    amplitudes: np.ndarray  # (samples, lasting | transient, atoms)
    failed: np.ndarray  # (samples,)


class Lesson(NamedTuple):
    stretch: Stretch
    atoms: Atoms  # that it was cleaned with
    notched_from: int  # the row by which a notch that was new in it has settled


class Findings(NamedTuple):
    stretch: Stretch
    eyes: np.ndarray  # the patterns that it was cleaned with
    hum: Hum | None
    good: np.ndarray  # the electrodes in use
    noise: Noise


class Learner:
    """Attributes
    ----------
    atoms : Atoms
        The newest, or `idle`, which repair nothing.
    line : float or None
        The mains frequency, once it is found.
    """

    def __init__(self, patterns: Patterns, design: FilterDesign, n_eog: int) -> None:
        self.model = NoiseModel(patterns, n_eog)
        self.mains = shared(
            lambda: Mains(design), "mains", design.sections, design.sfreq, design.decimate
        )
        self.atoms = self.idle = self.model.idle()
        self.line: float | None = None
        count, (hz, quality) = len(self.model.common), _ALPHA
        alpha = notch(hz / design.sfreq, quality) if hz < design.sfreq / 3 else np.empty((0, 6))
        self._without_alpha = Sections(alpha, count)
        self._step = max(1, int(design.sfreq / _LEARNING_RATE))
        self._moment = max(1, round(_MOMENT * design.sfreq))
        self._transient_sizes = np.zeros((_LASTS, count))
        self._humming = False  # the next second begins before its notch

    def refit(self, good: np.ndarray) -> None:
        self.atoms = fit([self.model], good)[0] or self.idle

    def glance(self, eeg: np.ndarray, good: np.ndarray) -> None:
        """Fit on less than a second, and keep nothing of it but the atoms."""
        self.model.add(0 * eeg, eeg)
        self.refit(good)
        self.model.forget()

    def take_in(self, lesson: Lesson, hum: Hum | None) -> np.ndarray | None:
        """Add a second to the model. Returns its moments' means, which show the eyes."""
        if hum is not None and self.line is None:
            self.line, self._humming = hum.line, True
            self.model.forget()  # it would take the hum for the brain
            return None
        stretch, atoms, notched_from = lesson
        eeg, moments = self.digest(stretch, atoms)
        rows = slice(notched_from if self._humming else 0, None, self._step)
        rest, self._humming = self._without_alpha.push(eeg)[rows], False
        self.model.add(eeg[rows] - rest, rest)
        return np.asarray(moments)

    def digest(self, stretch: Stretch, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        arrays = stretch.measured, stretch.amplitudes, *atoms[:2]
        return digest(*arrays, self._step, self._transient_sizes, self._moment)


def study(lessons: dict[Learner, Lesson], good: np.ndarray) -> list[Findings]:
    """For learners with the same patterns, filters and `good` channels."""
    first = next(iter(lessons))
    electrodes = np.flatnonzero(good[: first.model.n_electrodes])
    hums = first.mains.find([lesson.stretch.heard for lesson in lessons.values()], electrodes)
    watching, due = {}, defaultdict(list)
    for (learner, lesson), hum in zip(lessons.items(), hums, strict=True):
        moments, model = learner.take_in(lesson, hum), learner.model
        if model.variances is not None:
            watching[model] = moments
        if model.is_due:
            due[len(model.seconds)].append(learner)
    if watching:
        watch_eyes(list(watching), np.array(list(watching.values())), good)
    for group in due.values():
        for learner, atoms in zip(group, fit([each.model for each in group], good), strict=True):
            learner.atoms = atoms or learner.idle
    return [
        Findings(lesson.stretch, lesson.atoms.eyes, hum, electrodes, learner.model.noise)
        for (learner, lesson), hum in zip(lessons.items(), hums, strict=True)
    ]
