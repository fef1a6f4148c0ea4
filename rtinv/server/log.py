"""The server's log: one JSON object a line."""

import json
import time
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime

_QUIET = 1.0  # s between lines about one kind of refusal


class Log:
    """Attributes
    ----------
    refusals : Counter
        By reason. All are counted, though a flood of them is not written.
    """

    def __init__(self, write: Callable[[str], object]) -> None:
        self.refusals: Counter[str] = Counter()
        self.write = write
        self._last: dict[str, float] = {}

    def __call__(self, event: str, level: str = "info", **fields: object) -> None:
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        self.write(json.dumps({"time": now, "level": level, "event": event, **fields}))

    def refused(self, reason: str, message: str) -> None:
        self.refusals[reason] += 1
        if time.monotonic() - self._last.get(reason, -_QUIET) >= _QUIET:
            self._last[reason] = time.monotonic()
            self("refused", "warning", reason=reason, message=message, count=self.refusals[reason])
