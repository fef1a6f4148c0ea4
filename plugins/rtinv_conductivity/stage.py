"""The stage that publishes `dipole` and `conductivity`, and corrects the forward model."""

from collections import deque
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field
from rtinv_evoked import Average, Epoch, Evoked

import rtinv
from rtinv_conductivity import work
from rtinv_conductivity.evidence import TEMPLATE, Evidence, too_few
from rtinv_conductivity.family import family_of
from rtinv_conductivity.noise import Noise, estimate_noise
from rtinv_conductivity.responses import Condition, Response
from rtinv_conductivity.scanner import Estimator, sensor_basis
from rtinv_conductivity.tracker import Estimate, Tracker

_QUEUE = 64  # responses that may wait for the worker
_BATCH = 8
_EVERY = 5.0  # s between messages when nothing happens
_REBOUND, _REBOUND_TIME = 0.25, 0.7  # so weak a moment so soon (s) is the high-pass recovering
_LEAST_CHANGE = 0.05  # in log σ, to be worth a new operator
_BETWEEN_SWAPS = 5  # events


class Conductivity(Evoked):
    """Fits a dipole to each focal event, and pools them into the skull's conductivity."""

    class Settings(Evoked.Settings):
        estimator: Estimator = "joint"
        """`joint` and `cortex` are rtinv's own, and the others are the paper's."""
        snr: float = Field(default=15.0, ge=10, le=60)
        """The dB that a sub-average must reach."""
        half_life: float = Field(default=30.0, ge=1, allow_inf_nan=True)
        """Events after which one counts half; `inf` never forgets."""
        min_events: int = Field(default=3, ge=2, le=1000)
        """Events before the first estimate."""
        geometry_error: float | None = Field(default=None, ge=0, le=2)
        """The deviation of log σ that the head's anatomy adds: 1.4, or 0.15 with `leadfields`."""
        amplitude: float = Field(default=50e-9, gt=0)
        """The likeliest dipole strength in A·m, for the paper's estimators."""
        update: bool = False
        """Swap in a new operator when the estimate is 5% from the value in use and its
        `noise_interval` excludes that value. It does so at most once in 5 events, and never to an
        end of the template's range."""
        leadfields: tuple[Path, ...] = ()
        """For your own head: three or more files that `HeadModel.load` reads."""
        conductivities: tuple[float, ...] = ()
        """Those files' skulls, in S/m."""

    def __init__(self, settings: Settings, context: rtinv.Context) -> None:
        super().__init__(settings, context)
        head, paths = context.operator.head, settings.leadfields
        if len(paths) != len(set(settings.conductivities)):
            raise rtinv.InputError(
                f"there are {len(paths)} leadfields, so conductivities must list as many "
                "different values in S/m, in the same order."
            )
        files = list(zip(settings.conductivities, map(str, paths), strict=False))
        family = family_of(head, work.load(files))
        fixed = family.on_grid(family.knots[0], slice(1)).shape[2] == 1
        if settings.update and fixed and head.orientation == "free":
            raise rtinv.InputError("to update a free head model, the leadfields must be free too.")
        if settings.estimator == "cortex" and head.triangles is None:
            raise rtinv.InputError('this head model has no mesh. Use the estimator "joint".')
        self._ends = family.knots[[0, -1]] if family.anatomy is TEMPLATE else np.empty(0)
        if settings.update and family.anatomy is TEMPLATE and settings.geometry_error is None:
            context.report(
                "With the template, `update` made sources less exact in real heads. It needs "
                "the person's own `leadfields`."
            )
        self._model = work.describe(head, files)
        self._tracker = Tracker(settings.half_life, settings.geometry_error, settings.min_events)
        self._estimate = self._tracker.estimate
        self._conditions: dict[str, Condition] = {}
        self._waiting: deque[tuple[dict[str, Any], Response]] = deque()
        self._busy = False
        self._dropped = self._swapped_at = 0
        self._published: float | None = None
        self._now = 0.0
        self._used_until = -1  # the sample of the last peak that was taken
        self._last_strength = 0.0
        self._sensed: rtinv.Operator | None = None
        self._sensors: dict[str, Any] = {}
        self._basis = np.zeros((0, 0))
        self._sense(context.operator)
        correlation = context.autocorrelation(max(2, round(-settings.tmin * context.sfreq)))
        self._redundancy = 2 * float(np.sum((correlation / correlation[0]) ** 2)) - 1

    def observe(self, block: rtinv.Block) -> None:
        self._sense(block.operator)
        self._now = float(block.times[-1])
        super().observe(block)
        if self._published is None:
            self._published = self._now
        elif abs(self._now - self._published) >= _EVERY:
            self._announce()

    def event(self, epoch: Epoch, average: Average | None) -> None:
        if too_few(len(self._basis)):
            return
        snr = 10 ** (self.settings.snr / 10)
        condition = self._conditions.setdefault(epoch.label, Condition(snr))
        if (response := condition.add(epoch, self._noise())) is None:
            return
        # Two markers, or a marker and a moment, can catch the same response.
        peak = epoch.sample + round(response.latency)
        if abs(peak - self._used_until) <= epoch.onset // 2:
            return
        recent = abs(peak - self._used_until) < _REBOUND_TIME * self.context.sfreq
        strength = float(np.linalg.norm(self._basis @ response.eeg))
        if not epoch.label and recent and strength < _REBOUND * self._last_strength:
            return
        self._used_until, self._last_strength = peak, strength
        if len(self._waiting) == _QUEUE:
            self._waiting.popleft()
            self._dropped += 1
        header = {
            "time": epoch.time,
            "sample": epoch.sample,
            "label": epoch.label,
            "latency": response.latency / self.context.sfreq,
            "n_epochs": response.epochs,
            "snr": 10 * np.log10(response.snr),
        }
        self._waiting.append((header, response))
        self._start()

    def close(self) -> None:
        super().close()
        self._announce()
        self.context.report(_in_words(self._estimate, self._reason()))

    def _noise(self) -> Noise:
        return estimate_noise(self.noise_cov, self.noise_samples / self._redundancy, self._basis)

    def _sense(self, operator: rtinv.Operator) -> None:
        if operator is self._sensed:
            return
        self._sensed, projectors = operator, self.context.sensors["projectors"]
        unused = ~np.abs(operator.projection).any(axis=0)
        self._sensors = {
            "bads": [name for name, out in zip(operator.channels, unused, strict=True) if out],
            "projectors": None if projectors is None else np.asarray(projectors, float),
        }
        basis = sensor_basis(operator.channels, **self._sensors)
        if not np.array_equal(basis, self._basis):
            # What is held may include a fault of an electrode that is now back in use.
            self._basis = basis
            self._conditions.clear()
            self._dropped += len(self._waiting)
            self._waiting.clear()

    def _start(self) -> None:
        if self._busy or not self._waiting:
            return
        batch = [self._waiting.popleft() for _ in range(min(_BATCH, len(self._waiting)))]
        arguments = {
            "model": self._model,
            "sensors": self._sensors,
            "noise_cov": self._noise().covariance,
            "responses": [response._asdict() for _, response in batch],
            "options": {"estimator": self.settings.estimator, "amplitude": self.settings.amplitude},
        }
        self._busy = True
        self.context.in_process(work.judge, arguments, partial(self._judged, [h for h, _ in batch]))

    def _judged(self, headers: list[dict[str, Any]], results: list[dict[str, Any]]) -> None:
        for header, result in zip(headers, results, strict=True):
            evidence = Evidence(**result.pop("evidence"))
            fit = {key: getattr(evidence, key) for key in ("position", "moment", "gof")}
            fit["event_sigma"] = None if evidence.objection else evidence.sigma
            verdict = {"accepted": not evidence.objection, "reason": evidence.objection}
            self.context.publish("dipole", header | fit | result | verdict)
            self._estimate = self._tracker.add(evidence)
            self._announce()
        if self._wants_swap():
            sigma, self._swapped_at = self._estimate.sigma, self._estimate.n_events
            arguments = {"model": self._model, "sigma": sigma}
            self.context.in_process(work.leadfield, arguments, partial(self._swap, sigma))
        else:
            self._resume()

    def _wants_swap(self) -> bool:
        estimate, used = self._estimate, self.context.operator.head.skull_conductivity
        if not self.settings.update or estimate.sigma is None or estimate.noise_interval is None:
            return False
        if estimate.n_events < self._swapped_at + _BETWEEN_SWAPS:
            return False
        if np.isclose(estimate.sigma, self._ends).any():  # another anatomy drives the fit there
            return False
        margin = max(_LEAST_CHANGE, np.log(estimate.noise_interval[1] / estimate.sigma))
        return used is None or bool(abs(np.log(estimate.sigma / used)) > margin)

    def _swap(self, sigma: float | None, leadfield: np.ndarray) -> None:
        head = self.context.operator.head
        self.context.propose(head.with_leadfield(leadfield, sigma).oriented(head.orientation))
        self.context.report(f"The forward model changes to a skull of {sigma:.4f} S/m.")
        self._resume()

    def _resume(self) -> None:
        self._busy = False
        self._start()

    def _reason(self) -> str:
        if self._estimate.identifiable:
            return self._estimate.reason
        first = self._busy and not self._estimate.n_events + self._estimate.n_rejected
        waiting = "the first events are being fitted" if first else ""
        return too_few(len(self._basis)) or waiting or self._estimate.reason

    def _announce(self) -> None:
        self._published = self._now
        more = {
            "reason": self._reason(),
            "n_dropped": self._dropped,
            "assumed": self.context.operator.head.skull_conductivity,
            "estimator": self.settings.estimator,
        }
        self.context.publish("conductivity", asdict(self._estimate) | more)


def _in_words(estimate: Estimate, reason: str) -> str:
    if estimate.interval is None:
        return f"The skull's conductivity is not identifiable: {reason}."
    low, high = estimate.interval
    value = f"{estimate.sigma:.4f} S/m ({low:.4f} to {high:.4f})"
    return f"The skull's conductivity is {value}: {reason}."
