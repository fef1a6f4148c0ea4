"""The newest epochs of one kind, and which of them go into a fit."""

from collections import Counter, deque
from collections.abc import Sequence

from rtinv_evoked import Epoch

MAX_EPOCHS = 512
MAX_CONDITIONS = 8
_OFTEN = 0.1  # an electrode that was bad in more of the epochs is left out of all


class Pool:
    """Each `step` samples of an epoch are averaged, so that at most `most` are kept.

    Attributes
    ----------
    count : int
        Of all the epochs that were ever added.
    fitted : int
        What that was at the last fit.
    """

    def __init__(self, most: int, memory: float) -> None:
        self.count = self.fitted = 0
        self.step = 1
        self._most = most
        self._epochs: deque[tuple[Epoch, frozenset[str]]] = deque(
            maxlen=int(min(memory, MAX_EPOCHS))
        )

    def add(self, epoch: Epoch, bads: Sequence[str]) -> None:
        self.count += 1
        self.step = -(-len(epoch.eeg) // self._most)
        rows = len(epoch.eeg) // self.step
        eeg = epoch.eeg[: rows * self.step].reshape(rows, self.step, -1).mean(axis=1)
        self._epochs.append((epoch._replace(eeg=eeg), frozenset(bads)))

    def take(self, bads: Sequence[str]) -> tuple[list[Epoch], list[str]]:
        """The clean epochs of the commonest conditions, and the electrodes to leave out."""
        self.fitted = self.count
        faults = Counter(name for _, names in self._epochs for name in names)
        out = {*bads, *(name for name, n in faults.items() if n > _OFTEN * len(self._epochs))}
        if not any(names <= out for _, names in self._epochs):
            out |= set(faults)
        clean = [epoch for epoch, names in self._epochs if names <= out]
        common = dict(Counter(epoch.label for epoch in clean).most_common(MAX_CONDITIONS))
        return [epoch for epoch in clean if epoch.label in common], sorted(out)
