"""What a protocol learns from its baseline, and keeps true as the operator changes."""

from collections import deque
from dataclasses import replace

import numpy as np

import rtinv
from rtinv_feedback.fitted.design import Design, NoRhythm, make_design
from rtinv_feedback.fitted.gauge import ArtifactGuard, Gauge
from rtinv_feedback.fitted.stored import Stored
from rtinv_feedback.meter import aim
from rtinv_feedback.protocol import Protocol
from rtinv_feedback.rule import Rule
from rtinv_feedback.tape import Tape

_LEAST_KEPT = 0.5  # of a baseline, for a conversion to stand in for it
_LEAST_STRETCH = 0.5  # s


class Baseline:
    """Attributes
    ----------
    refusal : str
        Why the last baseline could not be used; empty if it could.
    """

    def __init__(self, protocol: Protocol, context: rtinv.Context) -> None:
        self._protocol, self._context = protocol, context
        self._hop = protocol.hop(context.sfreq)
        self.operator = context.operator
        self._targets = aim(protocol, self.operator)
        self._recent: deque[np.ndarray] = deque()  # EEG, to fill a new gauge with
        self.begin()

    def begin(self) -> None:
        self.rule, self.tape = Rule(self._protocol, self._context.sfreq / self._hop), Tape()
        self.refusal = ""
        self._use(make_design(self._protocol, self.operator, self._context))

    def as_measured(self, block: rtinv.Block) -> rtinv.Block:
        """Cleaning changes from moment to moment, which bends a focal rhythm's size and phase.

        So weights on the electrodes take the EEG before it, and a guard looks at what it removed.
        """
        if self._guard is None:
            return block
        self._guard.push(block.uncleaned - block.eeg)
        modes = self.operator.modes(block.uncleaned) if self._protocol.inhibit else block.modes
        return replace(block, eeg=block.uncleaned, modes=modes)

    def read(self) -> tuple[np.ndarray, bool]:
        """The reading, and whether an artifact spoils it."""
        reading = self.gauge.read()
        return reading, self._guard is not None and self._guard.spoils(reading[0])

    def push(self, block: rtinv.Block) -> None:
        self.gauge.push(block.eeg, block.modes)
        self._recent.append(block.eeg)
        if len(self._recent) > 2 * self.gauge.memory // self._hop + 1:
            self._recent.popleft()

    def interrupt(self) -> None:
        """Samples are missing."""
        self._recent.clear()
        self._use(self.design)

    def complete(self) -> None:
        """The rule has had its last reading. Fit the design, and read the tape with it."""
        self.tape.cut()
        if (self._protocol.fitted or self._protocol.save_baseline) and (readings := self._refit()):
            self.rule.adopt(readings)

    def follow(self, operator: rtinv.Operator) -> None:
        """Carry the baseline over to a new operator, or else take it again."""
        rule, self.operator = self.rule, operator
        self._targets = aim(self._protocol, operator)
        if not rule.ready or not rule.needed or self.refusal:
            self._use(make_design(self._protocol, operator, self._context))
            if not rule.ready:
                rule.convert(self._readings())
            return
        readings = self._refit()
        if readings and (self.tape.full or len(readings) >= _LEAST_KEPT * rule.needed):
            rule.convert(readings)
            self._context.report("The operator has changed, and the baseline is converted to it.")
        elif not self.refusal:
            self.begin()
            self._context.report(
                "Taking the baseline again, because it lacks an electrode now in use."
            )

    def stored(self) -> Stored:
        readings, stretches = np.array(self._readings()), self.tape.stretches
        return Stored(self.operator.model, self.design, readings, self.rule.shift, stretches)

    def restore(self, stored: Stored) -> None:
        self.tape, self.rule.shift = Tape(stored.stretches), stored.shift
        self.rule.adopt(list(stored.readings))
        if stored.model == self.operator.model:
            self._use(stored.design)
        else:
            self.follow(self.operator)

    def _refit(self) -> list[np.ndarray]:
        least = _LEAST_STRETCH * self._context.sfreq
        stretches = [eeg for eeg in self.tape.eeg(self.operator) if len(eeg) >= least]
        try:
            self._use(make_design(self._protocol, self.operator, self._context, stretches))
        except NoRhythm as reason:
            self.refusal = f"{reason} Take the baseline again, or choose another band or place."
            self._context.report(f"Nothing is trained. {self.refusal}")
            self._use(make_design(self._protocol, self.operator, self._context))
            return []
        return self._readings()

    def _readings(self) -> list[np.ndarray]:
        readings = []
        for eeg in self.tape.eeg(self.operator):
            readings += self._new_gauge().sweep(eeg, self.operator.modes(eeg), self._hop)
        return readings

    def _use(self, design: Design) -> None:
        self.design = design
        self.gauge = self._new_gauge()
        self._guard: ArtifactGuard | None = None
        if self._protocol.on_scalp and self._context.cleans:
            plain, sfreq = self._protocol.model_copy(update={"inhibit": ()}), self._context.sfreq
            gauge = Gauge(plain, design, self._targets, sfreq)
            self._guard = ArtifactGuard(gauge, plain, sfreq / self._hop)
        if self._recent:
            eeg = np.concatenate(self._recent)
            self.gauge.push(eeg, self.operator.modes(eeg))

    def _new_gauge(self) -> Gauge:
        return Gauge(self._protocol, self.design, self._targets, self._context.sfreq)
