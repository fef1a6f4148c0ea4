"""Read a crowd of LSL inlets in turns, since a thread for each costs more than its imaging."""

import asyncio
import threading
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rtinv.inputs.lsl.inlet import Inlet

_PERIOD = 0.01  # s


class Poller:
    def __init__(self) -> None:
        self._inlets: list[Inlet] = []

    def __call__(self, inlet: "Inlet") -> None:
        if not self._inlets:
            asyncio.get_running_loop().call_soon(self._turn)
        self._inlets.append(inlet)

    def _turn(self) -> None:
        loop = asyncio.get_running_loop()
        began, calls = loop.time(), [inlet.pull() for inlet in self._inlets]
        try:
            for call in filter(None, calls):
                call()
        finally:
            for inlet in [inlet for inlet in self._inlets if inlet.ended]:
                self._inlets.remove(inlet)
                threading.Thread(target=inlet.release, daemon=True).start()
            if self._inlets:
                loop.call_at(began + _PERIOD, self._turn)
