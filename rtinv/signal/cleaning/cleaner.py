"""Clean a stream of filtered EEG, and go on learning from it."""

from collections import deque
from concurrent.futures import Executor, Future
from typing import NamedTuple

import numpy as np

from rtinv.signal.cleaning.mains import Hum, Mains
from rtinv.signal.cleaning.noise_model import FEW, Noise, NoiseModel, Second
from rtinv.signal.cleaning.patterns import Patterns
from rtinv.signal.cleaning.repair import Atoms, new_state, rates_at, repair
from rtinv.signal.filters import FilterDesign, Sections
from rtinv.signal.sections import butterworth, notch

_ADOPTION = 0.25  # s between a second's end and the use of what it taught
_DRIFT = 0.5  # Hz; what is slower than this is neither judged nor removed
_ALPHA = (10.0, 1.4)  # Hz, and the quality of the band
_LEARNING_RATE = 250.0  # samples a second that are enough for a covariance
_MOMENT = 0.05  # s that are averaged to see the eyes
_TRANSIENTS_COUNT = 1.5  # standard deviations, unless they last
_LASTS = 3  # s
_REHEARSED = 30  # s


class Stretch(NamedTuple):
    """One second, as it was cleaned."""

    heard: np.ndarray  # (samples, channels), as they came
    measured: np.ndarray  # without drift and hum
    amplitudes: np.ndarray  # (samples, lasting | transient, atoms)
    failed: np.ndarray  # (samples,)


class Findings(NamedTuple):
    stretch: Stretch
    eyes: np.ndarray  # the patterns that it was cleaned with
    hum: Hum | None
    good: np.ndarray  # the electrodes in use
    noise: Noise


class Cleaner:
    """The channels are the electrodes, and then any EOG channels.

    It learns from whole seconds, and each takes effect a fixed number of samples after its end.
    So any chunking gives the same result, and `learn` can wait until the estimates are out.

    Attributes
    ----------
    line : float or None
        The mains frequency, once it is notched.
    """

    def __init__(
        self,
        patterns: Patterns,
        design: FilterDesign,
        n_eog: int = 0,
        beside: Executor | None = None,
    ) -> None:
        """If there is an executor `beside`, `learn` leaves the work to it."""
        self._beside = beside
        self._lesson: Future[Findings] | None = None
        self.model = NoiseModel(patterns, n_eog)
        self.line: float | None = None
        self.length = max(8, round(design.sfreq))
        self._count = count = self.model.n_electrodes + n_eog
        self.good = np.ones(count, bool)
        self._sfreq = design.sfreq
        self._adoption = round(_ADOPTION * self.length)
        self._findings: list[Findings] = []
        self._humming = False  # the second at hand began before its notch
        self._mains = Mains(design)
        self._notch: Sections | None = None
        self._drift: Sections | None = None
        if design.gain_at(_DRIFT / 4) > 0.1:
            self._drift = Sections(butterworth(2, _DRIFT / design.sfreq, 0), count)
        self._without_alpha = Sections(_alpha_notch(design.sfreq), count)
        self._idle = self.model.idle()
        self._atoms = self._next_atoms = self._idle
        self._rates, self._state = rates_at(design.sfreq), new_state(len(self._idle.gram))
        self._stretch, self._row = self._new_stretch(), 0
        self._unlearnt: tuple[Stretch, Atoms] | None = None
        self._transient_sizes = deque([np.zeros(count)], maxlen=_LASTS)
        self._next_line: float | None = None
        self.push(np.zeros((0, count)))  # compiles before the data comes

    @property
    def since_second(self) -> int:
        """The samples that were pushed since the last second ended."""
        return self._row

    @property
    def has_news(self) -> bool:
        """Whether `learn` has anything to do."""
        return bool(self._unlearnt or self._findings or (self._lesson and self._lesson.done()))

    def push(self, eeg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cleaned samples, and whether each one's repair has failed."""
        room = (self._adoption if self._row < self._adoption else self.length) - self._row
        if len(eeg) <= room:
            return self._clean(eeg)
        parts = [self._clean(eeg[:room])]
        parts += (
            self.push(eeg[at : at + self.length]) for at in range(room, len(eeg), self.length)
        )
        cleaned, failed = zip(*parts, strict=True)
        return np.concatenate(cleaned), np.concatenate(failed)

    def learn(self) -> list[Findings]:
        """The slow part. Returns what the seconds held that have ended since the last call."""
        if self._unlearnt and self._beside:
            self._lesson, self._unlearnt = self._beside.submit(self._study, *self._unlearnt), None
        else:
            self._catch_up()
        findings, self._findings = self._findings, []
        return findings

    def use(self, good: np.ndarray) -> None:
        """Leave the electrodes that are not good as they are, and trust them for nothing."""
        if not np.array_equal(good, self.good[: len(good)]):
            self._catch_up()
            self.good[: len(good)] = good
            self._atoms = self._next_atoms = self.model.fit(self.good) or self._idle

    def rehearse(self, baseline: np.ndarray) -> None:
        """Learn from the electrodes' filtered EEG of another time, before the stream begins."""
        count = min(len(baseline) // self.length, _REHEARSED) * self.length
        eeg = np.zeros((count, self._count))
        eeg[:, : baseline.shape[1]] = baseline[len(baseline) - count :]
        self.push(eeg)
        self._catch_up()
        self._findings = []
        self._adopt()
        self._state[:] = 0

    def _clean(self, eeg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._row == self._adoption:
            self._catch_up()
            if self._next_atoms is self._idle and self.model.n_electrodes > FEW:
                self._first_look()
            self._adopt()
        heard, measured, amplitudes, failed = self._stretch
        rows = slice(self._row, self._row + len(eeg))
        heard[rows] = eeg
        cleaned = eeg.copy() if self._notch is None else self._notch.push(eeg)
        measured[rows] = cleaned if self._drift is None else self._drift.push(cleaned)
        failed = failed[rows]
        atoms, state = self._atoms, self._state
        repair(measured[rows], *atoms, self._rates, state, amplitudes[rows], cleaned, failed)
        self._row = rows.stop
        if self._row == self.length:
            self._unlearnt = self._stretch, atoms
            self._stretch, self._row = self._new_stretch(), 0
        return cleaned, failed

    def _catch_up(self) -> None:
        if self._lesson is not None:
            self._findings.append(self._lesson.result())
        elif self._unlearnt is not None:
            self._findings.append(self._study(*self._unlearnt))
        self._lesson = self._unlearnt = None

    def _study(self, stretch: Stretch, atoms: Atoms) -> Findings:
        """Nothing else touches the model or the next atoms until `_catch_up` has waited for it."""
        model, electrodes = self.model, np.flatnonzero(self.good[: self.model.n_electrodes])
        hum = self._mains.find(stretch.heard[:, electrodes])
        if hum is not None and self.line is None:
            self._next_line = hum.line
            model.forget()  # it would take the hum for the brain
            self._humming = True
        else:
            model.add(self._covariances(stretch, atoms), self._slow(stretch), self.good)
        if model.is_due:
            self._next_atoms = model.fit(self.good) or self._idle
        return Findings(stretch, atoms.eyes, hum, electrodes, model.summary())

    def _first_look(self) -> None:
        """Gross noise shows in a quarter of a second, and would spoil the start of the map.

        With few electrodes, so short a stretch cannot tell it from a strong rhythm.
        """
        eeg = self._stretch.measured[: self._row]
        covariance = eeg.T @ eeg / len(eeg)
        self.model.add(Second(0 * covariance, covariance), eeg[:0], self.good)
        self._next_atoms = self.model.fit(self.good) or self._idle
        self.model.forget()

    def _adopt(self) -> None:
        self._atoms = self._next_atoms
        if self._next_line != self.line and self._next_line is not None:
            self.line = self._next_line
            self._notch = Sections(self._mains.notches(self.line), self._count)

    def _new_stretch(self) -> Stretch:
        heard, measured = np.empty((2, self.length, self._count))
        amplitudes = np.empty((self.length, 2, len(self._idle.gram)), np.float32)
        return Stretch(heard, measured, amplitudes, np.zeros(self.length, bool))

    def _covariances(self, stretch: Stretch, atoms: Atoms) -> Second:
        """Without the eyes' transients, and with brief ones of an electrode cut down."""
        transients, eyes = np.split(stretch.amplitudes[:, 1], [self._count], axis=1)
        spread = atoms.gram.diagonal()[: self._count].clip(1e-100) ** -0.5
        step = max(1, int(self._sfreq / _LEARNING_RATE))
        self._transient_sizes.append(np.median(np.abs(transients[::step]), axis=0))
        limit = np.maximum(_TRANSIENTS_COUNT * spread, 3 * np.min(self._transient_sizes, axis=0))
        eeg = stretch.measured - eyes @ atoms.eyes - transients + transients.clip(-limit, limit)
        rows = slice(self.length // 2 if self._humming else 0, None, step)
        rest, self._humming = self._without_alpha.push(eeg)[rows], False
        alpha = eeg[rows] - rest
        return Second(alpha.T @ alpha / len(rest), rest.T @ rest / len(rest))

    def _slow(self, stretch: Stretch) -> np.ndarray:
        size = max(1, round(_MOMENT * self._sfreq))
        whole = stretch.measured[: self.length // size * size]
        return np.asarray(whole.reshape(-1, size, self._count).mean(axis=1))


def _alpha_notch(sfreq: float) -> np.ndarray:
    hz, quality = _ALPHA
    return notch(hz / sfreq, quality) if hz < sfreq / 3 else np.empty((0, 6))
