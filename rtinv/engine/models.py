"""Build operators beside the data path, and say when each is to be swapped in."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtinv.engine.background import Background
from rtinv.engine.calibration import Calibration
from rtinv.engine.config import CalibrationSettings
from rtinv.engine.info import describe_errors
from rtinv.engine.sharing import shared
from rtinv.head.model import HeadModel
from rtinv.inverse.methods import find_method, make_operator
from rtinv.inverse.operator import Operator

SWAP_DELAY = 0.25  # s of samples between asking for an operator and using it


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
    proposed: Operator | None = None  # by a stage, to be used as it is

    @property
    def needs_baseline(self) -> bool:
        """Whether the method, as it is set, can only run in full with a baseline."""
        return self.calibration is None and bool(self.options.get("select") or self._needs_cov)

    @property
    def left_out(self) -> list[str]:
        calibrated = self.calibration.bads if self.calibration and self._calibrated else ()
        return list(dict.fromkeys([*self.options.get("bads", ()), *calibrated, *self.bads]))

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
            options |= {"data": found.baseline, "data_cov": found.covariance}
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


def _prepared(operator: Operator) -> Operator:
    stream = operator.stream()
    modes = stream.push_modes(np.zeros((2, len(operator.channels))))
    operator._packed(stream.flush_modes())
    operator.regions.time_courses(modes)
    _ = operator.model, describe_errors(operator)
    return operator


Change = Callable[[Recipe], Recipe]


class Swaps:
    """Changes of recipe, built one batch at a time.

    A change takes effect a fixed number of samples after it was asked for, so that live and
    offline runs agree. If its operator is not ready by then, it takes effect when it is.

    Attributes
    ----------
    recipe : Recipe
        The one in use.
    due : int or None
        The sample at which to call `take`, once an operator is ready.
    asked : int
        The sample at which the build began.
    schedule : dict
        From `asked` to `due`, to repeat a recorded session's late swaps.
    """

    def __init__(self, recipe: Recipe, background: Background, warn: Callable[[str], None]) -> None:
        self.recipe = recipe
        self.due: int | None = None
        self.asked = 0
        self.schedule: Mapping[int, int] = {}
        self._background = background
        self._warn = warn
        self._changes: list[Change] = []
        self.building = False
        self._ready: tuple[Recipe, Operator] | None = None

    def change(self, sample: int, change: Change) -> None:
        """`change` may be slow: it runs in the background too."""
        self._changes.append(change)
        self._start(sample)

    def set(self, sample: int, **values: Any) -> None:
        self.change(sample, lambda recipe: replace(recipe, **values))

    def take(self, sample: int) -> Operator:
        assert self._ready is not None
        self.recipe, operator = self._ready
        self.due, self._ready, self.building = None, None, False
        self._start(sample)
        return operator

    def _start(self, sample: int) -> None:
        if self.building or not self._changes:
            return
        changes, self._changes = self._changes, []
        self.building, self.asked = True, sample

        def build() -> tuple[Recipe, Operator]:
            recipe = self.recipe
            for change in changes:
                recipe = change(recipe)
            return recipe, recipe.build()

        def done(outcome: Future[tuple[Recipe, Operator]]) -> None:
            if error := outcome.exception():
                self._warn(f"The operator could not be rebuilt, so the last one stays. {error}")
                self.building = False
                self._start(sample)
            else:
                self._ready = outcome.result()
                self.due = self.schedule.get(sample, sample + round(SWAP_DELAY * self.recipe.sfreq))

        self._background(build, done)
