"""What a montage can resolve, and which electrodes serve a region best (Hughett 1995, ch. 9)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtinv.errors import InputError, suggest
from rtinv.head.model import HeadModel
from rtinv.inverse.methods.table import make_operator
from rtinv.inverse.operator import mean_square
from rtinv.inverse.problem import flat
from rtinv.inverse.statistics.detection import detectability

EVERYTHING = "all sources"
POWER = 0.8  # the chance of detection that "detectable" stands for

_SEARCH_BUDGET = 5e8  # electrodes · count³ · starts: a few seconds


class Levels(NamedTuple):
    """The model that a montage is judged under, in A·m and V."""

    background: float  # the root of the summed mean squares of all sources' moments
    noise: float  # RMS at each electrode
    moment: float  # of the unexpected source
    alpha: float

    def variance(self, head: HeadModel) -> float:
        """Of each source component. The scalp's level is then the same on any grid."""
        return self.background**2 / head.leadfield[0].size


class Row(NamedTuple):
    """One region. The errors are shares of the true RMS, so 1 means that nothing is learnt."""

    region: str
    sources: int
    eta: float  # A·m, the root of the summed squared errors
    error: float
    net_error: float  # of the sum of the region's moments
    shift: float
    spread: float
    detectable: float
    probability: float


@dataclass(frozen=True, eq=False)
class Assessment:
    """A montage under OCLIM: maps `(sources,)` in SI units, and their summary by region."""

    standard_error: np.ndarray
    error: np.ndarray  # as a share of the source's own RMS
    shift: np.ndarray  # from a source to the centre of its image's power
    spread: np.ndarray  # the RMS distance of that power from the source
    detectable: np.ndarray
    probability: np.ndarray
    scalp: float  # the background's RMS at the electrodes, against their average
    rows: list[Row]


class Selection(NamedTuple):
    """Electrodes, and how many of the target's independent patterns they and all resolve."""

    channels: list[str]
    patterns: float
    patterns_of_all: float


def assess(head: HeadModel, levels: Levels) -> Assessment:
    variance = levels.variance(head)
    prior = np.full(head.n_sources, variance)
    operator = make_operator(head, "oclim", source_cov=prior, noise_cov=levels.noise**2)
    assert operator.statistics is not None
    leadfield = head.leadfield.reshape(len(head.channels), -1)
    whitener = np.sqrt(variance) * operator.statistics.whitener
    # The resolution matrix is seen @ seenᵀ, and the errors' covariance is variance · (I - that).
    seen = (leadfield.T @ whitener.T).reshape(head.n_sources, -1, len(whitener))
    shift, spread = _point_spread(seen, head.positions)
    test = detectability(operator)
    detectable = test.smallest_moment(levels.alpha, POWER)
    probability = test.probability(levels.moment, levels.alpha)
    standard_error, components = operator.standard_error, seen.shape[1]
    error = standard_error / np.sqrt(variance * components)
    rows = []
    for name, members in _groups(head):
        net = np.square(seen[members].sum(axis=0)).sum() / (len(members) * components)
        rows.append(
            Row(
                name,
                len(members),
                float(np.linalg.norm(standard_error[members])),
                float(np.sqrt(np.mean(error[members] ** 2))),
                float(np.sqrt(max(1 - net, 0))),
                float(np.median(shift[members])),
                float(np.median(spread[members])),
                float(np.median(detectable[members])),
                float(probability[members].mean()),
            )
        )
    scalp = float(np.sqrt(variance * leadfield.var(axis=0).sum()))
    return Assessment(standard_error, error, shift, spread, detectable, probability, scalp, rows)


def _groups(head: HeadModel) -> list[tuple[str, np.ndarray]]:
    regions = [
        (name, np.flatnonzero(head.region_index == place))
        for place, name in enumerate(head.region_names)
    ]
    return [*(pair for pair in regions if len(pair[1])), (EVERYTHING, np.arange(head.n_sources))]


def _point_spread(seen: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Moments of each source's image, as quadratic forms, so that no image is ever formed."""
    places = positions - positions.min(axis=0)  # so that every weight below is positive

    def total(weights: np.ndarray) -> np.ndarray:
        return mean_square(seen, flat(seen * weights[:, None, None]).T @ flat(seen))

    mass = total(np.ones(len(seen)))
    silent = mass == 0
    mass[silent] = 1
    centre = np.stack([total(axis) for axis in places.T], axis=1) / mass[:, None]
    width = total(np.vecdot(places, places)) / mass - np.vecdot(centre, centre)
    shift = np.where(silent, np.inf, np.linalg.norm(centre - places, axis=1))
    return shift, np.sqrt(shift**2 + np.maximum(width, 0))


def target_sources(head: HeadModel, names: Sequence[str]) -> np.ndarray:
    """The sources of these regions. A name without "-lh" or "-rh" means both sides."""
    if not names:
        return np.arange(head.n_sources)
    if head.region_index is None:
        raise InputError(
            "This head model has no regions. Leave out --target, or name them with "
            "--set head.regions=FILE."
        )
    places: list[int] = []
    for name in names:
        key = name.strip().casefold()
        for forms in ([key], [f"{key}-lh", f"{key}-rh"]):
            if found := [p for p, n in enumerate(head.region_names) if n.casefold() in forms]:
                break
        else:
            raise InputError(f'There is no region "{name}". {suggest(key, head.region_names)}')
        if not np.isin(head.region_index, found).any():
            raise InputError(f'The region "{name}" holds no source. Use more --sources.')
        places += found
    return np.flatnonzero(np.isin(head.region_index, places))


def best_electrodes(head: HeadModel, levels: Levels, target: np.ndarray, count: int) -> Selection:
    """The electrodes that leave the least η² in the target, against their own average.

    The search is greedy with exchanges, from many starts. No single exchange improves the result.
    """
    size = len(head.channels)
    if not 2 <= count <= size:
        raise InputError(
            f"--best must be from 2 to the montage's {size} electrodes, not {count}. "
            "One electrode alone measures no voltage."
        )
    scale = np.sqrt(levels.variance(head)) / levels.noise
    fields = scale * (head.leadfield - head.leadfield.mean(axis=0))
    whole, part = fields.reshape(size, -1), fields[:, target].reshape(size, -1)
    search = _Search(whole @ whole.T + np.eye(size), part @ part.T)
    starts = int(np.clip(_SEARCH_BUDGET / (size * count**3), 1, size))
    promise = [search.extend([first])[0] for first in range(size)]
    firsts = np.argsort(promise, kind="stable")[::-1][:starts]
    patterns, chosen = max(search.climb(int(first), count) for first in firsts)
    everything = search.extend(list(range(size - 1)))[0]
    return Selection([head.channels[row] for row in sorted(chosen)], patterns, everything)


class _Search:
    """Maximises `tr(B⁻¹ G)` over subsets, which is the fall in η² over one component's variance.

    B is the data's covariance and G the target's part of it. Differences from one electrode span
    the same space as the average reference, and unlike it they stay put as the set grows.
    """

    def __init__(self, data: np.ndarray, target: np.ndarray) -> None:
        self._both = np.stack([data, target])
        self._diagonals = np.stack([np.diag(data), np.diag(target)])

    def extend(self, chosen: list[int]) -> tuple[float, int]:
        """The best value with one more electrode, and that electrode."""
        reference, others = chosen[0], chosen[1:]
        base = self._both[:, reference]
        rows = self._both[:, others] - base[:, None]
        data, target = rows - rows[:, :, reference, None]
        own_data, own_target = self._diagonals - 2 * base + base[:, reference, None]
        inverse = np.linalg.inv(data[:, others])
        predictor = inverse @ data
        # The variance of what the chosen cannot predict of each electrode, and the target's part.
        new_data = own_data - (predictor * data).sum(axis=0)
        new_target = own_target + (predictor * (target[:, others] @ predictor - 2 * target)).sum(0)
        new_data[chosen], new_target[chosen] = 1, -np.inf
        gains = new_target / new_data
        return float((inverse * target[:, others]).sum() + gains.max()), int(gains.argmax())

    def climb(self, first: int, count: int) -> tuple[float, list[int]]:
        chosen, value = [first], 0.0
        while len(chosen) < count:
            value, added = self.extend(chosen)
            chosen.append(added)
        unchanged = 0
        while unchanged < count:
            oldest, *kept = chosen
            better, added = self.extend(kept)
            if added != oldest and better > value + 1e-10 * abs(value):
                chosen, value, unchanged = [*kept, added], better, 0
            else:
                chosen, unchanged = [*kept, oldest], unchanged + 1
        return value, chosen
