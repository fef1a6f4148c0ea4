"""Pool events into one conductivity, with forgetting."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

import rtinv
from rtinv_conductivity.evidence import Evidence

_LEVEL = 0.95  # each end of a 90% interval
_LEAST_SHARE = 0.5  # of the events: fewer dipolar ones may be so by chance
_NOISE_LIMIT = 0.35  # half of the interval in log σ, from noise alone
_LIMIT = 0.7  # the same with the misfit, a factor of 2, unless the anatomy leaves more open
_KEPT = 2000  # events


@dataclass(frozen=True)
class Estimate:
    """Attributes
    ----------
    identifiable : bool
    sigma : float or None
        S/m.
    interval, noise_interval : (low, high) or None
        90% intervals, with the head model's error and without it.
    n_events, n_rejected : int
        All that were pooled, and that were not.
    reason : str
    """

    identifiable: bool
    sigma: float | None
    interval: tuple[float, float] | None
    noise_interval: tuple[float, float] | None
    n_events: int
    n_rejected: int
    reason: str


class Tracker:
    """Adds up the events' log likelihoods. They must be independent.

    Parameters
    ----------
    half_life : float
        Events after which one counts half, or inf.
    geometry_error : float
        The deviation of log σ that errors of the head model cause without showing as misfit.
        The default is the events' own: 1.4 on the template, and 0.15 with a person's lead fields.
    min_events : int
    """

    def __init__(
        self, half_life: float = 30.0, geometry_error: float | None = None, min_events: int = 3
    ) -> None:
        if not (half_life >= 1 and 0 <= (geometry_error or 0) < np.inf and min_events >= 2):
            raise rtinv.InputError(
                "half_life must be at least 1, geometry_error at least 0 and min_events at least 2."
            )
        self._decay = 0.5 ** (1 / half_life)
        self._geometry, self._min_events = geometry_error, min_events
        self._events: deque[tuple[int, Evidence]] = deque(maxlen=_KEPT)
        self._pooled = self._rejected = 0
        self._judged = 0.0  # with forgetting
        self._objection = ""

    def add(self, evidence: Evidence) -> Estimate:
        """Take the result of `Scanner.fit`."""
        if self._events and not np.array_equal(evidence.sigmas, self._events[0][1].sigmas):
            raise rtinv.InputError("These events are from different heads. Use a tracker for each.")
        self._judged = self._judged * self._decay + 1
        if evidence.objection:
            self._rejected += 1
            self._objection = evidence.objection
        else:
            self._pooled += 1
            self._events.append((self._pooled + self._rejected, evidence))
        while self._events and self._weight(self._events[0][0]) < 1e-3:
            self._events.popleft()
        return self.estimate

    @property
    def estimate(self) -> Estimate:
        if not self._judged:
            return self._refusal("no response stands out from the noise")
        weights = np.array([self._weight(number) for number, _ in self._events])
        if weights.sum() < _LEAST_SHARE * min(self._judged, _KEPT):
            return self._refusal(f"most events are not one dipole; in the last, {self._objection}")
        if len(weights) < self._min_events:
            return self._refusal(f"{len(weights)} dipolar events of the {self._min_events} needed")
        events = [evidence for _, evidence in self._events]
        logs, costs = np.log(events[0].sigmas), np.array([event.cost for event in events])
        best = int((weights @ costs).argmin())
        scores = weights * [event.score[best] for event in events]
        information = weights * [event.information[best] for event in events]
        shares = information / information.sum()
        count = max(1 / np.sum(shares**2), 2)
        # The larger of the variance that the events claim, and that which their scatter shows.
        scatter = np.sum((scores - shares * scores.sum()) ** 2) * count / (count - 1)
        deviation = np.sqrt(max(weights @ information, scatter)) / information.sum()
        noise = stdtrit(count - 1, _LEVEL) * deviation
        misfit = ndtri(_LEVEL) * (shares @ [event.misfit_error for event in events])
        geometry = events[-1].geometry_error if self._geometry is None else self._geometry
        if noise > max(_NOISE_LIMIT, geometry / 2):
            return self._refusal("the events are too noisy or disagree, so more are needed")
        if np.hypot(noise, misfit) > max(_LIMIT, ndtri(_LEVEL) * geometry):
            return self._refusal("the head model fits too poorly; check the electrode positions")
        sigma = float(events[0].sigmas[best])
        noise = np.hypot(noise, logs[1] - logs[0])
        total = np.linalg.norm([noise, misfit, ndtri(_LEVEL) * geometry])
        wide, narrow = ((sigma / float(f), sigma * float(f)) for f in np.exp([total, noise]))
        reason = f"{self._pooled} dipolar events agree"
        if best in (0, len(logs) - 1):
            reason += ", at the end of the model's range"
        if ndtri(_LEVEL) * geometry > _LIMIT:
            reason += ", but without the person's own head that says little of their skull"
        return Estimate(True, sigma, wide, narrow, self._pooled, self._rejected, reason)

    def _weight(self, number: int) -> float:
        return float(self._decay ** (self._pooled + self._rejected - number))

    def _refusal(self, reason: str) -> Estimate:
        return Estimate(False, None, None, None, self._pooled, self._rejected, reason)
