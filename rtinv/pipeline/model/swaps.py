"""Build operators beside the data path, and say when each is to be swapped in."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import numpy as np

from rtinv.base.background import Background
from rtinv.base.callbacks import Warn
from rtinv.head.model import HeadModel
from rtinv.inverse.operator import Operator
from rtinv.pipeline.model.recipe import Recipe

SWAP_DELAY = 0.25  # s of samples between asking for an operator and using it

Change = Callable[[Recipe], Recipe]


class Swaps:
    """Changes of recipe, built one batch at a time.

    A change takes effect a fixed number of samples after it was asked for, so that live and
    offline runs agree. If its operator is not ready by then, it takes effect when it is.

    Attributes
    ----------
    recipe, operator
        Those in use.
    due : int or None
        The sample at which to call `take`, once an operator is ready.
    asked : int
        The sample at which the build began.
    """

    def __init__(
        self, recipe: Recipe, background: Background, warn: Warn, schedule: Mapping[int, int]
    ) -> None:
        """`schedule` goes from `asked` to `due`, to repeat a recorded session's late swaps."""
        self.recipe = recipe
        self.operator = recipe.build()
        self.due: int | None = None
        self.asked = 0
        self.building = False
        self._schedule = schedule
        self._background = background
        self._warn = warn
        self._changes: list[Change] = []
        self._ready: tuple[Recipe, Operator] | None = None

    @property
    def sensors(self) -> dict[str, Any]:
        return self.recipe.sensors

    @property
    def baseline(self) -> np.ndarray | None:
        calibration = self.recipe.calibration
        return calibration.baseline if calibration and len(calibration.baseline) else None

    def propose(self, sample: int, head: HeadModel, operator: Operator | None) -> None:
        self.set(sample, head=head, proposed=operator)

    def change(self, sample: int, change: Change) -> None:
        """`change` may be slow: it runs in the background too."""
        self._changes.append(change)
        self._start(sample)

    def set(self, sample: int, **values: Any) -> None:
        self.change(sample, lambda recipe: replace(recipe, **values))

    def take(self, sample: int) -> Operator:
        assert self._ready is not None
        self.recipe, self.operator = self._ready
        self.due, self._ready, self.building = None, None, False
        self._start(sample)
        return self.operator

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
                usual = sample + round(SWAP_DELAY * self.recipe.sfreq)
                self.due = self._schedule.get(sample, usual)

        self._background(build, done)
