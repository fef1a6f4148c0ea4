"""Test one window, and find the likely cause if it fails."""

from typing import NamedTuple

import numpy as np

from rtinv_consistency.model import Model, residual_sizes, rms, roughness

MOST_ELECTRODES = 3  # more faults than this at once have a common cause

_SEARCHED = 6
_DEAD = 0.2  # of an electrode's usual roughness, beside the others
_FOREHEAD = 0.035  # m behind the foremost electrode
_BROW = 0.02  # m above the lowest electrode of the forehead
_STEEP = 1.3  # the brow's amplitude over the upper forehead's, which cortex seldom reaches
_ALONE = 0.75  # of an electrode's amplitude, and of the excess in τ²
_FAST = 0.7  # growth of a residual's steps over that of its level; brain and eyes are slower
_ALPHA, _RHYTHMIC = (7.0, 14.0), 0.5  # Hz, and their share of the power
_MOSTLY = 0.25  # of τ², the most that a repair may leave if that is over the threshold
_EYE = 2.5  # times the usual amplitude


class Verdict(NamedTuple):
    tau2: float  # mean over the window
    chi2: float
    p_value: float
    cause: str | None  # None if the window passes
    channels: list[int]
    strain: np.ndarray  # of each electrode; over one is out of its limits
    excused: bool = False  # it is out of them for a rhythm of the brain


class Judge:
    """`electrodes` are positions with +y towards the nose, if they are known."""

    def __init__(self, model: Model, electrodes: np.ndarray | None, by_electrode: bool) -> None:
        self.model = model
        self._by_electrode = by_electrode
        self._precision = model.whitener.T @ model.whitener
        self._limits = np.where(model.limits > 0, model.limits, np.inf)
        self._used = model.usual[0] > 0
        self._front = self._brow = np.zeros_like(self._used)
        if electrodes is not None:
            self._front = self._used & (electrodes[:, 1] > electrodes[:, 1].max() - _FOREHEAD)
            lowest = electrodes[self._front, 2].min(initial=np.inf)
            self._brow = self._front & (electrodes[:, 2] < lowest + _BROW)

    def __call__(self, eeg: np.ndarray) -> Verdict:
        model = self.model
        white = eeg @ model.whitener.T
        terms = rms(white) ** 2
        tau2, chi2 = float(terms.sum()), float(terms @ model.noise_share)
        weighted = white @ model.whitener
        sizes = residual_sizes(weighted, self._precision)
        life = self._life(eeg)
        strain = np.maximum((sizes / self._limits).max(axis=0), _DEAD / np.maximum(life, 1e-9))
        cause, channels = None, list[int]()
        if tau2 > model.threshold or (self._by_electrode and strain.max() > 1):
            cause, channels = self._cause(
                eeg, weighted, sizes, np.flatnonzero(life < _DEAD).tolist(), tau2
            )
        if tau2 <= model.threshold and cause in ("eye", "activity"):
            cause, channels = None, []
        return Verdict(tau2, chi2, model.p_value(tau2), cause, channels, strain)

    def is_repaired(self, cleaned: np.ndarray, left_out: np.ndarray, verdict: Verdict) -> bool:
        """Whether the window, as it was imaged, is rid of what the verdict found."""
        white = cleaned @ self.model.whitener.T
        if (ignored := self.model.whitener[:, left_out]).size:
            white -= white @ ignored @ np.linalg.pinv(ignored)
        if (rms(white) ** 2).sum() > max(self.model.threshold, _MOSTLY * verdict.tau2):
            return False
        sizes = residual_sizes(white @ self.model.whitener, self._precision)
        named = verdict.channels if verdict.cause == "electrode" else []
        return not (sizes > self._limits)[:, named].any()

    def is_alpha(self, eeg: np.ndarray, sfreq: float) -> bool:
        """Whether most of the window's power is a rhythm such as closing the eyes brings."""
        used = eeg[:, self._used]
        used = used - used.mean(axis=1, keepdims=True)
        used -= used.mean(axis=0)
        power = (np.abs(np.fft.rfft(used, 4 * len(used), axis=0)) ** 2).sum(axis=1)
        hz = np.fft.rfftfreq(4 * len(used), 1 / sfreq)
        return bool(power[(hz >= _ALPHA[0]) & (hz <= _ALPHA[1])].sum() > _RHYTHMIC * power.sum())

    def _life(self, eeg: np.ndarray) -> np.ndarray:
        """Each electrode's share of its usual roughness, relative to the others."""
        life, usual = np.ones(eeg.shape[1]), self.model.roughness
        if usual is not None and (live := usual > 0).any():
            share = roughness(eeg)[live] / usual[live]
            typical = float(np.sort(share)[len(share) // 2])
            life[live] = share / min(typical, 1.0) if typical > _DEAD else 1.0
        return life

    def _cause(
        self, eeg: np.ndarray, weighted: np.ndarray, sizes: np.ndarray, dead: list[int], tau2: float
    ) -> tuple[str, list[int]]:
        explained = self._culprits(weighted, dead)
        level, steps = sizes / np.where(self._used, self.model.usual, np.inf)
        centred = eeg - np.median(eeg[:, self._used], axis=1, keepdims=True)
        large = rms(centred) > _EYE * self.model.amplitude
        slow = rms(np.diff(centred, axis=0)) / np.maximum(rms(centred), 1e-30)
        slow = slow < 0.75 * self.model.usual[1] / np.where(self._used, self.model.usual[0], np.inf)
        eye = np.flatnonzero(self._front & large & slow & self._falls_from_the_brow(rms(centred)))
        fast = steps > _FAST * level
        # The eyes reach several electrodes, so the others still predict most of what one shows.
        alone = (sizes[0] > _ALONE * rms(centred)) | fast | ~large
        if len(eye) > 1:
            towering = sizes[0, eye] > 1.5 * np.sort(rms(centred[:, eye]))[-2]
            alone[eye] &= towering | (steps[eye] > level[eye])
        culprits = [c for c in explained if c in dead or alone[c]]
        # Activity in the head leaves an excess that no few electrodes account for. A fast fault
        # may hide in a slow excess, but not in one that makes many electrodes suspect.
        is_fast = steps @ steps > level @ level
        if sum(explained[c] for c in culprits) < _ALONE * (tau2 - len(self.model.whitener)):
            may_hide = is_fast or len(explained) <= MOST_ELECTRODES
            culprits = [c for c in culprits if c in dead or (fast[c] and may_hide)]
        if 0 < len(culprits) <= MOST_ELECTRODES or dead:
            return "electrode", culprits if len(culprits) <= MOST_ELECTRODES else dead
        if is_fast and (culprits or len(eye) < 2):
            return "muscle", culprits
        return ("eye", eye.tolist()) if len(eye) > 1 else ("activity", [])

    def _falls_from_the_brow(self, sizes: np.ndarray) -> bool:
        upper = sizes[self._front & ~self._brow].max(initial=0)
        return bool(sizes[self._brow].max(initial=0) > _STEEP * upper)

    def _culprits(self, weighted: np.ndarray, dead: list[int]) -> dict[int, float]:
        """A fault spoils its neighbours' predictions too. So set the worst aside, and look again.

        Returns the electrodes, each with its part of τ².
        """
        precision, found = self._precision, dict[int, float]()
        while len(found) < min(_SEARCHED, len(self.model.whitener) - 1):
            own = np.diag(precision)
            left = own > 1e-6 * np.diag(self._precision).max()
            widening = np.sqrt(np.diag(self._precision) / np.where(left, own, np.inf))
            sizes = residual_sizes(weighted, precision) * left
            over = (sizes > self._limits * np.maximum(widening, 1)).any(axis=0)
            if waiting := [c for c in dead if c not in found and left[c]]:
                worst = waiting[0]
            elif over.any():
                # Of those near the limit, the one whose removal lowers the sum of squares most.
                kind = (sizes / self._limits).max(axis=1).argmax()
                worst = int(
                    (sizes[kind] ** 2 * own * (sizes[kind] > self._limits[kind] / 2)).argmax()
                )
            else:
                break
            found[worst] = sizes[0, worst] ** 2 * own[worst]
            share = precision[worst] / own[worst]
            weighted = weighted - np.outer(weighted[:, worst], share)
            precision = precision - np.outer(precision[worst], share)
        return found
