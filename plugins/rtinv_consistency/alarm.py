"""Turn windows' verdicts into one alarm that does not flicker."""

from typing import NamedTuple

from rtinv_consistency.diagnosis import Verdict

_RELEASE = 0.8  # of the limit that raised it


class Condition(NamedTuple):
    cause: str
    channels: tuple[int, ...]


class Hysteresis:
    """A named electrode or a gross failure raises at once, and anything else in two windows.

    It clears after `calm` windows in a row that are well inside the limits.
    """

    def __init__(self, alpha: float, calm: int) -> None:
        self.condition: Condition | None = None
        self._gross = alpha / 10
        self._calm = calm
        self._quiet = 0
        self._before: Condition | None = None
        self._absent = 0  # windows since the standing cause was last seen

    def push(self, verdict: Verdict, threshold: float) -> bool:
        """Whether the condition has changed."""
        standing, before = self.condition, self._before
        now = Condition(verdict.cause, tuple(sorted(verdict.channels))) if verdict.cause else None
        self._before = now
        named = list(standing.channels) if standing and standing.cause == "electrode" else []
        tense = verdict.tau2 > _RELEASE * threshold or (verdict.strain[named] > _RELEASE).any()
        self._quiet = 0 if now or (tense and not verdict.excused) else self._quiet + 1
        lasting = bool(standing and now and now.cause == standing.cause)
        if named and (now is None or now.cause == "electrode"):
            lasting = bool((verdict.strain[named] > _RELEASE).any())
        self._absent = 0 if lasting else self._absent + 1
        if now is None:
            self.condition = None if self._quiet >= self._calm else standing
        elif now.cause == "electrode":
            if not set(now.channels) <= set(named) and (not lasting or not named or now == before):
                self.condition = now
        elif standing is None:
            self.condition = now if before or verdict.p_value < self._gross else None
        elif self._absent >= self._calm:
            self.condition = now
        if self.condition != standing:
            self._absent = 0
        return self.condition != standing
