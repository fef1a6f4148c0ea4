"""Repair one sample at a time, in compiled code.

A sample is cortex and ordinary noise, plus atoms: single channels, and patterns of the eyes. Each
atom has a lasting variance from the noise model, and a transient one. That rises at once when the
atom stands out and no cortical dipole explains the sample as well, and then fades. The posterior
mean of the atoms is subtracted. The rules are ramps and not switches, so that a small change
of the EEG makes a small change of the result.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtinv.base.compiled import compiled, part
from rtinv.signal.cleaning.patterns import Patterns

_STANDS_OUT = 16.0  # z² of one sample
_PERSISTS = 3.0  # z² on average
_MISMATCH = 0.04  # of the rest of a strong sample, which the template may put on any atom
_FOCI, _FOCUS_STANDS_OUT = 4, 16.0  # dipoles that are set aside, and their z²
_STRONG = (1.5, 2.5)  # times a sample's usual energy: where the search for them begins to count
_WORTH_IT = (8e-6, 20e-6)  # V from which a transient begins to be repaired, and fully is
_NEGLIGIBLE = 0.05
_COUPLED = 0.01  # of the strongest eye pattern's variance, for the others
_EYES_FAVOUR = 2.0  # over a rival
_BEYOND_CORTEX = (300e-6, 120e-6)  # V from which no rival counts, for an electrode and the eyes
_EYES_AT_FEW = (100e-6, 200e-6)  # the same at few electrodes, if they are slow and if they are not
_SLOW_SHARE = (0.3, 0.5)  # of an eye pattern's power: where it begins to count, and fully does
# A repair has failed if what electrodes do not share exceeds both a mean z² and an RMS in V,
_LONE, _LONE_AND_FAST, _FAST_AT_FEW = (16.0, 40e-6), (2.0, 15e-6), (1.0, 7e-6)
_TOO_LARGE = 150e-6  # or if the EEG itself has this RMS.
_MOST_ATOMS = 48

# Rows of the state, which has a column for each atom.
_VARIANCE, _SLOW, _SLOW_POWER, _POWER, _SMOOTH, _SMOOTH_AGAIN, _LEFT = range(7)
# Columns of the rates: the share of a running mean that one sample replaces.
_CHANNELS_RATE, _EYES_RATE, _SLOW_RATE, _FAST_RATE, _LEFT_RATE = range(5)
# Rows of `Atoms.table`.
_LASTING, _LIKENESS, _MARGIN, _BEYOND, _AT_ONCE = range(5)


class Atoms(NamedTuple):
    """With P the model's precision and U the atoms' patterns, the channels' coming first."""

    gram: np.ndarray  # UᵀPU, (atoms, atoms)
    eyes: np.ndarray  # (eye patterns, channels)
    table: np.ndarray  # (5, atoms)
    rivals: np.ndarray  # (patterns, electrodes), of unit length under P
    rivals_of: np.ndarray  # (atoms, k): rows of `rivals`, and then -1
    too_fast: tuple[float, float]

    @classmethod
    def of(
        cls,
        inverse: np.ndarray,
        eyes: np.ndarray,
        lasting: np.ndarray,
        patterns: Patterns,
        cautious: bool,
    ) -> list["Atoms"]:
        """For each of a stack of models.

        If `cautious`, no rival is asked: only what is too large for the cortex is removed.
        """
        count, n_electrodes = inverse.shape[1], patterns.rivals.shape[1]
        weighted = np.concatenate([inverse, inverse @ eyes], axis=2)
        gram = np.concatenate([weighted, eyes.mT @ weighted], axis=1)
        is_channel = np.arange(gram.shape[1]) < count
        products = patterns.rivals @ weighted[:, :n_electrodes]
        squared = np.vecdot(products[..., :n_electrodes], patterns.rivals)
        length = np.sqrt(squared.clip(1e-100))[..., None]
        rivals_of = _rivals_of(patterns, count, len(is_channel))
        table = np.ones((len(gram), 5, len(is_channel)))
        table[:, _LASTING] = lasting
        table[:, _MARGIN] = np.where(is_channel, 1.0, _EYES_FAVOUR)
        table[:, _BEYOND] = table[:, _AT_ONCE] = np.where(is_channel, *_BEYOND_CORTEX)
        if cautious:
            table[:, _MARGIN, :n_electrodes] = table[:, _MARGIN, count:] = 0
            table[:, _BEYOND, count:], table[:, _AT_ONCE, count:] = _EYES_AT_FEW
        if table[0, _MARGIN].any():
            closest = np.take_along_axis(products / length, rivals_of.T[None], axis=1)
            likeness = np.where(rivals_of.T < 0, 0, closest**2).max(axis=1)
            table[:, _LIKENESS] = (likeness / gram.diagonal(0, 1, 2).clip(1e-100)).clip(1e-3, 0.97)
        too_fast = _FAST_AT_FEW if cautious else _LONE_AND_FAST
        parts = zip(gram, eyes.mT.copy(), table, patterns.rivals / length, strict=True)
        return [cls(*own, rivals_of, too_fast) for own in parts]


@lru_cache(maxsize=16)
def _rivals_of(patterns: Patterns, n_channels: int, n_atoms: int) -> np.ndarray:
    n_electrodes, each = patterns.electrode_rivals.shape
    rivals_of = np.full((n_atoms, max(each, len(patterns.eye_rivals))), -1)
    rivals_of[:n_electrodes, :each] = patterns.electrode_rivals
    rivals_of[n_channels:] = patterns.eye_rivals
    return rivals_of


def rates_at(sfreq: float) -> np.ndarray:
    seconds = np.array([0.12, 0.2, 1 / (2 * np.pi * 5), 1 / (2 * np.pi * 15), 0.1])
    return np.asarray(1 - np.exp(-1 / (sfreq * seconds)))


def new_state(n_atoms: int) -> np.ndarray:
    return np.zeros((7, n_atoms))


@compiled(fastmath={"reassoc", "contract"}, error_model="numpy")
def repair(
    measured: np.ndarray,
    gram: np.ndarray,
    eyes: np.ndarray,
    table: np.ndarray,
    rivals: np.ndarray,
    rivals_of: np.ndarray,
    too_fast: tuple[float, float],
    rates: np.ndarray,
    state: np.ndarray,
    amplitudes: np.ndarray,
    cleaned: np.ndarray,
    failed: np.ndarray,
) -> None:
    """Subtract from `cleaned` the atoms that `measured`, `(samples, channels)`, holds.

    `amplitudes`, `(samples, lasting | transient, atoms)`, gets what was subtracted, and `failed`
    whether the rest cannot be EEG.
    """
    n_atoms, count = len(gram), measured.shape[1]
    most = min(_MOST_ATOMS, 3 * count // 8 + 2)
    columns, pivots, taken = np.empty((most, n_atoms)), np.empty((2, most)), np.empty(most, np.intp)
    evidence, own, slow = np.empty(n_atoms), np.empty(n_atoms), np.ones(n_atoms)
    waiting, rest = np.empty(n_atoms, np.bool_), np.empty(count)
    for t in range(len(measured)):
        energy = _correlate(measured[t], gram, evidence)
        for a in range(n_atoms):
            own[a], waiting[a], amplitudes[t, 1, a] = gram[a, a], gram[a, a] > 1e-100, 0.0
        for a in range(count, n_atoms):
            slow[a] = _slowness(evidence[a], state[:, a], rates[_SLOW_RATE])
        k, eyes_variance = 0, 0.0
        while k < most:
            atom = _strongest(evidence, own, gram, state, waiting, count, eyes_variance > 0)
            if atom < 0:
                break
            waiting[atom], is_eye = False, atom >= count
            size = _size(evidence[atom] / own[atom], state[:, atom])
            belief = _ramp(size, _WORTH_IT[0], _WORTH_IT[1])
            if belief > 0:
                belief *= _against_rivals(atom, evidence, own, table, rivals, rivals_of)
            belief = slow[atom] * max(belief, _from_half(size, table[_BEYOND, atom]))
            belief = max(belief, _from_half(size, table[_AT_ONCE, atom]))
            variance = _variance(atom, is_eye, belief, energy, evidence, own, state, rates)
            if is_eye:
                eyes_variance = max(eyes_variance, variance)
                variance = max(variance, _COUPLED * eyes_variance)
            if variance * own[atom] > _NEGLIGIBLE:
                taken[k] = atom
                _take(k, atom, variance, gram, columns, pivots, evidence, own)
                energy -= pivots[0, k] * pivots[1, k] ** 2
                k += 1
        for a in range(n_atoms):
            if waiting[a] and own[a] > 1e-6 * gram[a, a]:
                _follow(a, a >= count, evidence[a] ** 2 / own[a], own, state, rates)
        if energy > _FOCUS_STANDS_OUT:  # no dipole explains more than all
            _set_foci_aside(_ramp(energy / count, *_STRONG), rivals, gram, evidence)
        for a in range(n_atoms):
            amplitudes[t, 0, a] = table[_LASTING, a] * evidence[a]
        for i in range(k - 1, -1, -1):  # back substitution
            for later in range(i + 1, k):
                pivots[1, i] -= columns[i, taken[later]] * pivots[1, later] / pivots[0, i]
            amplitudes[t, 1, taken[i]] = pivots[1, i]
        _artifact(amplitudes[t], eyes, rest)
        for c in range(count):
            cleaned[t, c] -= rest[c]
            rest[c] = measured[t, c] - rest[c]
        failed[t] = _has_failed(rest[: rivals.shape[1]], evidence, gram, too_fast, state, rates)


@part(fastmath={"reassoc", "contract"})
def _correlate(sample: np.ndarray, gram: np.ndarray, evidence: np.ndarray) -> float:
    """Fills in UᵀPx, and returns xᵀPx. A channel's row of the Gram matrix is its row of PU."""
    for a in range(len(evidence)):
        evidence[a] = 0.0
    for c in range(len(sample)):
        for a in range(len(evidence)):
            evidence[a] += sample[c] * gram[c, a]
    return _dot(sample, evidence)


@part(error_model="numpy")
def _slowness(value: float, state: np.ndarray, rate: float) -> float:
    """From 0 to 1. The eyes move slowly, and the cortex behind them also oscillates."""
    state[_SLOW] += rate * (value - state[_SLOW])
    state[_SLOW_POWER] += rate / 2 * (state[_SLOW] ** 2 - state[_SLOW_POWER])
    state[_POWER] += rate / 2 * (value**2 + 1e-100 - state[_POWER])
    return _ramp(state[_SLOW_POWER] / state[_POWER], *_SLOW_SHARE)


@part(error_model="numpy")
def _strongest(
    evidence: np.ndarray,
    own: np.ndarray,
    gram: np.ndarray,
    state: np.ndarray,
    waiting: np.ndarray,
    n_channels: int,
    eyes_active: bool,
) -> int:
    """The waiting atom with the largest z², of those that may have a variance; or -1."""
    best, most = -1, -1.0
    for a in range(len(own)):
        square = evidence[a] ** 2
        if waiting[a] and square > most * own[a] and own[a] > 1e-6 * gram[a, a]:
            active = state[_VARIANCE, a] > 0 or (eyes_active and a >= n_channels)
            if active or square > _PERSISTS * own[a]:
                best, most = a, square / own[a]
    return best


@part(fastmath={"reassoc", "contract"}, error_model="numpy")
def _against_rivals(
    atom: int,
    evidence: np.ndarray,
    own: np.ndarray,
    table: np.ndarray,
    rivals: np.ndarray,
    rivals_of: np.ndarray,
) -> float:
    """0 if a dipole explains as much, and 1 halfway to the lead that the atom alone would have."""
    if table[_MARGIN, atom] == 0:
        return 0.0
    best = 1e-9
    for rival in rivals_of[atom]:
        if rival < 0:
            break
        best = max(best, _dot(rivals[rival], evidence) ** 2)
    lead = table[_MARGIN, atom] * evidence[atom] ** 2 / own[atom] / best
    return _ramp(lead, 1.0, (1 + 1 / table[_LIKENESS, atom]) / 2)


@part(error_model="numpy")
def _size(amplitude: float, state: np.ndarray) -> float:
    return float(max(abs(amplitude), 2 * np.sqrt(max(state[_VARIANCE], 0.0))))


@part(error_model="numpy")
def _variance(
    atom: int,
    is_eye: bool,
    belief: float,
    energy: float,
    evidence: np.ndarray,
    own: np.ndarray,
    state: np.ndarray,
    rates: np.ndarray,
) -> float:
    """The atom's transient variance for this sample, whose `energy` is not yet explained."""
    z2 = evidence[atom] ** 2 / own[atom]
    sure = max(z2 - _MISMATCH * max(energy - z2 - len(own), 0.0), 1e-9)
    _follow(atom, is_eye, belief * sure if z2 > _PERSISTS else z2, own, state, rates)
    gain = belief * (sure - _STANDS_OUT) / max(z2, 1e-9)
    return float(max(state[_VARIANCE, atom], gain / max(1 - gain, 1e-12) / own[atom]))


@part(fastmath={"reassoc", "contract"}, error_model="numpy")
def _set_foci_aside(
    weight: float, rivals: np.ndarray, gram: np.ndarray, evidence: np.ndarray
) -> None:
    """Take a strong cortical source out of the evidence, or lasting noise would get a share."""
    for _ in range(_FOCI if weight > 0 else 0):
        best, amplitude = 0, 0.0
        for rival in range(len(rivals)):
            product = _dot(rivals[rival], evidence)
            if abs(product) > abs(amplitude):
                best, amplitude = rival, product
        if amplitude**2 <= _FOCUS_STANDS_OUT:
            return
        amplitude *= weight * (1 - _FOCUS_STANDS_OUT / amplitude**2)
        for c in range(rivals.shape[1]):
            share = amplitude * rivals[best, c]
            for a in range(len(evidence)):
                evidence[a] -= share * gram[c, a]


@part(error_model="numpy")
def _follow(
    atom: int, is_eye: bool, z2: float, own: np.ndarray, state: np.ndarray, rates: np.ndarray
) -> None:
    rate = rates[_EYES_RATE if is_eye else _CHANNELS_RATE]
    state[_VARIANCE, atom] += rate * ((z2 - _PERSISTS) / own[atom] - state[_VARIANCE, atom])


@part(fastmath={"reassoc", "contract"}, error_model="numpy")
def _take(
    k: int,
    atom: int,
    variance: float,
    gram: np.ndarray,
    columns: np.ndarray,
    pivots: np.ndarray,
    evidence: np.ndarray,
    own: np.ndarray,
) -> None:
    """Add the atom's variance to the model: step `k` of a pivoted Cholesky factorisation."""
    column = columns[k]
    for a in range(len(own)):
        column[a] = gram[atom, a]
    for i in range(k):
        share = columns[i, atom] / pivots[0, i]
        for a in range(len(own)):
            column[a] -= share * columns[i, a]
    pivot = own[atom] + 1 / variance
    amplitude = evidence[atom] / pivot
    pivots[0, k], pivots[1, k] = pivot, amplitude
    for a in range(len(own)):
        evidence[a] -= column[a] * amplitude
        own[a] -= column[a] ** 2 * (1 / pivot)


@part()
def _artifact(amplitudes: np.ndarray, eyes: np.ndarray, out: np.ndarray) -> None:
    count = len(out)
    for c in range(count):
        out[c] = amplitudes[0, c] + amplitudes[1, c]
    for e in range(len(eyes)):
        amplitude = amplitudes[0, count + e] + amplitudes[1, count + e]
        for c in range(count):
            out[c] += amplitude * eyes[e, c]


@part(error_model="numpy")
def _has_failed(
    eeg: np.ndarray,
    evidence: np.ndarray,
    gram: np.ndarray,
    too_fast: tuple[float, float],
    state: np.ndarray,
    rates: np.ndarray,
) -> bool:
    """Whether the repaired electrodes have lately held what no cortex makes."""
    count, total, power, z2, lone, fast_z2, fast_lone = 1e-9, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for c in range(len(eeg)):
        if gram[c, c] > 1e-100:
            fast = unshared = evidence[c] / gram[c, c]
            for row in (_SMOOTH, _SMOOTH_AGAIN):
                state[row, c] += rates[_FAST_RATE] * (fast - state[row, c]) / 2
                fast -= state[row, c]
                state[row, c] += rates[_FAST_RATE] * fast / 2
            count, total, power = count + 1, total + eeg[c], power + eeg[c] ** 2
            lone, z2 = lone + unshared**2, z2 + unshared**2 * gram[c, c]
            fast_lone, fast_z2 = fast_lone + fast**2, fast_z2 + fast**2 * gram[c, c]
    excess = max(
        min(z2 / _LONE[0], lone / _LONE[1] ** 2),
        min(fast_z2 / too_fast[0], fast_lone / too_fast[1] ** 2),
        (power - total**2 / count) / _TOO_LARGE**2,
    )
    state[_LEFT, 0] += rates[_LEFT_RATE] * (min(excess / count, 20.0) - state[_LEFT, 0])
    return bool(state[_LEFT, 0] > 1)


@part(error_model="numpy")
def _ramp(value: float, start: float, end: float) -> float:
    return min(max((value - start) / (end - start), 0.0), 1.0)


@part(fastmath={"reassoc", "contract"})
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Over the length of the first."""
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@part(error_model="numpy")
def _from_half(value: float, end: float) -> float:
    return _ramp(value, end / 2, end)
