"""The stage: take a baseline, test each window, and raise alarms."""

from collections import Counter
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

import rtinv
from rtinv_consistency import model
from rtinv_consistency.alarm import Hysteresis
from rtinv_consistency.diagnosis import Judge

_MIN_SAMPLES = 8
_MAX_EXACT_SAMPLES = 2048
_BAD_SHARE = 0.2  # of the baseline
_MESSAGES = {
    "electrode": "{} does not fit the rest. Check its contact, or relax the muscle under it.",
    "eye": "An eye movement or a blink, seen at {}.",
    "muscle": "Muscle activity. Relax the jaw, brow and neck.",
    "activity": "Activity or movement that the model does not allow.",
}


class Consistency(rtinv.Stage):
    class Settings(rtinv.Settings):
        mode: Literal["calibrated", "exact"] = "calibrated"
        """Whether the model is a baseline, or the operator's prior and noise."""
        alpha: float = Field(default=0.01, ge=1e-6, le=0.5)
        """The false-alarm rate of τ² for one window."""
        window: float = Field(default=0.25, ge=0.02, le=10)
        """Seconds in each test."""
        baseline: float = Field(default=30.0, ge=3, le=600)
        """Seconds to learn from, if the session has no calibration. Nothing is tested until
        then."""
        clear: float = Field(default=1.0, ge=0, le=600)
        """Calm seconds before an alarm clears."""

    def __init__(self, settings: Settings, context: rtinv.Context) -> None:
        super().__init__(settings, context)
        self._size = max(_MIN_SAMPLES, round(settings.window * context.sfreq))
        self.window = self._size / context.sfreq
        self._calm = max(1, round(settings.clear / self.window))
        self._alarm = Hysteresis(settings.alpha, self._calm)
        self._repaired = False  # whether the standing alarm says so
        self._unrepaired_ago = 0  # windows
        self._parts: list[rtinv.Block] = []
        self._windows: list[np.ndarray] = []
        self._bad: Counter[str] = Counter()
        self._fitting = False
        self._learnt: int | None = None
        self._operator = context.operator
        self._judge: Judge | None = None
        if settings.mode == "exact":
            self._use(self._exact())
        elif (baseline := context.baseline) is not None:
            self._learnt = _digest(baseline)
            self._use(self._from_calibration(baseline))
        else:
            context.report(f"Taking the first {settings.baseline:g} s as its baseline.")

    def observe(self, block: rtinv.Block) -> None:
        self._parts = [block] if block.gap else [*self._parts, block]
        if (block.sample + len(block.eeg)) % self._size:
            return
        parts, self._parts = self._parts, []
        eeg = np.concatenate([part.uncleaned for part in parts])  # cleaning must hide nothing
        if len(eeg) < self._size:
            return
        if block.operator is not self._operator:
            self._operator = block.operator
            self._follow_model()
        if self._judge is not None:
            self._test(self._judge, parts, eeg)
        elif not self._fitting:
            self._collect(eeg)

    def close(self) -> None:
        if self._judge is None:
            self.context.report(
                "Nothing was tested, because the data ended within the baseline. Give "
                "--calibration, or shorten it with --set plugins.consistency.baseline=SECONDS."
            )

    def _follow_model(self) -> None:
        """A new operator may bring a new prior, or a new calibration."""
        if self.settings.mode == "exact":
            self._use(self._exact())
        elif (baseline := self.context.baseline) is not None and _digest(baseline) != self._learnt:
            self._learnt = _digest(baseline)
            self._fit(partial(self._from_calibration, baseline))

    def _test(self, judge: Judge, parts: list[rtinv.Block], eeg: np.ndarray) -> None:
        first, verdict, tested = parts[0], judge(eeg), judge.model
        names, repaired = first.operator.channels, False
        if self.context.cleans and (verdict.cause or self._alarm.condition):
            cleaned = np.concatenate([part.eeg for part in parts])
            failed = any(part.unrepaired.any() for part in parts)
            left_out = np.abs(first.operator.projection).sum(axis=0) == 0
            rhythm = not failed and judge.is_alpha(cleaned, self.context.sfreq)
            if verdict.cause == "activity" and rhythm:
                verdict = verdict._replace(cause=None, channels=[], excused=True)
            repaired = not failed and (rhythm or judge.is_repaired(cleaned, left_out, verdict))
        header = {
            "time": first.times[0],
            "sample": first.sample,
            "sfreq": 1 / self.window,
            "n_samples": len(eeg),
            "tau2": verdict.tau2,
            "chi2": verdict.chi2,
            "rho2": verdict.tau2 - verdict.chi2,
            "dof": len(tested.whitener),
            "threshold": tested.threshold,
            "p_value": verdict.p_value,
            "flagged": verdict.cause is not None,
            "cause": verdict.cause,
            "channels": [names[c] for c in verdict.channels],
            "repaired": repaired and verdict.cause is not None,
            "mode": self.settings.mode,
            "against": tested.name,
        }
        self.context.publish("consistency", header)
        changed = self._alarm.push(verdict, tested.threshold)
        self._unrepaired_ago = self._unrepaired_ago + 1 if repaired or not verdict.cause else 0
        repaired = self.context.cleans and self._unrepaired_ago > 0
        if not changed and not self._repaired:  # a failure stands as long as an alarm would
            repaired = repaired and self._unrepaired_ago >= self._calm
        if changed or (self._alarm.condition and repaired != self._repaired):
            self._repaired = repaired
            self._raise(names)

    def _raise(self, names: list[str]) -> None:
        cause, culprits = self._alarm.condition or (None, ())
        channels = [names[c] for c in culprits]
        message = _MESSAGES.get(cause or "", "").format(", ".join(channels))
        if cause and self._repaired:
            self.context.alarm(cause, f"{message} It was repaired.", channels, repaired=True)
        else:
            self.context.alarm(cause, message, channels)

    def _collect(self, eeg: np.ndarray) -> None:
        self._windows.append(eeg.astype(np.float32))
        self._bad.update(self.context.sensors["bads"])
        if len(self._windows) >= max(
            model.MIN_WINDOWS, round(self.settings.baseline / self.window)
        ):
            often = {name for name, n in self._bad.items() if n > _BAD_SHARE * len(self._windows)}
            self._fit(partial(self._calibrated, self._windows, often, "the session's first"))

    def _fit(self, fit: "partial[model.Model]") -> None:
        def attempt() -> model.Model | str:
            try:
                return fit()
            except rtinv.InputError as error:
                return str(error)

        def done(result: model.Model | str) -> None:
            self._fitting = False
            if isinstance(result, str):
                self.context.report(f"That baseline is not used, because {result}")
            else:
                self._use(result)

        self._fitting, self._windows, self._bad = True, [], Counter()
        self.context.in_thread(attempt, done)

    def _from_calibration(self, baseline: np.ndarray) -> model.Model:
        count = len(baseline) // self._size
        windows = baseline[: count * self._size].reshape(count, self._size, baseline.shape[1])
        return self._calibrated(list(windows), set(), "the calibration's")

    def _calibrated(self, parts: list[np.ndarray], bad: set[str], source: str) -> model.Model:
        channels, sensors = self._operator.channels, self.context.sensors
        if len(parts) < model.MIN_WINDOWS:
            raise rtinv.InputError(f"the baseline is shorter than {model.MIN_WINDOWS} windows.")
        windows = np.array(parts, float)
        left_out = {name.casefold() for name in bad | set(sensors["bads"])}
        good = np.array([name.casefold() not in left_out for name in channels])
        good &= windows.any(axis=(0, 1))
        name = f"the covariance of {source} {len(parts) * self.window:g} s"
        return model.calibrated(
            windows, model.sensor_space(good, sensors), self.settings.alpha, name
        )

    def _exact(self) -> model.Model:
        operator, sensors = self._operator, self.context.sensors
        if sensors["noise_cov"] is None:
            raise rtinv.InputError(
                "the exact mode needs the noise in V². Set inverse.noise_cov or head.noise_cov, "
                "or give --calibration."
            )
        if self._size > _MAX_EXACT_SAMPLES:
            raise rtinv.InputError(f"an exact window holds up to {_MAX_EXACT_SAMPLES} samples.")
        if operator.statistics is None:
            operator = rtinv.make_operator(operator.head, "oclim", **sensors)
        name = f"the source prior and noise of {operator.model}"
        correlation = self.context.autocorrelation(self._size)
        return model.exact(operator.statistics, correlation, self.settings.alpha, name)

    def _use(self, tested: model.Model) -> None:
        electrodes = self._operator.head.electrodes
        self._judge = Judge(tested, electrodes, by_electrode=self.settings.mode == "calibrated")
        self.context.report(f"Testing against {tested.name}.")


def _digest(baseline: np.ndarray) -> int:
    return hash(baseline[:: max(1, len(baseline) // 64)].tobytes())
