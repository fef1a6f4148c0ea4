"""When the chosen phase will come, and where in the cycle each trigger really fell."""

import cmath
import math
from collections import deque
from collections.abc import Iterator

from rtinv_feedback.fitted.design import HINDSIGHT, Design
from rtinv_feedback.fitted.gauge import Gauge
from rtinv_feedback.protocol import Trigger

_SLACK = 1.3  # hops that are looked ahead, since the forecast moves between two looks


class Triggers:
    """Looks at the forecast every `hop` seconds."""

    def __init__(self, settings: Trigger, hop: float) -> None:
        self._settings, self._hop = settings, hop
        self._aim = math.radians(settings.phase)
        self._last = -math.inf
        self._unchecked: deque[float] = deque()

    def due(self, gauge: Gauge, design: Design, newest: float) -> float | None:
        """The time of a trigger, if now is the last look that keeps its lead."""
        turn = (self._aim - cmath.phase(gauge.through(design.forecast))) % math.tau
        wait = turn / (math.tau * design.frequency)
        due = newest + self._settings.lead + wait
        pause = max(self._settings.refractory, 0.5 / design.frequency)
        if wait >= _SLACK * self._hop or due - self._last < pause:
            return None
        self._last = due
        return due

    def sent(self, due: float) -> None:
        self._unchecked.append(due)

    def errors(self, gauge: Gauge, design: Design, time: float) -> Iterator[tuple[float, float]]:
        """The due time of each trigger that is now old enough, and the degrees that it was late."""
        while self._unchecked and (past := time - HINDSIGHT - self._unchecked[0]) >= 0:
            phase = (
                cmath.phase(gauge.through(design.hindsight)) - math.tau * design.frequency * past
            )
            yield (
                self._unchecked.popleft(),
                math.degrees(math.remainder(phase - self._aim, math.tau)),
            )

    def forget(self) -> None:
        """The samples around the latest triggers are not whole."""
        self._unchecked.clear()
