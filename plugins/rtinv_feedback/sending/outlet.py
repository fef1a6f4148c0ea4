"""The stage `outlet`: signed region time courses as an LSL stream."""

from typing import Any

import numpy as np

import rtinv
from rtinv_feedback import places
from rtinv_feedback.protocol import Places
from rtinv_feedback.sending.senders import open_outlet


class Outlet(rtinv.Stage):
    """One channel for each of `regions`, or for each region of the atlas."""

    class Settings(rtinv.Settings):
        regions: Places = ()
        """A place for each channel. The default is the whole atlas."""

    def __init__(self, settings: Settings, context: rtinv.Context) -> None:
        super().__init__(settings, context)
        self._labels = [*map(places.label, settings.regions)] or context.operator.regions.names
        if not self._labels:
            raise rtinv.InputError("this head model has no regions to send. Set head.regions.")
        if len(set(self._labels)) < len(self._labels):
            raise rtinv.InputError("regions names one place twice. Remove the second.")
        self._outlet: Any = None
        self._unit = ""
        self._use(context.operator)

    def observe(self, block: rtinv.Block) -> None:
        if self._outlet is not None:
            if block.operator is not self._operator:
                self._use(block.operator)
            self._outlet.push_chunk(block.modes @ self._matrix.T, block.times.tolist())

    def close(self) -> None:
        self._outlet = None

    def _use(self, operator: rtinv.Operator) -> None:
        context, self._operator = self.context, operator
        members = [places.select(operator, [place]) for place in self.settings.regions]
        rows = [places.signed_row(operator, part) for part in members]
        self._matrix = np.array(rows) if rows else operator.regions.matrix
        if context.live and operator.unit != self._unit:
            self._unit = operator.unit
            channels = [(label, operator.unit) for label in self._labels]
            about = {"method": operator.method, "band": "{:g} {:g}".format(*context.band)}
            self._outlet = open_outlet(context, "Regions", context.sfreq, channels, about)
