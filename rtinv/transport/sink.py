"""What the pipeline needs from whatever takes its results."""

from typing import Protocol

import numpy as np

from rtinv.inverse.operator import Operator
from rtinv.transport.wire import Header


class Sink(Protocol):
    def wants(self, kind: str) -> bool:
        """Whether anything takes this kind. If not, the pipeline does not compute it."""

    def send(self, kind: str, header: Header, data: np.ndarray | None = None) -> None:
        """Take one message. The array is the sink's to keep."""

    def announce(self, operator: Operator, info: Header) -> None:
        """Learn the model that makes the messages from now on."""
