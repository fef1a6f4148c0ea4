"""Tell the user of the electrodes' health and the signal's quality, without saying it again."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator

from rtinv.errors import listed
from rtinv.pipeline.filtering import HealthChange
from rtinv.signal.quality.judge import VERDICTS
from rtinv.transport.wire import Header

_STEADY = 4  # seconds in a row, which outlast the first learning
_STEADY_AGAIN = 60  # the same, for a signal that was called good before and did not stay so
_AGAIN = 600.0  # s before the same reason is given again


class SignalNotes:
    """Never leaves a note standing that is better than the truth. `quality` has every change."""

    def __init__(self, keep: Collection[str] = ()) -> None:
        self._keep = keep
        self._verdict, self._told_verdict, self._for = "good", "good", 0
        self._good_after = _STEADY
        self._noisy_for: Counter[str] = Counter()
        self._told_at: dict[Hashable, float] = {}
        self._left_out: Counter[str] = Counter()  # how often each electrode was

    def of_health(self, change: HealthChange, seconds: float) -> Iterator[str]:
        """`seconds` is the session's age."""
        if change.silent and self._is_due("silent", seconds):
            yield (
                f"No electrode has a signal at {seconds:.1f} s: all are flat, railed or not finite."
            )
        back = [name for name in change.before if name not in change.bad]
        if back := [name for name in back if self._left_out[name] == 1]:
            yield f"{listed(back)} {_are(back, 'has', 'have')} recovered."
        groups = defaultdict[tuple[str, int], list[str]](list)
        for name, fault in change.bad.items():
            if name not in change.before:
                self._left_out[name] += 1
                groups[fault, self._left_out[name]].append(name)
        for (fault, count), names in groups.items():
            are, they = _are(names, "is", "are"), _are(names, "it", "they")
            if count == 1:
                recover = _are(names, "recovers", "recover")
                yield f"{listed(names)} {are} {fault}, and {are} left out until {they} {recover}."
            elif count == 2:
                fate = f"From now on {they} {are} left out whenever faulty, with no more notes."
                yield f"{listed(names)} {are} {fault} again. {fate}"

    def of_quality(self, quality: Header, seconds: float) -> Iterator[str]:
        yield from self._of_verdict(quality, seconds)
        states = dict(zip(quality["channels"], quality["state"], strict=True))
        is_usable = quality["verdict"] != "unusable"  # or single electrodes are beside the point
        noisy = [name for name, state in states.items() if state == "noisy" and is_usable]
        if noisy or self._noisy_for:
            self._noisy_for = Counter({name: self._noisy_for[name] + 1 for name in noisy})
        steady = [name for name in noisy if self._noisy_for[name] == _STEADY]
        steady = [name for name in steady if not self._left_out[name]]
        if names := [name for name in steady if self._is_new((name, "own noise"))]:
            have, own = _are(names, "has", "have"), _are(names, "its", "their")
            yield f"{listed(names)} {have} much noise of {own} own. Check the contact there."
        for name, state in states.items():
            if state == "reference" and self._is_new((name, state)):
                yield f"{name} holds only zeros, and is used as the reference that it seems to be."
        if quality["mains"] and self._is_new(quality["mains"]):
            fate = "kept as asked" if "mains" in self._keep else "notched"
            yield f"Mains hum at {quality['mains']:g} Hz was found, and is {fate}."

    def _of_verdict(self, quality: Header, seconds: float) -> Iterator[str]:
        verdict = quality["verdict"]
        self._for = self._for + 1 if verdict == self._verdict else 1
        self._verdict = verdict
        if verdict == "good":
            if self._for < self._good_after or self._told_verdict == "good":
                return
            self._good_after = _STEADY_AGAIN
        else:
            if self._for < _STEADY:
                return
            # A reason's first words stay the same while its figures and electrodes change.
            is_due = self._is_due((verdict, *quality["message"].split()[:3]), seconds)
            if not is_due and VERDICTS.index(verdict) <= VERDICTS.index(self._told_verdict):
                return
        self._told_verdict = verdict
        yield f"Quality: {verdict}. {quality['message']}"

    def _is_due(self, subject: Hashable, seconds: float) -> bool:
        if seconds < self._told_at.get(subject, -_AGAIN) + _AGAIN:
            return False
        self._told_at[subject] = seconds
        return True

    def _is_new(self, subject: Hashable) -> bool:
        return subject not in self._told_at and self._is_due(subject, 0.0)


def _are(names: Collection[str], one: str, several: str) -> str:
    return one if len(names) == 1 else several
