"""Build operators beside the data path, and say when each is to be swapped in."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rtinv.engine.background import Background
from rtinv.head.model import HeadModel
from rtinv.inverse.methods import find_method, make_operator
from rtinv.inverse.operator import Operator

SWAP_DELAY = 0.25  # s of samples between asking for an operator and using it


@dataclass(frozen=True)
class Recipe:
    """Everything that an operator is made from."""

    head: HeadModel
    method: str
    options: Mapping[str, Any]
    sfreq: float
    band: tuple[float, float]
    baseline: np.ndarray | None = field(default=None, repr=False)

    @property
    def wants_baseline(self) -> bool:
        return bool(self.options.get("select")) and self.baseline is None

    def build(self) -> Operator:
        """The operator, with everything that the data path needs already computed."""
        options = dict(self.options)
        if self.wants_baseline:
            del options["select"]
        supplied = {"sfreq": self.sfreq, "band": self.band, "data": self.baseline}
        accepted = find_method(self.method).options.model_fields
        options |= {key: value for key, value in supplied.items() if key in accepted}
        operator = make_operator(self.head, self.method, **options)
        stream = operator.stream()
        modes = stream.push_modes(np.zeros((2, len(operator.channels))))
        operator.expand(stream.flush_modes().astype(np.float32))
        operator.regions.time_courses(modes)
        _ = operator.model
        return operator


class Swaps:
    """Changes of recipe, one at a time.

    A change takes effect a fixed number of samples after it was asked for, so that live and
    offline runs agree. If the operator is not ready by then, it takes effect when it is.
    """

    def __init__(self, recipe: Recipe, background: Background, warn: Callable[[str], None]) -> None:
        self.recipe = recipe  # in use
        self.wanted = recipe
        self.due: int | None = None  # the sample at which to call `take`, once it is ready
        self._background = background
        self._warn = warn
        self._building = False
        self._ready: tuple[Recipe, Operator] | None = None

    def change(self, sample: int, **changes: Any) -> None:
        self.wanted = replace(self.wanted, **changes)
        self._start(sample)

    def take(self, sample: int) -> Operator:
        assert self._ready is not None
        self.recipe, operator = self._ready
        self.due, self._ready, self._building = None, None, False
        self._start(sample)
        return operator

    def _start(self, sample: int) -> None:
        if self._building or self.wanted is self.recipe:
            return
        self._building = True
        recipe = self.wanted

        def done(outcome: Future[Operator]) -> None:
            if error := outcome.exception():
                self._warn(f"The operator could not be rebuilt, so the last one stays. {error}")
                self.wanted, self._building = self.recipe, False
            else:
                self._ready = recipe, outcome.result()
                self.due = sample + round(SWAP_DELAY * recipe.sfreq)

        self._background(recipe.build, done)
