"""What all result files share. They are written as results come, so memory does not grow."""

from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np

from rtinv.inverse.operator import Operator
from rtinv.transport.wire import Header


class ResultFile(ABC):
    """A `Sink` that fills a file. The file appears only if `stack` closes without an error."""

    paths: list[Path]
    kinds: tuple[str, ...]
    operator: Operator
    info: Header

    def wants(self, kind: str) -> bool:
        return kind in self.kinds

    def announce(self, operator: Operator, info: Header) -> None:
        self.operator, self.info = operator, info

    @abstractmethod
    def send(self, kind: str, header: Header, data: np.ndarray | None = None) -> None: ...

    @abstractmethod
    def finish(self) -> None: ...
