"""One session's topics on a publisher, with what a late subscriber must be told."""

from collections import Counter
from collections.abc import Callable
from typing import Protocol
from weakref import WeakValueDictionary

import numpy as np

from rtinv.inverse.operator import Operator
from rtinv.transport import wire

_expansions: WeakValueDictionary[str, np.ndarray] = WeakValueDictionary()


class Socket(Protocol):
    def watched(self, topic: bytes) -> bool: ...

    def send(
        self, topic: bytes, seq: int, header: wire.Header, data: np.ndarray | None
    ) -> None: ...


def wire_expansion(operator: Operator) -> np.ndarray:
    """The array of `info`, shared by the sessions that have this model."""
    if (array := _expansions.get(operator.model)) is None:
        array = operator.expansion.reshape(-1, operator.rank).astype(wire.DTYPE)
        _expansions[operator.model] = array
    return array


class Channel:
    """It is a `Sink`.

    Attributes
    ----------
    status, quality, info : dict
        The last of each, whether or not it was watched.
    alarms : dict
        Those that stand, by their source.
    """

    def __init__(self, publisher: Socket, session: str) -> None:
        self.status: wire.Header = {}
        self.quality: wire.Header = {}
        self.info: wire.Header = {}
        self.alarms: dict[object, wire.Header] = {}
        self._publisher = publisher
        self._session = session
        self._seq: Counter[str] = Counter()
        self._topics: dict[str, bytes] = {}  # empty if nobody watches
        self._expansion: Callable[[], np.ndarray] | None = None

    def wants(self, kind: str) -> bool:
        topics = self._topics  # stages ask from their own threads, so it is replaced, not cleared
        if kind not in topics:
            topic = wire.topic(self._session, kind)
            topics[kind] = topic if self._publisher.watched(topic) else b""
        return bool(topics[kind])

    def send(self, kind: str, header: wire.Header, data: np.ndarray | None = None) -> None:
        if kind == "status":
            self.status = header
        elif wire.is_quality(kind, header):
            self.quality = header
        elif kind == "alarm":
            self.alarms.pop(header.get("source"), None)
            if header.get("state") == "raised":
                self.alarms[header.get("source")] = header
        if self.wants(kind):
            self._publisher.send(self._topics[kind], self._seq[kind], header, data)
            self._seq[kind] += 1

    def announce(self, operator: Operator, info: wire.Header) -> None:
        self.describe(info, lambda: wire_expansion(operator))

    def describe(self, info: wire.Header, expansion: Callable[[], np.ndarray]) -> None:
        self.info, self._expansion = info, expansion
        self._send_info()

    def subscriptions_changed(self) -> None:
        self._topics = {}

    def greeted_by(self, prefix: bytes) -> set[str]:
        """The kinds under a new subscription for which there is something to catch up on."""
        kinds = ["info", "modes"] if self.info else []
        if self.alarms:
            kinds.append("alarm")
        return {kind for kind in kinds if wire.topic(self._session, kind).startswith(prefix)}

    def greet(self, kinds: set[str]) -> None:
        if kinds - {"alarm"}:
            self._send_info()
        for alarm in list(self.alarms.values()) if "alarm" in kinds else ():
            self.send("alarm", alarm | {"standing": True})

    def _send_info(self) -> None:
        if self._expansion is not None and self.wants("info"):
            self.send("info", self.info, self._expansion() if self.wants("modes") else None)
