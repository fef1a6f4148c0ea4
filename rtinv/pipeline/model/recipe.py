"""What an operator is made from: the head, the method's options and a calibration."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtinv.base.shared_cache import shared
from rtinv.config.schema import CalibrationSettings
from rtinv.errors import InputError
from rtinv.head.model import HeadModel
from rtinv.inverse.methods.table import find_method, make_operator
from rtinv.inverse.operator import Operator
from rtinv.inverse.whitening import channel_mask
from rtinv.pipeline.model.calibration import Calibration
from rtinv.pipeline.model.info import describe_errors
from rtinv.pipeline.model.plan import Plan

DEFAULT_BASELINE = 10.0  # s, for a method that needs one when no calibration is set


@dataclass(frozen=True, eq=False)
class Recipe:
    """Everything that an operator is made from."""

    head: HeadModel
    method: str
    options: Mapping[str, Any]
    sfreq: float
    band: tuple[float, float]
    settings: CalibrationSettings
    calibration: Calibration | None = None
    bads: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()  # by the session's operator
    proposed: Operator | None = None  # by a stage, to be used as it is

    @property
    def needs_baseline(self) -> bool:
        """Whether the method, as it is set, can only run in full with a baseline."""
        if self.calibration is None:
            return bool(self.options.get("select") or self._needs_cov)
        return bool(self.options.get("select")) and not len(self.calibration.baseline)

    @property
    def baseline_seconds(self) -> float | None:
        """How long a baseline the session must begin with, if any."""
        if self.calibration is not None and not self.needs_baseline:
            return None
        if self.settings.seconds is None and self.needs_baseline:
            return DEFAULT_BASELINE
        return self.settings.seconds

    @property
    def left_out(self) -> list[str]:
        calibrated = self.calibration.bads if self.calibration and self._calibrated else ()
        named = *self.options.get("bads", ()), *self.excluded
        return list(dict.fromkeys([*named, *calibrated, *self.bads]))

    @property
    def good(self) -> np.ndarray:
        return channel_mask(self.head.channels, self.left_out)

    @property
    def sensors(self) -> dict[str, Any]:
        options = {"reference": "average", "projectors": None, "noise_cov": None}
        return {key: (options | self._all_options())[key] for key in (*options, "bads")}

    def build(self) -> Operator:
        """The operator, with everything that the data path needs already computed."""
        return _prepared(self.proposed) if self.proposed else self._make()

    def _make(self) -> Operator:
        method, options = self.method, self._all_options()
        if self.needs_baseline:  # stand in until it has been taken
            method = "sloreta" if self._needs_cov else method
            options.pop("select", None)
        accepted = find_method(method).options.model_fields
        head, used = self.head, {key: options[key] for key in options if key in accepted}
        return shared(lambda: _prepared(make_operator(head, method, **used)), head, method, used)

    @property
    def _needs_cov(self) -> bool:
        takes_it = "data_cov" in find_method(self.method).options.model_fields
        return takes_it and self.options.get("data_cov") is None

    @property
    def _calibrated(self) -> bool:
        """Whether a calibration was asked for, rather than taken only to feed the method."""
        return self.settings.file is not None or self.settings.seconds is not None

    def _all_options(self) -> dict[str, Any]:
        """What the user set comes first, then the calibration."""
        options: dict[str, Any] = {"sfreq": self.sfreq, "band": self.band}
        if (found := self.calibration) is not None:
            options |= {"data": found.baseline if len(found.baseline) else None}
            options["data_cov"] = found.covariance
            # An explicit λ or prior is relative to the noise that the user had in mind.
            own_scale = any(k in self.options for k in ("noise_cov", "lambda_s", "lambda_t"))
            if self._calibrated and not own_scale and self.settings.noise == "sensor":
                options |= {"noise_cov": found.sensor_noise, "snr": found.snr}
            elif self._calibrated and not own_scale:
                options["noise_cov"] = found.covariance
        options |= self.options
        options["bads"] = self.left_out
        if found is not None and len(found.projectors):
            given = options.get("projectors")
            options["projectors"] = np.vstack(
                [found.projectors, *([] if given is None else [given])]
            )
        return options


def first_recipe(plan: Plan, sfreq: float, inherited: Calibration | None) -> Recipe:
    """`inherited` is a calibration that the session has taken before."""
    config, head, calibration = plan.config, plan.head, None
    conditions = head.channels, head.electrodes, sfreq, config.signal.band
    if inherited is not None:
        with contextlib.suppress(InputError):  # the stream has changed, so it is taken again
            calibration = inherited.matched(*conditions)
    if calibration is None and config.calibration.file is not None:
        calibration = Calibration.load(config.calibration.file).matched(*conditions)
    low, high = config.signal.band
    band = (low, high or sfreq / 2)
    return Recipe(head, config.method, plan.options(), sfreq, band, config.calibration, calibration)


def _prepared(operator: Operator) -> Operator:
    stream = operator.stream()
    modes = stream.push_modes(np.zeros((2, len(operator.channels))))
    operator.kernel(stream.flush_modes())
    operator.regions.time_courses(modes)
    _ = operator.model, describe_errors(operator)
    return operator
