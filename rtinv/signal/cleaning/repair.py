"""Repair one sample at a time, in compiled code.

A sample is cortex and ordinary noise, plus atoms: single channels, and patterns of the eyes. Each
atom has a lasting variance from the noise model, and a transient one. That rises at once when the
atom stands out and no cortical dipole explains the sample as well, and then fades. The posterior
mean of the atoms is subtracted. The rules are ramps and not switches, so that a small change
of the EEG makes a small change of the result.
"""

import numpy as np

from rtinv.base.compiled import compiled, leaf
from rtinv.signal.cleaning.atoms import AT_ONCE, BEYOND, LASTING, LIKENESS, MARGIN

_STANDS_OUT = 16.0  # z² of one sample
_PERSISTS = 3.0  # z² on average
_MISMATCH = 0.04  # of the rest of a strong sample, which the template may put on any atom
_FOCI, _FOCUS_STANDS_OUT = 4, 16.0  # dipoles that are set aside, and their z²
_STRONG = (1.5, 2.5)  # times a sample's usual energy: where the search for them begins to count
_WORTH_IT = (8e-6, 20e-6)  # V from which a transient begins to be repaired, and fully is
_NEGLIGIBLE = 0.05
_COUPLED = 0.01  # of the strongest eye pattern's variance, for the others
_SLOW_SHARE = (0.3, 0.5)  # of an eye pattern's power: where it begins to count, and fully does
# A repair has failed if what electrodes do not share exceeds both a mean z² and an RMS in V,
_LONE = (16.0, 40e-6)  # or the atoms' `too_fast` at high frequencies,
_TOO_LARGE = 150e-6  # or if the EEG itself has this RMS.
_MOST_ATOMS = 48
_SEARCHES = 250  # a second for those dipoles, which move slowly

# Rows of the state, which has a column for each atom. `_LEFT` has only how much is left unrepaired
# and how near the next search is, and the rows from `_FOUND` on have only a dipole each.
_VARIANCE, _SLOW, _SLOW_POWER, _POWER, _SMOOTH, _SMOOTH_AGAIN, _LEFT, _FOUND = range(8)
# Columns of the rates: the share of a running mean that one sample replaces.
_CHANNELS_RATE, _EYES_RATE, _SLOW_RATE, _FAST_RATE, _LEFT_RATE, _SEARCH_RATE = range(6)


def rates_at(sfreq: float) -> np.ndarray:
    seconds = np.array([0.12, 0.2, 1 / (2 * np.pi * 5), 1 / (2 * np.pi * 15), 0.1])
    return np.append(1 - np.exp(-1 / (sfreq * seconds)), 1.001 / max(1, sfreq // _SEARCHES))


def new_state(n_atoms: int) -> np.ndarray:
    return np.zeros((_FOUND + _FOCI, n_atoms))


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
    candidates, brief = np.empty(n_atoms, np.intp), np.empty(rivals.shape[1], np.float32)
    foci = state[_FOUND:, 0]
    diagonal, speeds = np.empty(n_atoms), np.empty(n_atoms)
    for a in range(n_atoms):
        diagonal[a], speeds[a] = gram[a, a], rates[_CHANNELS_RATE if a < count else _EYES_RATE]
    for t in range(len(measured)):
        energy = _correlate(measured[t], gram, evidence)
        for a in range(n_atoms):
            own[a], waiting[a], amplitudes[t, 1, a] = diagonal[a], diagonal[a] > 1e-100, 0.0
        for a in range(count, n_atoms):
            slow[a] = _slowness(evidence[a], state[:, a], rates[_SLOW_RATE])
        k, eyes_variance, found, is_stale = 0, 0.0, 0, True
        while k < most:
            if is_stale:
                first_active = count if eyes_variance > 0 else n_atoms
                found = _gather(evidence, own, diagonal, state, waiting, first_active, candidates)
            if not found:
                break
            atom, found = _strongest(candidates, found, evidence, own), found - 1
            waiting[atom], is_eye = False, atom >= count
            size = _size(evidence[atom] / own[atom], state[:, atom])
            belief = _ramp(size, _WORTH_IT[0], _WORTH_IT[1])
            if belief > 0:
                belief *= _against_rivals(atom, evidence, brief, own, table, rivals, rivals_of)
            belief = slow[atom] * max(belief, _from_half(size, table[BEYOND, atom]))
            belief = max(belief, _from_half(size, table[AT_ONCE, atom]))
            variance = _variance(atom, speeds[atom], belief, energy, evidence, own, state)
            if is_eye:
                eyes_variance = max(eyes_variance, variance)
                variance = max(variance, _COUPLED * eyes_variance)
            is_taken = variance * own[atom] > _NEGLIGIBLE
            is_stale = is_taken or is_eye
            if is_taken:
                taken[k] = atom
                _take(k, atom, variance, gram, columns, pivots, evidence, own)
                energy -= pivots[0, k] * pivots[1, k] ** 2
                k += 1
        _follow_the_rest(evidence, own, diagonal, waiting, speeds, state[_VARIANCE])
        if energy > _FOCUS_STANDS_OUT:  # no dipole explains more than all
            _set_foci_aside(_ramp(energy / count, *_STRONG), rivals, gram, evidence, brief, foci)
        state[_LEFT, 1] += rates[_SEARCH_RATE]
        if state[_LEFT, 1] >= 1:
            state[_LEFT, 1] = 0
            for place in range(_FOCI):
                foci[place] = 0
        for a in range(n_atoms):
            amplitudes[t, 0, a] = table[LASTING, a] * evidence[a]
        for i in range(k - 1, -1, -1):  # back substitution
            for later in range(i + 1, k):
                pivots[1, i] -= columns[i, taken[later]] * pivots[1, later] / pivots[0, i]
            amplitudes[t, 1, taken[i]] = pivots[1, i]
        _artifact(amplitudes[t], eyes, rest)
        for c in range(count):
            cleaned[t, c] -= rest[c]
            rest[c] = measured[t, c] - rest[c]
        failed[t] = _has_failed(rest[: rivals.shape[1]], evidence, diagonal, too_fast, state, rates)


@leaf(fastmath={"reassoc", "contract"})
def _correlate(sample: np.ndarray, gram: np.ndarray, evidence: np.ndarray) -> float:
    """Fills in UᵀPx, and returns xᵀPx. An atom's row of the Gram matrix begins with its PU."""
    for a in range(len(evidence)):
        evidence[a] = _dot(sample, gram[a])
    return _dot(sample, evidence)


@leaf(error_model="numpy")
def _slowness(value: float, state: np.ndarray, rate: float) -> float:
    """From 0 to 1. The eyes move slowly, and the cortex behind them also oscillates."""
    state[_SLOW] += rate * (value - state[_SLOW])
    state[_SLOW_POWER] += rate / 2 * (state[_SLOW] ** 2 - state[_SLOW_POWER])
    state[_POWER] += rate / 2 * (value**2 + 1e-100 - state[_POWER])
    return _ramp(state[_SLOW_POWER] / state[_POWER], *_SLOW_SHARE)


@leaf(error_model="numpy")
def _gather(
    evidence: np.ndarray,
    own: np.ndarray,
    diagonal: np.ndarray,
    state: np.ndarray,
    waiting: np.ndarray,
    first_active: int,
    candidates: np.ndarray,
) -> int:
    """List the waiting atoms that may have a variance, as all from `first_active` on may."""
    found = 0
    for a in range(len(own)):
        active = (state[_VARIANCE, a] > 0) | (a >= first_active)
        candidates[found] = a  # a branch here would be mispredicted
        found += (
            waiting[a]
            & (own[a] > 1e-6 * diagonal[a])
            & (active | (evidence[a] ** 2 > _PERSISTS * own[a]))
        )
    return found


@leaf(error_model="numpy")
def _strongest(candidates: np.ndarray, found: int, evidence: np.ndarray, own: np.ndarray) -> int:
    """Take out the one with the largest z²."""
    best, most = 0, -1.0
    for k in range(found):
        z2 = evidence[candidates[k]] ** 2 / own[candidates[k]]
        if z2 > most:
            best, most = k, z2
    atom, candidates[best] = candidates[best], candidates[found - 1]
    return int(atom)


@leaf(fastmath={"reassoc", "contract"}, error_model="numpy")
def _against_rivals(
    atom: int,
    evidence: np.ndarray,
    brief: np.ndarray,
    own: np.ndarray,
    table: np.ndarray,
    rivals: np.ndarray,
    rivals_of: np.ndarray,
) -> float:
    """0 if a dipole explains as much, and 1 halfway to the lead that the atom alone would have."""
    if table[MARGIN, atom] == 0:
        return 0.0
    best = 1e-9
    _shorten(evidence, brief)
    for rival in rivals_of[atom]:
        if rival < 0:
            break
        best = max(best, float(_brief_dot(rivals[rival], brief)) ** 2)
    lead = table[MARGIN, atom] * evidence[atom] ** 2 / own[atom] / best
    return _ramp(lead, 1.0, (1 + 1 / table[LIKENESS, atom]) / 2)


@leaf(error_model="numpy")
def _size(amplitude: float, state: np.ndarray) -> float:
    return float(max(abs(amplitude), 2 * np.sqrt(max(state[_VARIANCE], 0.0))))


@leaf(error_model="numpy")
def _variance(
    atom: int,
    speed: float,
    belief: float,
    energy: float,
    evidence: np.ndarray,
    own: np.ndarray,
    state: np.ndarray,
) -> float:
    """The atom's transient variance for this sample, whose `energy` is not yet explained."""
    z2 = evidence[atom] ** 2 / own[atom]
    sure = max(z2 - _MISMATCH * max(energy - z2 - len(own), 0.0), 1e-9)
    excess = (belief * sure if z2 > _PERSISTS else z2) - _PERSISTS
    state[_VARIANCE, atom] += speed * (excess / own[atom] - state[_VARIANCE, atom])
    gain = belief * (sure - _STANDS_OUT) / max(z2, 1e-9)
    return float(max(state[_VARIANCE, atom], gain / max(1 - gain, 1e-12) / own[atom]))


@leaf(fastmath={"reassoc", "contract"}, error_model="numpy")
def _set_foci_aside(
    weight: float,
    rivals: np.ndarray,
    gram: np.ndarray,
    evidence: np.ndarray,
    brief: np.ndarray,
    foci: np.ndarray,
) -> None:
    """Take a strong cortical source out of the evidence, or lasting noise would get a share.

    `foci` has the rows of `rivals` that were last found, plus one, and zeros for those to seek.
    """
    for k in range(_FOCI if weight > 0 else 0):
        _shorten(evidence, brief)
        if not foci[k]:
            most = -1.0
            for rival in range(len(rivals)):
                size = abs(_brief_dot(rivals[rival], brief))
                if size > most:
                    foci[k], most = rival + 1, size
        best = int(foci[k]) - 1
        amplitude = float(_brief_dot(rivals[best], brief))
        if amplitude**2 <= _FOCUS_STANDS_OUT:
            return
        amplitude *= weight * (1 - _FOCUS_STANDS_OUT / amplitude**2)
        for c in range(rivals.shape[1]):
            share = amplitude * rivals[best, c]
            for a in range(len(evidence)):
                evidence[a] -= share * gram[c, a]


@leaf(error_model="numpy")
def _follow_the_rest(
    evidence: np.ndarray,
    own: np.ndarray,
    diagonal: np.ndarray,
    waiting: np.ndarray,
    speeds: np.ndarray,
    variances: np.ndarray,
) -> None:
    for a in range(len(own)):
        inverse = 1 / own[a]
        step = speeds[a] * ((evidence[a] ** 2 * inverse - _PERSISTS) * inverse - variances[a])
        variances[a] += step if waiting[a] & (own[a] > 1e-6 * diagonal[a]) else 0.0


@leaf(fastmath={"reassoc", "contract"}, error_model="numpy")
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


@leaf()
def _artifact(amplitudes: np.ndarray, eyes: np.ndarray, out: np.ndarray) -> None:
    count = len(out)
    for c in range(count):
        out[c] = amplitudes[0, c] + amplitudes[1, c]
    for e in range(len(eyes)):
        amplitude = amplitudes[0, count + e] + amplitudes[1, count + e]
        for c in range(count):
            out[c] += amplitude * eyes[e, c]


@leaf(fastmath={"reassoc", "contract"}, error_model="numpy")
def _has_failed(
    eeg: np.ndarray,
    evidence: np.ndarray,
    diagonal: np.ndarray,
    too_fast: tuple[float, float],
    state: np.ndarray,
    rates: np.ndarray,
) -> bool:
    """Whether the repaired electrodes have lately held what no cortex makes."""
    count, total, power, z2, lone, fast_z2, fast_lone = 1e-9, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    smooth, smooth_again, half_rate = state[_SMOOTH], state[_SMOOTH_AGAIN], rates[_FAST_RATE] / 2
    for c in range(len(eeg)):
        used, weight = 1.0 if diagonal[c] > 1e-100 else 0.0, diagonal[c]
        unshared = evidence[c] / max(weight, 1e-100) * used
        step = half_rate * (unshared - smooth[c])
        once = unshared - smooth[c] - step
        smooth[c] += step + half_rate * once
        step = half_rate * (once - smooth_again[c])
        fast = once - smooth_again[c] - step
        smooth_again[c] += step + half_rate * fast
        count, total, power = count + used, total + used * eeg[c], power + used * eeg[c] ** 2
        lone, z2 = lone + unshared**2, z2 + unshared**2 * weight
        fast_lone, fast_z2 = fast_lone + used * fast**2, fast_z2 + fast**2 * weight
    excess = max(
        min(z2 / _LONE[0], lone / _LONE[1] ** 2),
        min(fast_z2 / too_fast[0], fast_lone / too_fast[1] ** 2),
        (power - total**2 / count) / _TOO_LARGE**2,
    )
    state[_LEFT, 0] += rates[_LEFT_RATE] * (min(excess / count, 20.0) - state[_LEFT, 0])
    return bool(state[_LEFT, 0] > 1)


@leaf(error_model="numpy")
def _ramp(value: float, start: float, end: float) -> float:
    return min(max((value - start) / (end - start), 0.0), 1.0)


@leaf(fastmath={"reassoc", "contract"})
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Over the length of the first."""
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@leaf()
def _shorten(evidence: np.ndarray, brief: np.ndarray) -> None:
    for c in range(len(brief)):
        brief[c] = evidence[c]


@leaf(fastmath={"reassoc", "contract"})
def _brief_dot(first: np.ndarray, second: np.ndarray) -> np.float32:
    total = np.float32(0)
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@leaf(error_model="numpy")
def _from_half(value: float, end: float) -> float:
    return _ramp(value, end / 2, end)
