"""Tell the user what `quality` says, but only when it has changed for good."""

from collections import Counter
from collections.abc import Iterator

from rtinv.errors import listed
from rtinv.transport.wire import Header

_STEADY = 4  # seconds in a row, which outlast the first learning


class QualityNotes:
    def __init__(self) -> None:
        self._verdict, self._told_verdict, self._for = "good", "good", 0
        self._noisy_for: Counter[str] = Counter()
        self._told: set[object] = set()

    def after(self, quality: Header) -> Iterator[str]:
        self._for = self._for + 1 if quality["verdict"] == self._verdict else 1
        self._verdict = quality["verdict"]
        if self._for == _STEADY and self._verdict != self._told_verdict:
            self._told_verdict = self._verdict
            yield f"Quality: {self._verdict}. {quality['message']}"
        states = dict(zip(quality["channels"], quality["state"], strict=True))
        noisy = [name for name, state in states.items() if state == "noisy"]
        if noisy or self._noisy_for:
            self._noisy_for = Counter({name: self._noisy_for[name] + 1 for name in noisy})
        if names := [n for n in noisy if self._noisy_for[n] >= _STEADY and self._is_new(n)]:
            yield f"Much noise of their own is at {listed(names)}. Check the contact there."
        for name, state in states.items():
            if state == "reference" and self._is_new((name, state)):
                yield f"{name} holds only zeros, and is used as the reference that it seems to be."
        if quality["mains"] and self._is_new(quality["mains"]):
            yield f"Mains hum at {quality['mains']:g} Hz was found, and is notched."

    def _is_new(self, subject: object) -> bool:
        new = subject not in self._told
        self._told.add(subject)
        return new
