"""The few things of a session that its stages may use."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rtinv.base.callbacks import Post, Warn
from rtinv.head.model import HeadModel
from rtinv.inputs.clock import SampleClock
from rtinv.inverse.operator import Operator
from rtinv.signal.filters import FilterDesign
from rtinv.transport.sink import Sink


class Model(Protocol):
    """The operator in use, and what it was made from."""

    operator: Operator

    @property
    def sensors(self) -> dict[str, Any]: ...

    @property
    def baseline(self) -> np.ndarray | None: ...

    def propose(self, sample: int, head: HeadModel, operator: Operator | None) -> None:
        """Ask, at this sample, for this head, or for this operator on it."""


@dataclass(frozen=True)
class Facilities:
    session: str
    band: tuple[float, float]
    filters: FilterDesign
    cleans: bool
    clock: SampleClock
    model: Model
    sink: Sink
    warn: Warn
    post: Post | None  # to the pipeline's thread; None offline, where every call is waited for
    transform_wait: float  # s
    timeout: float  # s for any one call
