"""The count of a session's samples."""

from dataclasses import dataclass


@dataclass
class SampleClock:
    """How far a session has come, in filtered samples.

    Attributes
    ----------
    sample : int
        The index of the next one. Lost samples take up indices too.
    time : float
        When the last one was measured.
    """

    sfreq: float
    sample: int = 0
    time: float = 0.0

    def advance(self, count: int, last_time: float) -> None:
        self.sample += count
        self.time = last_time

    def skip(self, count: int) -> None:
        self.advance(count, self.time + count / self.sfreq)

    def sample_at(self, time: float) -> int:
        return self.sample - 1 + round((time - self.time) * self.sfreq)
