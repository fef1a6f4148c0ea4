"""Turn the stamps that devices really send into a steady time axis, and find real losses.

Stamps are compared with a line through the recent ones. Jitter, bursts and a sender's hiccup
leave that line and come back; lost samples move it for good. So samples after a suspicious
step are held until one of the two shows, which takes `CONFIRM` seconds for a real loss.

Live, the arrivals have a say too. A stamp that would lie in the future, or that falls below the
line while samples keep coming, means that the clock has jumped. A jump that the stamps take back
is taken back.
"""

import numba
import numpy as np

from rtinv.inputs.lateness import Lateness, seconds_per_step
from rtinv.inputs.stream import Chunk

CONFIRM = (0.1, 0.5)  # s, for clean and for scattered stamps
MAX_HOLD = 5.0  # s, while a backlog is still draining
FOREIGN_CLOCK = 5.0  # s between a first stamp and its arrival
FORWARD_JUMP = 1.0  # s by which stamps leap while samples keep arriving
LONGEST_LOSS = 3600.0  # s; in a file, a longer step is taken for a change of clock
RATE_TOLERANCE = 0.02

_HISTORY = 2.0  # s of stamps that judge a step
_MEMORY = 30.0  # s of stamps that give the rate
_LATE = 0.1  # s; a step this long that loses nothing is a sender's hiccup
_SLEW = 2.0  # s in which the axis makes up an error
_SETTLED_SLEW = 0.03  # of a period, so that a sender's hiccup hardly bends the axis

_FIT = np.dtype(
    [
        (name, float)
        for name in (
            *("nominal", "period", "index", "stamp", "time", "usual_step", "hiccup"),
            *("weight", "mean_index", "mean_stamp", "spread", "covariance"),
        )
    ]
    + [("count", np.int64)]
)

Arrivals = np.ndarray | float | None  # for each sample, for all of them, or unknown


class Timeline:
    """The time axis of one connection or file.

    Attributes
    ----------
    offset : float
        Added to the stamps to bring them onto the local clock.
    jumps : int
        How often the sender's clock has jumped.
    """

    def __init__(self, sfreq: float) -> None:
        self.offset = 0.0
        self.jumps = 0
        self._fits = np.zeros(1, _FIT)
        self._fit = self._fits[0]
        self._fit["nominal"] = self._fit["period"] = self._fit["usual_step"] = 1 / sfreq
        self._history = np.zeros((max(16, int(_HISTORY * sfreq)), 2))  # index and stamp
        self._held: tuple[np.ndarray, np.ndarray] | None = None
        self._gap = 0
        self._arrival: float | None = None
        self._silence = np.inf  # between arrivals, before the held samples
        self._lateness = Lateness()
        self._newest = np.nan  # the arrival of the samples that are being pushed
        self._unit = 1.0  # of the stamps, in seconds
        self._usual_count = 0  # samples that come together
        self._last_jump, self._jumped_at = 0.0, 0

    @property
    def rate(self) -> float | None:
        """Samples a second by the stamps, once there are enough to tell."""
        fit = self._fit
        if fit["count"] * fit["nominal"] < 2 or fit["covariance"] <= 0:
            return None
        return float(fit["spread"] / fit["covariance"])

    @property
    def drift(self) -> float | None:
        """Seconds a second by which the stamps fall behind their arrivals."""
        return self._lateness.drift

    def push(self, data: np.ndarray, stamps: np.ndarray, arrivals: Arrivals = None) -> list[Chunk]:
        """The chunks that are settled now. A live stream gives the times of arrival."""
        if not len(stamps):
            return []
        if arrivals is not None and self._arrival is None:
            self._begin(stamps, arrivals)
        if arrivals is not None:
            self._newest = arrivals if isinstance(arrivals, float) else float(arrivals[-1])
        if self._unit != 1:
            stamps = stamps * self._unit
        was_holding, fresh = self._held is not None, len(stamps)
        if self._held is not None:
            data, stamps = np.concatenate([self._held[0], data]), np.append(self._held[1], stamps)
        chunks = self._settle(data, stamps, arrivals, fresh, was_holding, final=False)
        if arrivals is not None:
            self._arrival = self._newest
            if self._held is None:
                self._lateness.add(float(self._fit["stamp"]), self._newest)
                self._usual_count = fresh
        return chunks

    def flush(self) -> list[Chunk]:
        """Settle held samples on what is known, because no more are coming."""
        return [] if self._held is None else self._settle(*self._held, None, 0, True, final=True)

    def skip(self, count: int) -> list[Chunk]:
        """Step over samples that are known to be lost."""
        chunks = self.flush()
        self._lose(count)
        return chunks

    def _begin(self, stamps: np.ndarray, arrivals: np.ndarray | float) -> None:
        """Settle a live stream's unit and clock, on its first samples."""
        self._unit = seconds_per_step(stamps, 1 / self._fit["nominal"])
        lateness = float(np.nanmin(arrivals - stamps * self._unit))
        self.offset = lateness if abs(lateness) > FOREIGN_CLOCK else 0.0

    def _settle(
        self,
        data: np.ndarray,
        stamps: np.ndarray,
        arrivals: Arrivals,
        fresh: int,
        suspect: bool,
        final: bool,
    ) -> list[Chunk]:
        """The last `fresh` samples have just come. With `suspect`, a step precedes the first."""
        self._held = None
        chunks = []
        while True:
            if suspect and not self._judge(stamps, final):
                self._held = data, stamps
                break
            times = np.array(stamps, float)
            count = _advance(times, self.offset, suspect, self._fits, self._history)
            if count:
                chunks.append(Chunk(data, times, self._gap, stamps).rows(0, count))
                self._gap = 0
            if count == len(stamps):
                break
            data, stamps, suspect = data[count:], stamps[count:], True
            if arrivals is not None:
                self._silence = self._silence_before(np.broadcast_to(arrivals, fresh), len(stamps))
        return chunks

    def _silence_before(self, arrivals: np.ndarray, remaining: int) -> float:
        """How long nothing came before the last `remaining` samples."""
        first = len(arrivals) - remaining
        if first < 0 or self._arrival is None:
            return np.inf
        return float(arrivals[first] - (arrivals[first - 1] if first else self._arrival))

    def _judge(self, stamps: np.ndarray, final: bool) -> bool:
        """Account for the step before `stamps[0]`, or return False if it is too soon to say."""
        fit = self._fit
        period = fit["period"]
        leap = stamps[0] + self.offset - fit["stamp"] - period
        index, stamp = np.roll(self._history, -fit["count"], axis=0)[-fit["count"] :].T
        index, stamp = index - fit["index"], stamp - fit["stamp"]
        young = len(index) * period < 1
        slope = np.polyfit(index, stamp, 1)[0] if len(index) * period > 0.5 else period
        after = stamps[: round(MAX_HOLD / period)] + self.offset - fit["stamp"]
        if young and len(after) > 4:  # the real rate may be far below the nominal one
            slope = max(slope, np.nanmedian(np.diff(after[:64])))
        before, residual = stamp - index * slope, after - np.arange(len(after)) * slope
        if leap < 0:
            if residual[0] < before.min() - max(np.ptp(before), _LATE / 2):  # else they only return
                self._jump(residual[0] - np.median(before))
            return True
        if self._is_a_jump(leap):
            self._jump(leap)
            return True
        # The more the stamps scatter, the longer they can stay late by chance.
        patience = CONFIRM[1] if young else np.clip(10 * np.ptp(before), *CONFIRM)
        confirm = max(4, round(patience / period))
        if leap > _LATE and self._usual_count * period < MAX_HOLD / 4:
            confirm = max(confirm, 2 * self._usual_count)  # a chunk's stamps are late together
        noise = 0.75 * np.ptp(before)
        if young:  # too little history, so use the falls since: losses only make stamps rise
            noise = 2 * max(np.ptp(before), _fall(residual[:confirm]))
        noise = max(noise * (2 if final and len(after) < confirm else 1), period / 2)
        # Look no further than needed, so that a later fault does not blur this one.
        for end in range(confirm, len(after) + confirm, confirm):
            seen = residual[:end]
            drift = abs(slope - period) * max(0, len(seen) - confirm)  # over a long hold
            if not np.nanmin(seen) - before.min() > noise + drift:
                return True
            half, recent = len(seen) // 2, seen[-confirm - confirm // 2 :]
            quick = min(noise, max(half / 4, 0.5) * period)
            draining = not half or np.nanmin(seen[:half]) - np.nanmin(seen[half:]) > quick
            if end <= len(after) and not draining and not _fall(recent) > 2 * noise:
                break
        else:
            if not final and len(stamps) <= len(after) and len(after) < round(MAX_HOLD / period):
                return False
        lead = np.nanmin(after[: len(seen)] - np.arange(len(seen)) * period)
        lost = max(0, round((lead - (stamp - index * period)[-confirm:].min()) / period))
        early = self._lateness.usual - (self._newest - stamps[-1] - self.offset)
        if _LATE / 2 < lost * period / 2 < early < np.inf:  # a loss would have delayed the arrivals
            self._jump(lost * period)
        elif lost > 1 or not _is_rounded(stamp, period):
            self._lose(lost)
        return True

    def _is_a_jump(self, leap: float) -> bool:
        """Whether a step forwards is the clock's, so that nothing is lost."""
        if self._arrival is None:
            return leap > LONGEST_LOSS or self._takes_back(leap)
        return self._takes_back(leap) or (leap > FORWARD_JUMP and self._silence < leap / 2)

    def _takes_back(self, leap: float) -> bool:
        recent = (self._fit["count"] - self._jumped_at) * self._fit["nominal"] < MAX_HOLD
        return bool(recent and abs(leap + self._last_jump) < 0.05 * abs(self._last_jump))

    def _jump(self, leap: float) -> None:
        self.offset -= leap
        if self._takes_back(leap):
            self.jumps, self._last_jump = self.jumps - 1, 0.0
        else:
            self.jumps, self._last_jump = self.jumps + 1, leap
        self._jumped_at = int(self._fit["count"])

    def _lose(self, count: int) -> None:
        self._gap += count
        if self._fit["count"]:
            self._fit["index"] += count
            self._fit["time"] += count * self._fit["period"]
            self._fit["stamp"] += count * self._fit["period"]


def _is_rounded(stamps: np.ndarray, period: float) -> bool:
    """To whole milliseconds, at a rate where a slow clock then skips one as a lost sample would."""
    milliseconds = 1000 * stamps
    return bool(period < 0.0011 and np.allclose(milliseconds, milliseconds.round(), 0, 1e-3))


def _fall(values: np.ndarray) -> float:
    """The largest drop from any value to a later one."""
    return float(np.nanmax(np.fmax.accumulate(values) - values))


def rate_warning(rate: float | None, sfreq: float) -> str | None:
    if rate is None or abs(rate / sfreq - 1) <= RATE_TOLERANCE:
        return None
    return (
        f"The real rate is about {rate:.1f} Hz, not the nominal {sfreq:g} Hz, so the filters' "
        "frequencies may be off by as much. Check the device's link and settings."
    )


@numba.njit(cache=True)
def _advance(
    stamps: np.ndarray, offset: float, trust_first: bool, fits: np.ndarray, history: np.ndarray
) -> int:
    """Overwrite stamps with steady times, up to the first suspicious step. Returns how many."""
    fit = fits[0]
    keep = 1 - fit.nominal / _MEMORY
    prior = (1 / fit.nominal) ** 3 / 12  # the nominal rate weighs as much as a second of stamps
    for t in range(len(stamps)):
        stamp = stamps[t] + offset
        if not np.isfinite(stamp):
            stamp = fit.stamp + fit.period
        if fit.count:
            step = stamp - fit.stamp
            odd = step > 1.25 * fit.usual_step + 0.25 * fit.period or step < -_LATE
            if odd and (t or not trust_first):
                return t
            if odd and step > _LATE and fit.usual_step < step / 2:
                fit.hiccup = _HISTORY  # a sender's late stamps say nothing of its rate
            faded = fit.usual_step - (fit.usual_step - fit.period) * fit.nominal / _HISTORY
            fit.usual_step = max(step, faded)
        # An exponentially weighted regression of stamp on index, kept centred.
        fit.weight = keep * fit.weight + 1
        distance = fit.index - fit.mean_index
        fit.mean_index += distance / fit.weight
        fitted, last = stamp, history[(fit.count - 1) % len(history)]
        if fit.hiccup > 0:
            due = last[1] + (fit.index - last[0]) * fit.period
            fit.hiccup = fit.hiccup - fit.nominal if stamp - due > _LATE / 4 else 0.0
            fitted = due if fit.hiccup > 0 else stamp
        fit.mean_stamp += (fitted - fit.mean_stamp) / fit.weight
        fit.spread = keep * fit.spread + distance * (fit.index - fit.mean_index)
        fit.covariance = keep * fit.covariance + distance * (fitted - fit.mean_stamp)
        period = (fit.covariance + prior * fit.nominal) / (fit.spread + prior)
        fit.period = min(max(period, fit.nominal / 8), fit.nominal * 8)
        if fit.count:
            fit.time += fit.period
            error = fit.mean_stamp + (fit.index - fit.mean_index) * fit.period - fit.time
            settled = fit.count * fit.nominal > 2 * _HISTORY and abs(error) < 0.25
            most = _SETTLED_SLEW if settled else 0.5
            fit.time += fit.period * min(max(error / _SLEW, -most), most)
        else:
            fit.time = stamp
        history[fit.count % len(history), 0] = fit.index
        history[fit.count % len(history), 1] = fitted
        stamps[t], fit.stamp = fit.time, stamp
        fit.index += 1
        fit.count += 1
    return len(stamps)
