"""Tell the user of the electrodes' health and the signal's quality, without saying it again."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator

from rtinv.errors import listed
from rtinv.pipeline.filtering import HealthChange
from rtinv.transport.wire import Header

_STEADY = 4  # seconds in a row, which outlast the first learning
_AGAIN = 600.0  # s before a fault that has come back is told of again


class SignalNotes:
    """The end of a fault is told only if its beginning was. `quality` and `info` have them all."""

    def __init__(self, keep: Collection[str] = ()) -> None:
        self._keep = keep
        self._verdict, self._told_verdict, self._for = "good", "good", 0
        self._noisy_for: Counter[str] = Counter()
        self._told_at: dict[Hashable, float] = {}
        self._told_bad: set[str] = set()

    def of_health(self, change: HealthChange, seconds: float) -> Iterator[str]:
        """`seconds` is the session's age."""
        if change.silent and self._is_due("silent", seconds):
            yield (
                f"No electrode has a signal at {seconds:.1f} s: all are flat, railed or not finite."
            )
        if back := [name for name in change.before if name in self._told_bad - change.bad.keys()]:
            self._told_bad -= set(back)
            yield f"{listed(back)} {_are(back, 'has', 'have')} recovered."
        new = [name for name in change.bad if name not in change.before]
        new = [name for name in new if self._is_due((name, change.bad[name]), seconds)]
        self._told_bad.update(new)
        for fault in dict.fromkeys(change.bad[name] for name in new):
            names = [name for name in new if change.bad[name] == fault]
            are, recover = _are(names, "is", "are"), _are(names, "it recovers", "they recover")
            yield f"{listed(names)} {are} {fault}, and {are} left out until {recover}."

    def of_quality(self, quality: Header, seconds: float) -> Iterator[str]:
        yield from self._of_verdict(quality, seconds)
        states = dict(zip(quality["channels"], quality["state"], strict=True))
        noisy = [name for name, state in states.items() if state == "noisy"]
        if noisy or self._noisy_for:
            self._noisy_for = Counter({name: self._noisy_for[name] + 1 for name in noisy})
        steady = [name for name in noisy if self._noisy_for[name] == _STEADY]
        steady = [name for name in steady if (name, "noisy") not in self._told_at]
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
        if self._for < _STEADY:
            return
        if verdict == "good":
            is_news = self._told_verdict != "good"
        else:  # a reason's first words stay the same while its figures and electrodes change
            is_news = self._is_due((verdict, *quality["message"].split()[:3]), seconds)
        if is_news:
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
