"""Say how good each second was: every electrode's state, what was removed, and one verdict."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtinv.errors import listed
from rtinv.signal.cleaning.learner import Findings
from rtinv.signal.cleaning.noise_model import FEW, Noise

GOOD, DOUBTFUL, UNUSABLE = VERDICTS = ("good", "doubtful", "unusable")

_LEARNING = 3  # s
_NOISY = (20e-6, 3.0)  # V RMS, and times what an ordinary electrode's neighbours leave unknown
_BRIDGED = (2e-6, 0.02)  # V RMS between two electrodes, and of the variance that such a pair has
_TIGHT_BRIDGE = 1e-6  # V RMS
_HEAVY_HUM, _OPEN_HUM = 50e-6, 2e-3  # V RMS
_UNSHARED = 0.5  # of the median electrode's variance; a head makes its neighbours share more
_MANY = 0.2  # of the electrodes
_FAILED = (0.05, 0.5)  # of the second: doubtful, and unusable
_FAST = 15.0  # Hz; a transient with more of its power above this is muscle
_WORTH_NAMING = 5e-6  # V RMS over the electrodes
_CAUSES = {"eyes": "blinks or glances", "muscle": "muscle", "pops": "an electrode's pop"}


class Defects(NamedTuple):
    """What was found before the filters."""

    bad: Mapping[str, str]  # the fault of each electrode that is left out
    silent: bool
    pulses: int
    reference: str | None


class Judge:
    def __init__(self, names: Sequence[str], sfreq: float, sees_eyes: bool) -> None:
        self._names = np.array(names)
        self._sfreq = sfreq
        self.limits = _limits(len(names), sees_eyes)
        self._last_noise: Noise | None = None
        self._noise_is_plain = False

    def is_plain(self, findings: Findings, defects: Defects) -> bool:
        """A quick look for anything to remark on, when nobody needs the figures."""
        if defects.bad or defects.silent or defects.pulses or defects.reference:
            return False
        if findings.hum and findings.hum.size > _HEAVY_HUM:
            return False
        if (noise := findings.noise) is not self._last_noise:
            good, self._last_noise = findings.good, noise
            is_noisy = _noisy(noise)[good].any() or _unshared(noise, good)
            near = int(np.count_nonzero(_distances(noise.covariance) < _BRIDGED[0] ** 2))
            self._noise_is_plain = not is_noisy and near <= len(noise.own)  # each is near itself
        failed = findings.stretch.failed
        return self._noise_is_plain and int(np.count_nonzero(failed)) <= _FAILED[0] * len(failed)

    def __call__(self, findings: Findings, defects: Defects) -> dict[str, Any]:
        """The content of a `quality` message."""
        count, noise, good = len(self._names), findings.noise, findings.good
        removed, transient = self._removed(findings)
        size = findings.stretch.measured[:, :count].std(axis=0)  # of those that are left out
        size[good] = np.sqrt(noise.own[good])
        bridges = _bridges(noise, good)
        states = np.full(count, "left out", object)
        states[good] = "good"
        states[good[_noisy(noise)[good]]] = "noisy"
        states[bridges.ravel()] = "bridged"
        for place, name in enumerate(self._names):
            if name == defects.reference:
                states[place] = "reference"
            states[place] = defects.bad.get(name, states[place])
        problems = list(self._problems(findings, defects, states, bridges))
        verdict = max((level for level, _ in problems), key=VERDICTS.index, default=GOOD)
        worst_first = sorted(problems, key=lambda problem: -VERDICTS.index(problem[0]))
        remarks = [text for _, text in worst_first] or ["The signal is good."]
        if causes := [text for cause, text in _CAUSES.items() if removed[cause] > _WORTH_NAMING]:
            remarks.append(f"Repaired: {', '.join(causes)}.")
        return {
            "verdict": verdict,
            "message": " ".join(remarks),
            "channels": self._names.tolist(),
            "noise": np.sqrt(size**2 + transient).tolist(),
            "state": states.tolist(),
            "removed": removed,
            "unrepaired": float(findings.stretch.failed.mean()),
            "mains": findings.hum.line if findings.hum else None,
            "bridged": self._names[bridges].tolist(),
            "pulses": defects.pulses,
            "limits": self.limits,
        }

    def _removed(self, findings: Findings) -> tuple[dict[str, float], np.ndarray]:
        """V RMS over the electrodes for each cause, and the power of each one's transients."""
        count, (heard, measured, amplitudes, _) = len(self._names), findings.stretch
        lasting, transient = amplitudes[:, 0, :count], amplitudes[:, 1, :count]
        power = np.mean(transient**2, axis=0, dtype=float)
        steps = np.mean(np.diff(transient, axis=0) ** 2, axis=0)
        fast = steps > power * (2 * np.sin(np.pi * min(_FAST / self._sfreq, 0.5))) ** 2
        eyes = amplitudes[:, :, heard.shape[1] :].sum(axis=1) @ findings.eyes[:, :count]
        hum = np.diff(heard - measured, axis=0)[:, findings.good] if findings.hum else np.zeros(1)
        turn = 2 * np.sin(np.pi * findings.hum.line / self._sfreq) if findings.hum else 1
        powers = {
            "noise": np.mean(lasting**2, dtype=float),
            "eyes": np.mean(eyes**2),
            "muscle": power[fast].sum() / count,
            "pops": power[~fast].sum() / count,
            "mains": np.mean(hum**2) / turn**2,
        }
        return {cause: float(np.sqrt(value)) for cause, value in powers.items()}, power

    def _problems(
        self, findings: Findings, defects: Defects, states: np.ndarray, bridges: np.ndarray
    ) -> Iterator[tuple[str, str]]:
        noise, good, hum, count = findings.noise, findings.good, findings.hum, len(states)
        if defects.silent:
            yield UNUSABLE, "No electrode has a signal. Check that the headset is on and connected."
            return
        poor = np.isin(self._names, list(defects.bad)) | (states == "noisy")
        if poor.sum() > count / 2 or _unshared(noise, good) or (hum and hum.size > _OPEN_HUM):
            yield UNUSABLE, "Most inputs seem open. Check the cap, its ground and its reference."
        elif poor.any():
            stays = (states == "noisy") & (noise.removed < noise.own / 2)[:count]
            stays &= ~np.isin(self._names, list(defects.bad))
            level = DOUBTFUL if stays.any() or poor.sum() > _MANY * count else GOOD
            fate = "not repaired" if stays.any() else "replaced by neighbours or left out"
            yield level, f"Poor contact or muscle at {listed(self._names[poor])}: {fate}."
        if (failed := findings.stretch.failed.mean()) > _FAILED[0]:
            level = UNUSABLE if failed > _FAILED[1] else DOUBTFUL
            yield level, "Movement or muscle is beyond repair. Keep still, and relax the jaw."
        if defects.pulses:
            yield DOUBTFUL, "Sharp pulses, as from a stimulator, cannot be repaired."
        if len(bridges):
            pairs = listed((f"{a} and {b}" for a, b in self._names[bridges]), 4)
            tight = _distances(noise.covariance)[tuple(bridges.T)].min() < _TIGHT_BRIDGE**2
            level = DOUBTFUL if tight or len(np.unique(bridges)) > _MANY / 2 * count else GOOD
            yield level, f"Bridged electrodes: {pairs}. Remove the gel or sweat between them."
        if hum and hum.size > _HEAVY_HUM:
            heavy = f"Heavy mains hum, {hum.size * 1e6:.0f} µV at {hum.line:g} Hz, is notched."
            yield DOUBTFUL, f"{heavy} Check the ground and the contacts."
        if noise.seconds < _LEARNING:
            yield DOUBTFUL, "The noise is still being learnt."


def _limits(n_electrodes: int, sees_eyes: bool) -> str:
    """What cleaning cannot do with these electrodes."""
    if n_electrodes < 3:
        return "With two electrodes, nothing but mains hum is removed."
    limits = []
    if n_electrodes <= FEW:
        limits.append(
            f"With only {n_electrodes} electrodes, muscle and mild noise cannot be told from the "
            "cortex, and are not removed."
        )
    if not sees_eyes:
        limits.append("No electrode or EOG channel is known to be near the eyes, so blinks stay.")
    return " ".join(limits)


def _noisy(noise: Noise) -> np.ndarray:
    return np.asarray(noise.own > np.maximum(_NOISY[0] ** 2, _NOISY[1] * noise.unknown))


def _distances(covariance: np.ndarray) -> np.ndarray:
    """The variance of each pair's difference."""
    return np.asarray(np.add.outer(covariance.diagonal(), covariance.diagonal()) - 2 * covariance)


def _bridges(noise: Noise, good: np.ndarray) -> np.ndarray:
    """`(pairs, 2)` of electrodes that differ far less than their distance leads one to expect."""
    if noise.seconds < _LEARNING or len(good) < 3:
        return np.empty((0, 2), int)
    measured = _distances(noise.covariance[np.ix_(good, good)])
    close = np.triu(measured < _BRIDGED[0] ** 2, 1)
    if close.any():
        expected = _distances(noise.cortex[np.ix_(good, good)])
        share = measured / (expected + np.eye(len(good))).clip(1e-100)
        close &= share < _BRIDGED[1] * np.median(share[np.triu_indices(len(good), 1)])
    return np.asarray(good[np.argwhere(close)])


def _unshared(noise: Noise, good: np.ndarray) -> bool:
    """Open inputs share nothing with their neighbours. Few electrodes hardly do anyway."""
    if noise.seconds < _LEARNING or len(good) <= FEW:
        return False
    measured = noise.covariance.diagonal()[good].clip(1e-100)
    return bool(np.median(noise.own[good] / measured) > _UNSHARED)
