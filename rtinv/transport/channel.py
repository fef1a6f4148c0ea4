"""One session's topics on a publisher, with what a late subscriber must be told."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Protocol
from weakref import WeakValueDictionary

import numpy as np

from rtinv.base.callbacks import ignore
from rtinv.inverse.operator import Operator
from rtinv.transport import wire

_COMPUTED = ("regions", "modes", "sources", "power", "eeg", "uncleaned", "quality")
_expansions: WeakValueDictionary[str, np.ndarray] = WeakValueDictionary()


class Socket(Protocol):
    def watched(self, topic: bytes) -> bool: ...

    def send(
        self, topic: bytes, seq: int, header: wire.Header, data: np.ndarray | None
    ) -> None: ...

    def send_small(self, frames: Sequence[Any]) -> None: ...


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
    route : dict
        In a cluster, where the session is.
    announcing : callable
        Called before a new model is announced.
    """

    def __init__(self, publisher: Socket, session: str) -> None:
        self.status: wire.Header = {}
        self.quality: wire.Header = {}
        self.info: wire.Header = {}
        self.alarms: dict[object, wire.Header] = {}
        self.route: wire.Header = {}
        self.announcing: Callable[[], object] = ignore
        self._wanted: frozenset[str] | None = None
        self._publisher = publisher
        self._session = session
        self._seq: defaultdict[str, int] = defaultdict(int)
        self._topics: dict[str, bytes] = {}  # empty if nobody watches
        self._expansion: Callable[[], np.ndarray] | None = None

    @property
    def wanted(self) -> frozenset[str]:
        """Of the kinds that the engine makes of its samples."""
        if self._wanted is None:
            self._wanted = frozenset(filter(self.wants, _COMPUTED))
        return self._wanted

    def repeater(
        self, kind: str, header: wire.Header
    ) -> Callable[[int, float, bool, np.ndarray], None]:
        """A quick `send` for a wanted kind. It takes `sample`, `time`, `unrepaired` and float32."""
        topic, pack = wire.topic(self._session, kind), wire.Repeated(header).pack
        seq, send = self._seq, self._publisher.send_small

        def repeat(sample: int, time: float, unrepaired: bool, data: np.ndarray) -> None:
            send((topic, pack(seq[kind], sample, time, unrepaired, data.shape), data))
            seq[kind] += 1

        return repeat

    def wants(self, kind: str) -> bool:
        return self.is_watched(kind)

    def is_watched(self, kind: str) -> bool:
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
        elif kind == wire.ROUTE:
            self.route = header
        elif kind == "alarm":
            self.alarms.pop(header.get("source"), None)
            if header.get("state") == "raised":
                self.alarms[header.get("source")] = header
        self._publish(kind, header, data)

    def announce(self, operator: Operator, info: wire.Header) -> None:
        self.announcing()
        self.describe(info, lambda: wire_expansion(operator))

    def describe(self, info: wire.Header, expansion: Callable[[], np.ndarray]) -> None:
        self.info, self._expansion = info, expansion
        self._send_info()

    def subscriptions_changed(self) -> None:
        self._topics, self._wanted = {}, None

    def greeted_by(self, prefix: bytes) -> set[str]:
        """The kinds under a new subscription for which there is something to catch up on."""
        kinds = ["info", "modes"] if self.info else []
        if self.alarms:
            kinds.append("alarm")
        if self.route:
            kinds.append(wire.ROUTE)
        return {kind for kind in kinds if wire.topic(self._session, kind).startswith(prefix)}

    def greet(self, kinds: set[str]) -> None:
        if wire.ROUTE in kinds:
            self._publish(wire.ROUTE, self.route)
        if kinds & {"info", "modes"}:
            self._send_info()
        for alarm in list(self.alarms.values()) if "alarm" in kinds else ():
            self._publish("alarm", alarm | {"standing": True})

    def _send_info(self) -> None:
        if self._expansion is not None and self.is_watched("info"):
            array = self._expansion() if self.is_watched("modes") else None
            self._publish("info", self.info, array)

    def _publish(self, kind: str, header: wire.Header, data: np.ndarray | None = None) -> None:
        if self.is_watched(kind):
            self._publisher.send(self._topics[kind], self._seq[kind], header, data)
            self._seq[kind] += 1
