"""How often each key may ask for something."""

from rtinv.errors import InputError
from rtinv.server.gate.access import Access

BURST = 3.0  # s of a rate limit that may come at once


class Refusal(InputError):
    def __init__(self, reason: str, message: str, retry: bool = False) -> None:
        super().__init__(message)
        self.reason = reason
        self.retry = retry


class Quotas:
    """Without keys, each connection has a quota of its own."""

    def __init__(self, access: Access, usual_rate: float) -> None:
        self._access = access
        self._usual_rate = usual_rate
        self._used: dict[str | bytes, float] = {}  # how far into the future
        self._tidied = 0.0

    def charge(self, key: str, peer: bytes, now: float) -> None:
        if now > self._tidied + BURST:
            self._used = {who: until for who, until in self._used.items() if until > now}
            self._tidied = now
        rate = self._access.of(key).max_request_rate or self._usual_rate
        self._used[key or peer] = charged(self._used.get(key or peer, 0.0), rate, now)


def charged(used: float, rate: float, now: float) -> float:
    """How far into the future a limit is used up after one more request, if that is allowed."""
    if used > now + BURST:
        raise Refusal("rate", f"The limit is {rate:g} requests a second. Ask more slowly.", True)
    return max(used, now) + 1 / rate
