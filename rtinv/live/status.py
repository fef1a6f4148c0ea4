"""A live session's state, counts and latency, published as `status`."""

from collections import Counter, deque
from collections.abc import Callable
from typing import Literal

from rtinv.transport.wire import Header

State = Literal["waiting", "starting", "running", "stalled", "lost", "error", "stopped"]

COUNTS = ("received", "lost", "gaps", "shed", "shed_sources", "clock_jumps", "reconnects")

_LOSS_WINDOW, _NOTABLE_LOSS = 5.0, 0.02  # s, and the share of its samples


class Status:
    """`changed` is called when the state does, and `tell` with each line for the user."""

    def __init__(self, changed: Callable[[], None], tell: Callable[[str], None]) -> None:
        self.state: State = "waiting"
        self.message = ""
        self.counts = Counter(dict.fromkeys(COUNTS, 0))
        self.latencies: deque[float] = deque(maxlen=4096)
        self.warnings: deque[str] = deque(maxlen=16)
        self._changed = changed
        self._tell = tell

    def enter(self, state: State, message: str = "") -> None:
        if (state, message) != (self.state, self.message):
            self.state, self.message = state, message
            if message:
                self._tell(message)
            self._changed()

    def warn(self, message: str) -> None:
        if not self.warnings or message != self.warnings[-1]:
            self.warnings.append(message)
            self._tell(message)

    def header(self) -> Header:
        """The status now. Latency covers the time since the last call."""
        ordered = sorted(self.latencies)
        self.latencies.clear()
        return {
            "state": self.state,
            "message": self.message,
            "warnings": list(self.warnings),
            "latency": ordered[len(ordered) // 2] if len(ordered) else None,
            "latency_max": ordered[-1] if len(ordered) else None,
            "bad_channels": {},
            "plugins": {},
            "alarms": (),
            "repaired": (),
            **self.counts,
        }


class LossWatch:
    """Tells of a connection that loses samples, at most once a minute."""

    def __init__(self, status: Status, now: float) -> None:
        self.count = 0
        self._status = status
        self._since, self._received, self._quiet_until = now, status.counts["received"], now

    def check(self, now: float) -> None:
        if now - self._since < _LOSS_WINDOW:
            return
        received = self._status.counts["received"] - self._received
        share = self.count / max(1, self.count + received)
        if share > _NOTABLE_LOSS and now >= self._quiet_until:
            self._quiet_until = now + 60
            self._status.warn(
                f"{share:.0%} of the last {now - self._since:.0f} s of samples were lost on the "
                "way. Move the receiver closer, or use a cable."
            )
        self._since, self._received, self.count = now, self._received + received, 0
