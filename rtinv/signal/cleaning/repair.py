"""Repair one sample at a time, in compiled code.

A sample is brain, plus atoms: single channels, and patterns of the eyes. Each atom has a lasting
variance from the noise model, and a transient one. That rises when the atom stands out and the
cortex explains the sample worse, and then fades. The posterior mean of the atoms is subtracted.
The rules are ramps and not switches, so that a small change of the EEG makes a small change of
the result.

With P the precision of the EEG and u an atom's pattern, its `evidence` in a sample x is uᵀPx, and
`own` is uᵀPu. So evidence / own is its amplitude, and evidence² / own is its z².
"""

import numpy as np

from rtinv.base.compiled import compiled, leaf
from rtinv.signal.cleaning.kinds import EYES, FAST, MUSCLE, NOISE, POPS
from rtinv.signal.cleaning.patterns import EYES_LEAD, FEW

_FADES = 0.2  # s; longer than a cycle of an artifact's ringing, and shorter than a blink
_STANDS_OUT = 3.0  # the mean z² of an electrode's transient; ordinary EEG has 1
_UNLIKE_CORTEX = 0.05  # distinctness times the fast share; where that is less, the z² must be more
_SLOW = 0.1  # added to that share, or no pop would ever count
_LEAD = 0.2  # of the lead over the cortex that a pure artifact has: from there it is believed
# Of the limit, added for each z² that the rest of a sample has beyond the usual. With less, the
# first waves of a burst of discharges are taken for pops.
_MISMATCH = 0.1
# A source that only one electrode sees is small, so over 300 µV a near tie goes to the electrode.
_BEYOND_FOCAL = 300e-6
_TIE = 0.05
# The z² from which the eyes are believed, and fully are: against the usual EEG and against the rest
# of the sample alike. With less a rhythm loses its peaks, and with more, small blinks stay.
_EYES_STAND_OUT = (8.0, 10.5)
# V, times the slow share. At few electrodes, smaller or faster peaks of plain EEG pass by chance.
_EYES_AT_FEW = (60e-6, 80e-6)
_NEGLIGIBLE = 0.05  # the gain below which an atom is not worth its time
# What is left after the repair is no EEG if it is surprising, and electrodes do not share it.
_SURPRISING = 4.0  # mean z²; the onset of a rhythm has more too, but is shared
_UNSHARED = 0.5  # of the power; real discharges stay under it, and noise has all
_UNSHARED_SIZE = (15e-6, 50e-6)  # V RMS: less spoils no map, and more never becomes usual
_UNUSUAL_SIZE = 150e-6  # V RMS over the electrodes, which waking EEG does not reach

STATE_ROWS, LEFT_ROWS = 4, 3


def rates_at(sfreq: float) -> tuple[float, float]:
    """The share that one sample replaces of a mean that fades, and of the signal's slow part."""
    return float(-np.expm1(-1 / (sfreq * _FADES))), float(-np.expm1(-2 * np.pi * FAST / sfreq))


@compiled(fastmath={"reassoc", "contract"}, error_model="numpy")
def repair(
    measured: np.ndarray,
    gram: np.ndarray,
    eyes: np.ndarray,
    noise: np.ndarray,
    eye_odds: np.ndarray,
    cortical: np.ndarray,
    near_electrodes: np.ndarray,
    near_eyes: np.ndarray,
    distinctness: float,
    rates: tuple[float, float],
    removes: np.ndarray,
    state: np.ndarray,
    left: np.ndarray,
    artifacts: np.ndarray,
    eye_amplitudes: np.ndarray,
    rough: np.ndarray,
    failed: np.ndarray,
    cleaned: np.ndarray,
) -> None:
    """Find the atoms in `measured`, `(samples, channels)`, and subtract them from `cleaned`.

    The arguments from `gram` to `distinctness` are `Atoms`, and those from `artifacts` to `failed`
    are filled in as `Stretch` says. `removes` has 1 for each kind that is subtracted, or else 0.
    `state`, `(STATE_ROWS, atoms)`, and `left`, `(LEFT_ROWS,)`, begin as zeros.
    """
    n_atoms, count, n_electrodes = len(gram), measured.shape[1], cortical.shape[1]
    most = min(3 * count // 8 + 2, 48)  # the rest must stand in for them, and in time
    columns, pivots, taken = np.empty((most, n_atoms)), np.empty((2, most)), np.empty(most, np.intp)
    scratch = np.empty((6, n_atoms))
    evidence, own, diagonal, limits = scratch[0], scratch[1], scratch[2], scratch[3]
    shares, amplitudes = scratch[4], scratch[5]
    waiting, candidates = np.empty(n_atoms, np.bool_), np.empty(n_atoms, np.intp)
    rest, brief = np.empty(count), np.empty(n_electrodes, np.float32)
    variances, fade = state[0], rates[0]
    for a in range(n_atoms):
        diagonal[a], limits[a] = gram[a, a], 0.0  # the eyes are candidates in every sample
    for t in range(len(measured)):
        energy = _correlate(measured[t], gram, evidence)
        _follow_speed(evidence, state[1], state[2], state[3], rates, shares)
        for a in range(n_atoms):
            own[a], waiting[a], amplitudes[a] = diagonal[a], diagonal[a] > 1e-100, 0.0
        for c in range(count):
            unlike = distinctness * (shares[c] + _SLOW) + 1e-9
            limits[c] = _STANDS_OUT * max(_UNLIKE_CORTEX / unlike, 1.0)
        eye_belief = _for_eyes(
            energy, evidence, diagonal, shares, count, cortical, near_eyes, brief
        )
        k, found = 0, _gather(evidence, own, diagonal, variances, limits, fade, waiting, candidates)
        while found and k < most:
            atom, found = _strongest(candidates, found, evidence, own), found - 1
            waiting[atom], z2 = False, evidence[atom] ** 2 / own[atom]
            if atom >= count:
                step = fade * ((eye_belief * z2 - 1) / own[atom] - variances[atom])
                variances[atom] = max(variances[atom] + step, 0.0)
                lasting = max(variances[atom], eye_odds[atom - count] / diagonal[atom])
                lasting /= max((energy - z2) / count, 1.0)  # beside a brain of this sample's size
                variance = max(lasting, eye_belief * z2 / (1 + (1 - eye_belief) * z2) / own[atom])
            else:
                if z2 > limits[atom] and atom < n_electrodes:
                    near, size = near_electrodes[atom], _size(evidence, own, variances, atom)
                    lead = 1 - _best_of(cortical, near, evidence, brief) / z2
                    lead += _TIE * _ramp(size, _BEYOND_FOCAL / 2, _BEYOND_FOCAL)
                    z2 = max(z2 - _MISMATCH * limits[atom] * max(energy - z2 - count, 0.0), 0.0)
                    z2 *= _ramp(lead, 0.0, _LEAD * distinctness + 1e-9)
                variances[atom] += fade * ((z2 - limits[atom]) / own[atom] - variances[atom])
                variance = variances[atom]
            if variance * own[atom] > _NEGLIGIBLE:
                taken[k] = atom
                _take(k, atom, variance, gram, columns, pivots, evidence, own)
                energy -= pivots[0, k] * pivots[1, k] ** 2
                k += 1
                found = _gather(
                    evidence, own, diagonal, variances, limits, fade, waiting, candidates
                )
        _follow_the_rest(evidence[:count], own, diagonal, limits, waiting, fade, variances)
        _back_substitute(columns, pivots, taken[:k], amplitudes)
        # A strong source leaves more at each electrode than usual that the others do not predict.
        excess = max(energy / count - 1, 0.0)
        for c in range(count):
            lasting = noise[c] * evidence[c] / (1 + excess * max(1 - noise[c] * diagonal[c], 0.0))
            muscle = amplitudes[c] if shares[c] > 0.5 else 0.0
            pop = amplitudes[c] - muscle
            artifacts[t, NOISE, c], artifacts[t, MUSCLE, c] = lasting, muscle
            artifacts[t, POPS, c], rest[c] = pop, measured[t, c] - lasting - amplitudes[c]
            cleaned[t, c] -= removes[NOISE] * lasting + removes[MUSCLE] * muscle
            cleaned[t, c] -= removes[POPS] * pop
        for e in range(len(eyes)):
            eye_amplitudes[t, e] = amplitude = amplitudes[count + e]
            for c in range(count):
                rest[c] -= amplitude * eyes[e, c]
                cleaned[t, c] -= removes[EYES] * amplitude * eyes[e, c]
        rough[t], is_large = _look_at_the_rest(
            rest[:n_electrodes], evidence, own, diagonal, amplitudes, fade, left
        )
        failed[t] = rough[t] or is_large


@leaf(fastmath={"reassoc", "contract"})
def _correlate(sample: np.ndarray, gram: np.ndarray, evidence: np.ndarray) -> float:
    """Fills in UᵀPx, and returns xᵀPx. An atom's row of the Gram matrix begins with its PU."""
    for a in range(len(evidence)):
        evidence[a] = dot(sample, gram[a])
    return dot(sample, evidence)


@leaf(fastmath={"reassoc", "contract"}, error_model="numpy")
def _follow_speed(
    evidence: np.ndarray,
    slow: np.ndarray,
    fast_power: np.ndarray,
    power: np.ndarray,
    rates: tuple[float, float],
    shares: np.ndarray,
) -> None:
    """`shares` gets the fast part's share of each atom's recent evidence."""
    fade, rate = rates
    for c in range(len(evidence)):
        fast = evidence[c] - slow[c]
        slow[c] += rate * fast
        fast_power[c] += fade * ((1 - rate) * fast**2 + 1e-100 - fast_power[c])
        power[c] += fade * (evidence[c] ** 2 + 1e-100 - power[c])
        shares[c] = min(fast_power[c] / power[c], 1.0)


@leaf(fastmath={"reassoc", "contract"}, error_model="numpy")
def _for_eyes(
    energy: float,
    evidence: np.ndarray,
    diagonal: np.ndarray,
    shares: np.ndarray,
    count: int,
    cortical: np.ndarray,
    near_eyes: np.ndarray,
    brief: np.ndarray,
) -> float:
    """The belief in the eyes, from 0 to 1.

    The eyes must explain far more than a brain of the sample's size would put into their patterns,
    which is an F test, and nearly as much as any one cortical pattern or electrode does.
    """
    eyes = size = 0.0
    for a in range(count, len(evidence)):
        eyes += evidence[a] ** 2 / max(diagonal[a], 1e-100)
        size = max(size, abs(evidence[a]) * (1 - shares[a]) / max(diagonal[a], 1e-100))
    if eyes < _EYES_STAND_OUT[0]:
        return 0.0
    best, used = _best_of(cortical, near_eyes, evidence, brief), 0
    for c in range(len(brief)):
        best = max(best, evidence[c] ** 2 / max(diagonal[c], 1e-100))
        used += diagonal[c] > 1e-100
    swell = max((energy - eyes) / max(used - 3, 1), 1.0)  # the reference takes one, the eyes two
    belief = _ramp(eyes / swell, _EYES_STAND_OUT[0], _EYES_STAND_OUT[1])
    if used <= FEW:
        belief *= _ramp(size, _EYES_AT_FEW[0], _EYES_AT_FEW[1])
    return belief * _ramp(eyes / best, EYES_LEAD, 1.0)


@leaf(fastmath={"reassoc", "contract"})
def _best_of(
    cortical: np.ndarray, rows: np.ndarray, evidence: np.ndarray, brief: np.ndarray
) -> float:
    """The largest z² among these cortical patterns. `brief` is room for float32 evidence."""
    for c in range(len(brief)):
        brief[c] = evidence[c]
    best = 1e-9
    for row in rows:
        total = np.float32(0)
        for c in range(len(brief)):
            total += cortical[row, c] * brief[c]
        best = max(best, float(total) ** 2)
    return best


@leaf(error_model="numpy")
def _gather(
    evidence: np.ndarray,
    own: np.ndarray,
    diagonal: np.ndarray,
    variances: np.ndarray,
    limits: np.ndarray,
    fade: float,
    waiting: np.ndarray,
    candidates: np.ndarray,
) -> int:
    """List the waiting atoms that have a variance, or that this sample may give one."""
    found = 0
    for a in range(len(own)):
        candidates[found] = a  # a branch here would be mispredicted
        rise = fade * (evidence[a] ** 2 - limits[a] * own[a])
        is_due = (variances[a] > 0) | (rise >= -variances[a] * own[a] ** 2)
        found += waiting[a] & (own[a] > 1e-6 * diagonal[a]) & is_due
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


@leaf(error_model="numpy")
def _size(evidence: np.ndarray, own: np.ndarray, variances: np.ndarray, atom: int) -> float:
    """In V: its amplitude, or its recent peaks."""
    return float(max(abs(evidence[atom] / own[atom]), 2 * np.sqrt(max(variances[atom], 0.0))))


@leaf(error_model="numpy")
def _follow_the_rest(
    evidence: np.ndarray,
    own: np.ndarray,
    diagonal: np.ndarray,
    limits: np.ndarray,
    waiting: np.ndarray,
    fade: float,
    variances: np.ndarray,
) -> None:
    """A quiet channel's variance sinks below zero, so that one chance peak does not raise it."""
    for c in range(len(evidence)):
        inverse = 1 / own[c]
        step = fade * ((evidence[c] ** 2 * inverse - limits[c]) * inverse - variances[c])
        is_known = waiting[c] & (own[c] > 1e-6 * diagonal[c])
        variances[c] += min(step, max(-variances[c], 0.0)) if is_known else 0.0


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


@leaf(error_model="numpy")
def _back_substitute(
    columns: np.ndarray, pivots: np.ndarray, taken: np.ndarray, amplitudes: np.ndarray
) -> None:
    """The posterior means of the atoms that were taken."""
    for i in range(len(taken) - 1, -1, -1):
        for later in range(i + 1, len(taken)):
            pivots[1, i] -= columns[i, taken[later]] * pivots[1, later] / pivots[0, i]
        amplitudes[taken[i]] = pivots[1, i]


@leaf(fastmath={"reassoc", "contract"}, error_model="numpy")
def _look_at_the_rest(
    eeg: np.ndarray,
    evidence: np.ndarray,
    own: np.ndarray,
    diagonal: np.ndarray,
    amplitudes: np.ndarray,
    fade: float,
    left: np.ndarray,
) -> tuple[bool, bool]:
    """Whether the repaired electrodes have lately been rougher than EEG, and unusually large."""
    count, unrepaired, total, power, z2, unshared = 1e-9, 1e-9, 0.0, 0.0, 0.0, 0.0
    for c in range(len(eeg)):
        used = 1.0 if diagonal[c] > 1e-100 else 0.0
        alone = evidence[c] / own[c] if (own[c] > 1e-100) & (amplitudes[c] == 0) else 0.0
        count, total, power = count + used, total + used * eeg[c], power + used * eeg[c] ** 2
        unshared, z2 = unshared + alone**2, z2 + alone * evidence[c]
        unrepaired += used if amplitudes[c] == 0 else 0.0
    power -= total**2 / count
    surprise = max(z2 / _SURPRISING, unshared / _UNSHARED_SIZE[1] ** 2)
    # Means of figures over their limits, bounded so that a huge sample is soon forgotten.
    excess = min(min(surprise, unshared / _UNSHARED_SIZE[0] ** 2) / count, 20.0)
    share = min(unshared / unrepaired / (power / count + 1e-100), 1.0)
    left[0] += 2 * fade * (excess - left[0])
    left[1] += 2 * fade * (excess * share - left[1])
    left[2] += 2 * fade * (min(power / count / _UNUSUAL_SIZE**2, 20.0) - left[2])
    return bool(left[0] > 1 and left[1] > _UNSHARED * left[0]), bool(left[2] > 1)


@leaf(error_model="numpy")
def _ramp(value: float, start: float, end: float) -> float:
    return min(max((value - start) / (end - start), 0.0), 1.0)


@leaf(fastmath={"reassoc", "contract"})
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Over the length of the first."""
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total
