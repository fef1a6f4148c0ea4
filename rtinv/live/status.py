"""A live session's state, counts and latency, published as `status`."""

from collections import Counter, deque
from collections.abc import Callable
from typing import Literal

from rtinv.transport.wire import Header

State = Literal["waiting", "starting", "running", "stalled", "lost", "error", "stopped"]

COUNTS = ("received", "lost", "gaps", "shed", "shed_sources", "clock_jumps", "reconnects")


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
