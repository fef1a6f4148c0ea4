"""Sudden steps in the stamps: where they are, and whether they last."""

import numpy as np

from rtinv.base.compiled import compiled
from rtinv.inputs.timing.estimator import Block
from rtinv.inputs.timing.line import Line, median

CONFIRM = (0.1, 0.5)  # s to wait after a step, for clean and for scattered stamps
LONGEST_HOLD = 1.0  # s

_LATE = 0.03  # s
_FADE = 2.0  # s in which a large step stops being usual
_YOUNG = 1.0  # s of stamps, below which the rate and the scatter are not known
_YOUNG_JITTER = 0.004  # s that uneven stamps may then have, though they have only risen


@compiled()
def find_step(
    stamps: np.ndarray,
    offset: float,
    local: np.ndarray,
    last: float,
    usual: float,
    period: float,
    skip: int,
) -> tuple[int, float, float]:
    """Copy stamps to `local`, with the offset, up to the first unusual step from `skip` on.

    Returns how many, the last one, and the jitter that is usual by then. A stamp that is no
    number is replaced by the one that was due.
    """
    for t in range(len(stamps)):
        stamp = stamps[t] + offset if np.isfinite(stamps[t]) else last + period
        jitter = abs(stamp - last - period)
        if t >= skip and jitter > 1.25 * usual + period / 2:
            return t, last, usual
        usual = max(jitter, usual * (1 - period / _FADE))
        local[t] = last = stamp
    return len(stamps), last, usual


def lasting_shift(
    before: Block, after: Block, line: Line, patience: float, final: bool
) -> float | None:
    """By how much the stamps `after` a step stay shifted.

    It is 0 if they come back, and None if it is too soon to say. Stamps can be late for many
    reasons, so it is the earliest ones that count.
    """
    period = line.period
    young = len(before.indices) * period < _YOUNG
    slope = _young_slope(after, period) if young else period
    old, new = (part.stamps - (part.indices - after.indices[0]) * slope for part in (before, after))
    scatter = np.ptp(old)
    # The more the stamps scatter, the longer they can stay late by chance.
    seconds = CONFIRM[1] if young else max(patience, np.clip(10 * scatter, *CONFIRM))
    count = max(4, round(seconds / period))
    if new[0] - old.min() > _LATE:
        count = max(count, _beyond_one_chunk(after.arrivals, period))
    is_whole = len(new) >= count
    new = new[:count][np.isfinite(new[:count])]
    noise = (
        2 * max(scatter, _fall(new), min(np.ptp(new), _YOUNG_JITTER))
        if young
        else _reach(old, line)
    )
    noise = max(noise * (2 if final and not is_whole else 1), period / 2)
    is_later = new.min() - old.min() > noise
    if not is_later and not old.min() - new.max() > noise:
        return 0.0
    if not is_whole and not final:
        return None
    shift = float(new.min() - _usual_least(old, count))
    if is_later and _is_draining(new, noise, period):
        return 0.0
    return 0.0 if 0 < shift < 1.5 * period and _is_rounded(before.stamps, period) else shift


def _beyond_one_chunk(arrivals: np.ndarray, period: float) -> int:
    """The samples that it takes to see a second chunk, since one chunk is late as a whole."""
    if arrivals[0] == np.inf:
        return 0
    return min(int((arrivals == arrivals[0]).sum()) + 1, int(LONGEST_HOLD / period / 2))


def _usual_least(residuals: np.ndarray, count: int) -> float:
    """What the least of so many in a row has been, as a rule."""
    runs = max(1, len(residuals) // count)
    return median(residuals[-runs * count :].reshape(runs, -1).min(axis=1))


def _reach(residuals: np.ndarray, line: Line) -> float:
    """How far stamps like these stray by chance. Those of one chunk count as one."""
    scatter = float(np.ptp(residuals))
    chunks = 1 + np.count_nonzero(np.abs(np.diff(residuals)) > scatter / 50)
    return max(scatter * (0.75 + 8 / chunks), min(1.25 * line.chance, 4 * scatter))


def _young_slope(after: Block, period: float) -> float:
    """The real rate may be far below the nominal one."""
    steps = np.diff(after.stamps[:64])
    steps = steps[np.isfinite(steps)]
    return max(period, float(np.median(steps))) if len(steps) > 3 else period


def _is_draining(residuals: np.ndarray, noise: float, period: float) -> bool:
    """Whether a sender is catching up."""
    half = len(residuals) // 2
    quick = min(noise, max(half / 4, 0.5) * period)
    return bool(half and residuals[:half].min() - residuals[half:].min() > quick)


def _is_rounded(stamps: np.ndarray, period: float) -> bool:
    """To whole milliseconds, at a rate where a slow clock then skips one as a lost sample would."""
    milliseconds = 1000 * (stamps - stamps[0])
    return bool(period < 0.0011 and np.allclose(milliseconds, milliseconds.round(), 0, 1e-3))


def _fall(values: np.ndarray) -> float:
    """The largest drop from any value to a later one."""
    return float((np.maximum.accumulate(values) - values).max())
