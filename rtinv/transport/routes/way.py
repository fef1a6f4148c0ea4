"""Where a sender should send: to the endpoint that it was given, or to a worker behind that."""

import math

_SILENCE = 3.0  # s without an answer, after which the other is tried
_DETOUR = 30.0  # s through the front, before a worker that fell silent is tried again


class Way:
    def __init__(self, front: str) -> None:
        self.front = self.endpoint = front
        self._worker: str | None = None
        self._has_answered = False  # the worker
        self._avoid_until = -math.inf
        self._waiting_since, self._has_asked = math.inf, False

    @property
    def has_workers(self) -> bool:
        return self._worker is not None

    @property
    def is_direct(self) -> bool:
        return self.endpoint != self.front

    def avoided(self, now: float) -> str:
        """The worker that the front should not send it to."""
        return self._worker if self._worker and now < self._avoid_until else ""

    def asked(self, now: float, sent: bool) -> None:
        """A hello was sent, or could not be for lack of a connection."""
        if self._waiting_since == math.inf or (sent and not self._has_asked):
            self._waiting_since = now
        self._has_asked |= sent

    def answered(self) -> None:
        self._waiting_since, self._has_asked = math.inf, False
        self._has_answered |= self.is_direct

    def go(self, endpoint: str) -> None:
        if endpoint not in (self.front, self._worker):
            self._worker, self._has_answered, self._avoid_until = endpoint, False, -math.inf
        self.endpoint, self._waiting_since, self._has_asked = endpoint, math.inf, False

    def way_out(self, now: float) -> str | None:
        """The endpoint to try instead, if this one has been silent for too long."""
        if self._worker is None or now < self._waiting_since + _SILENCE:
            return None
        if self.endpoint == self.front:
            return self._worker
        self._avoid_until = now + _DETOUR if self._has_answered else math.inf
        return self.front
