"""Say how good each second was: every electrode's state, what was removed, and one verdict."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtinv.errors import listed
from rtinv.signal.cleaning.kinds import EYES, KINDS, MUSCLE, POPS, Kind
from rtinv.signal.cleaning.learner import Findings
from rtinv.signal.cleaning.noise_model import Noise
from rtinv.signal.cleaning.patterns import FEW
from rtinv.signal.quality import electrodes

GOOD, DOUBTFUL, UNUSABLE = VERDICTS = ("good", "doubtful", "unusable")

# V RMS at the median electrode. EEG has 2 to 150 µV, so a unit that is off by 1,000 lies outside.
_SIZES = (0.15e-6, 1e-3)
_HEAVY_HUM, _OPEN_HUM = 50e-6, 2e-3  # V RMS: of a poor contact, and of none
_MANY = 0.2  # of the electrodes; the others cannot stand in for more
_FAILED = (0.05, 0.5)  # of the second: doubtful, and unusable
_ON_END = 5  # s; even frequent blinks are not most of the signal in so many in a row
_UNSURE = 80e-6  # V; a wave at the forehead that is this large takes over the map
_WORTH_NAMING = 0.1  # of the second's power; less is as often a trace of the brain
_CAUSES: dict[Kind, str] = {
    "noise": "the electrodes' own noise",
    "eyes": "blinks or glances",
    "muscle": "muscle",
    "pops": "an electrode's pop",
}

_ROUGH = "Movement or muscle is beyond repair. Keep still, and relax the jaw."
_ROUGH_AT_FEW = "Sharp waves are beyond repair. They may be movement, muscle or the brain's."

Problem = tuple[str, str]  # a verdict, and its reason


class Defects(NamedTuple):
    """What was found before the filters."""

    bad: Mapping[str, str]  # the fault of each electrode that is left out
    silent: bool
    pulses: int
    reference: str | None


class Judge:
    """Call it for each second in turn."""

    def __init__(self, names: Sequence[str], sees_eyes: bool, keep: Collection[Kind] = ()) -> None:
        self._names = np.array(names)
        self._keep = keep
        self.limits = _limits(len(names), sees_eyes)
        self._mostly_eyes = deque([False], maxlen=_ON_END)
        self._last_noise: Noise | None = None
        self._noise_is_plain = False

    def __call__(
        self, findings: Findings, defects: Defects, in_full: bool = True
    ) -> dict[str, Any] | None:
        """The content of a `quality` message. Unless `in_full`, None if it would be plain."""
        is_mostly_eyes = findings.powers[EYES] > findings.powers.sum() / 2
        self._mostly_eyes.append(is_mostly_eyes and "eyes" not in self._keep)
        if not in_full and self._is_plain(findings, defects):
            return None
        count, noise, good = len(self._names), findings.noise, findings.good
        bridges = electrodes.bridges(noise, good)
        states = self._states(findings, defects, bridges)
        problems = list(self._problems(findings, defects, states, bridges))
        problems.sort(key=lambda problem: -VERDICTS.index(problem[0]))
        hum, stretch = findings.hum, findings.stretch
        found = dict(zip(KINDS, [*findings.powers[:-1], hum.power if hum else 0], strict=True))
        removed = {kind: 0.0 if kind in self._keep else float(found[kind]) for kind in KINDS}
        whole = max(sum(found.values()) + findings.powers[-1], 1e-100)
        size = stretch.measured[:, :count].std(axis=0)  # of those that are left out
        size[good] = np.sqrt(noise.own[good])
        transients = stretch.artifacts[:, MUSCLE, :count] + stretch.artifacts[:, POPS, :count]
        remarks = [text for _, text in problems] or ["The signal is good."]
        return {
            "verdict": problems[0][0] if problems else GOOD,
            "message": " ".join([*remarks, *self._causes(found, whole)]),
            "channels": self._names.tolist(),
            "noise": np.sqrt(size**2 + np.mean(transients.astype(float) ** 2, axis=0)).tolist(),
            "state": states.tolist(),
            "removed": {kind: power**0.5 for kind, power in removed.items()},
            "removed_share": {kind: float(power / whole) for kind, power in removed.items()},
            "unrepaired": float(stretch.failed.mean()),
            "mains": hum.line if hum else None,
            "bridged": self._names[bridges].tolist(),
            "pulses": defects.pulses,
            "limits": self.limits,
        }

    def _is_plain(self, findings: Findings, defects: Defects) -> bool:
        """A quick look for anything to remark on."""
        if defects.bad or defects.silent or defects.pulses or defects.reference:
            return False
        if (noise := findings.noise) is not self._last_noise:
            good, self._last_noise = findings.good, noise
            self._noise_is_plain = not (
                electrodes.noisy(noise)[good].any()
                or electrodes.are_open(noise, good)
                or electrodes.may_be_bridged(noise)
                or _wrong_size(findings)
            )
        return self._noise_is_plain and not any(self._with_the_signal(findings))

    def _states(self, findings: Findings, defects: Defects, bridges: np.ndarray) -> np.ndarray:
        states, good = np.full(len(self._names), "left out", object), findings.good
        states[good] = "good"
        states[good[electrodes.noisy(findings.noise)[good]]] = "noisy"
        states[bridges.ravel()] = "bridged"
        for place, name in enumerate(self._names):
            if name == defects.reference:
                states[place] = "reference"
            states[place] = defects.bad.get(name, states[place])
        return states

    def _causes(self, found: Mapping[Kind, float], whole: float) -> Iterator[str]:
        named = [kind for kind in _CAUSES if found[kind] > _WORTH_NAMING * whole]
        if repaired := [_CAUSES[kind] for kind in named if kind not in self._keep]:
            yield f"Repaired: {', '.join(repaired)}."
        if kept := [_CAUSES[kind] for kind in named if kind in self._keep]:
            yield f"Kept as asked: {', '.join(kept)}."

    def _problems(
        self, findings: Findings, defects: Defects, states: np.ndarray, bridges: np.ndarray
    ) -> Iterator[Problem]:
        if defects.silent:
            yield UNUSABLE, "No electrode has a signal. Check that the headset is on and connected."
        elif wrong_size := _wrong_size(findings):
            yield wrong_size
        else:
            yield from self._with_the_electrodes(findings, defects, states, bridges)
            yield from self._with_the_signal(findings)
            if defects.pulses:
                yield DOUBTFUL, "Sharp pulses, as from a stimulator, cannot be repaired."
            if findings.noise.seconds < electrodes.LEARNING:
                yield DOUBTFUL, "The noise is still being learnt."

    def _with_the_electrodes(
        self, findings: Findings, defects: Defects, states: np.ndarray, bridges: np.ndarray
    ) -> Iterator[Problem]:
        noise, hum, count = findings.noise, findings.hum, len(states)
        left_out = np.isin(self._names, list(defects.bad))
        poor = left_out | (states == "noisy")
        are_open = electrodes.are_open(noise, findings.good) or (hum and hum.size > _OPEN_HUM)
        if poor.sum() > count / 2 or are_open:
            yield UNUSABLE, "Most inputs seem open. Check the cap, its ground and its reference."
        elif poor.any():
            stays = (noise.removed < noise.own / 2)[:count] | ("noise" in self._keep)
            stays &= poor & ~left_out
            if stays.any():
                names = listed(self._names[stays])
                yield DOUBTFUL, f"Poor contact, muscle or a focal source at {names}: not repaired."
            if (poor & ~stays).any():
                names, fate = (
                    listed(self._names[poor & ~stays]),
                    "replaced by neighbours or left out",
                )
                level = DOUBTFUL if poor.sum() > _MANY * count else GOOD
                yield level, f"Poor contact or muscle at {names}: {fate}."
        if len(bridges):
            pairs = listed((f"{a} and {b}" for a, b in self._names[bridges]), 4)
            are_many = len(np.unique(bridges)) > _MANY / 2 * count
            level = DOUBTFUL if are_many or electrodes.has_tight_bridge(noise, bridges) else GOOD
            yield level, f"Bridged electrodes: {pairs}. Remove the gel or sweat between them."

    def _with_the_signal(self, findings: Findings) -> Iterator[Problem]:
        stretch, hum = findings.stretch, findings.hum
        if np.count_nonzero(stretch.failed) > _FAILED[0] * len(stretch.failed):
            if (rough := stretch.rough.mean()) > _FAILED[0]:
                level = UNUSABLE if rough > _FAILED[1] else DOUBTFUL
                yield level, _ROUGH_AT_FEW if len(self._names) <= FEW else _ROUGH
            else:
                yield DOUBTFUL, "Very large waves may be movement or the brain's, and are kept."
        elif findings.unsure > _UNSURE and "eyes" not in self._keep and not self._mostly_eyes[-1]:
            yield DOUBTFUL, "Waves at the forehead may be the eyes' or the brain's, and are kept."
        if all(self._mostly_eyes):
            removed = "For seconds on end, most of the signal is removed as eye activity."
            yield DOUBTFUL, f"{removed} If it may be the brain's, give --keep eyes."
        if hum and hum.size > _HEAVY_HUM:
            fate = "is notched" if findings.notched else "is not notched"
            heavy = f"Heavy mains hum, {hum.size * 1e6:.0f} µV at {hum.line:g} Hz, {fate}."
            yield DOUBTFUL, f"{heavy} Check the ground and the contacts."


def _wrong_size(findings: Findings) -> Problem | None:
    noise, good = findings.noise, findings.good
    if not len(good):
        return None
    if noise.seconds and noise.covariance.any():
        size = np.sqrt(np.median(noise.covariance.diagonal()[good]))
    else:
        size = np.median(findings.stretch.measured[:, good].std(axis=0))
    fix = "If the headset is on, the input's unit is probably wrong: give it with --unit."
    if size > _SIZES[1]:
        return UNUSABLE, f"The signal is far larger than EEG, over 1 mV. {fix}"
    if 0 < size < _SIZES[0]:
        return DOUBTFUL, f"The signal is far smaller than EEG, under 0.15 µV. {fix}"
    return None


def _limits(n_electrodes: int, sees_eyes: bool) -> str:
    """What cleaning cannot do with these electrodes."""
    if n_electrodes < 3:
        return "With two electrodes, nothing but mains hum is removed."
    limits = []
    if n_electrodes <= FEW:
        limits.append(
            f"With only {n_electrodes} electrodes, muscle and mild noise can hardly be told from "
            "the cortex, and mostly stay."
        )
        if sees_eyes:
            limits.append("A single large wave of the frontal cortex may be taken for a blink.")
    if not sees_eyes:
        limits.append("No electrode or EOG channel is known to be near the eyes, so blinks stay.")
    return " ".join(limits)
