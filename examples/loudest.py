"""A whole plugin: rtinv run --plugin examples/loudest.py:Loudest"""

import numpy as np

import rtinv


class Loudest(rtinv.Stage):
    """Publishes the strongest region of each window, with the last marker before it."""

    class Settings(rtinv.Settings):
        seconds: float = 0.5

    def __init__(self, settings: Settings, context: rtinv.Context) -> None:
        super().__init__(settings, context)
        self.window = settings.seconds
        self.label = ""

    def marker(self, marker: rtinv.Marker) -> None:
        self.label = marker.label

    def observe(self, block: rtinv.Block) -> None:
        power = np.mean(block.regions**2, axis=0)
        header = {
            "time": block.times[0],
            "region": block.operator.regions.names[power.argmax()],
            "marker": self.label,
            "trusted": block.trusted,
        }
        self.context.publish("loudest", header, power)
