"""A session's channel on its worker, and on the front for subscribers that cannot follow it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rtinv.base.callbacks import ignore
from rtinv.transport import wire
from rtinv.transport.channel import Channel, Socket
from rtinv.transport.routes.seam import Seam


class Relay:
    """A worker's stand-in for the front's publisher."""

    def __init__(self) -> None:
        self.prefixes: set[bytes] = set()
        self.put: Callable[..., object] = ignore

    def watched(self, topic: bytes) -> bool:
        return bool(self.prefixes) and wire.subscribed(topic, self.prefixes)

    def send(self, topic: bytes, seq: int, header: wire.Header, data: np.ndarray | None) -> None:
        array = None if data is None else data.astype(wire.DTYPE, copy=False)
        self.put(topic.decode().split("/")[1], seq, header, array)

    def send_small(self, frames: Sequence[Any]) -> None:
        _, kind, header, data = wire.decode(frames)
        self.put(kind, header["seq"], header, data)


class WorkerChannel(Channel):
    """Attributes
    ----------
    is_leaving : bool
        The session goes on elsewhere, so its end here is no news.
    """

    def __init__(self, publisher: Socket, session: str) -> None:
        super().__init__(publisher, session)
        self.is_leaving = False
        self.relay = Relay()
        self.relayed = Channel(self.relay, session)

    def watch(self, prefixes: set[bytes]) -> None:
        """What the front's subscribers want."""
        self.relay.prefixes = prefixes
        self.relayed.subscriptions_changed()
        self.subscriptions_changed()

    def wants(self, kind: str) -> bool:
        return self.is_watched(kind) or self.relayed.is_watched(kind)

    def send(self, kind: str, header: wire.Header, data: np.ndarray | None = None) -> None:
        if self.is_leaving and kind == "status":
            self.status = header
            return
        super().send(kind, header, data)
        if kind == "alarm" or (self.relay.prefixes and kind != wire.ROUTE):
            self.relayed.send(kind, header, data)

    def describe(self, info: wire.Header, expansion: Callable[[], np.ndarray]) -> None:
        super().describe(info, expansion)
        self.relayed.describe(info, expansion)

    def repeater(
        self, kind: str, header: wire.Header
    ) -> Callable[[int, float, bool, np.ndarray], None]:
        direct, relayed = super().repeater(kind, header), self.relayed.repeater(kind, header)

        def repeat(sample: int, time: float, unrepaired: bool, data: np.ndarray) -> None:
            if self.is_watched(kind):
                direct(sample, time, unrepaired, data)
            if self.relay.prefixes and self.relayed.is_watched(kind):
                relayed(sample, time, unrepaired, data)

        return repeat


class FrontChannel(Channel):
    """`watch` is called when its subscriptions have changed, and `ask` with kinds to greet with."""

    def __init__(self, publisher: Socket, session: str) -> None:
        super().__init__(publisher, session)
        self.watch: Callable[[], object] = ignore
        self.ask: Callable[[list[str]], object] = ignore
        self.seam = Seam()

    def pass_on(self, kind: str, seq: int, header: wire.Header, data: np.ndarray | None) -> None:
        if kind in ("status", "alarm"):  # the front has its own to say of these
            self.send(kind, header)
            return
        rows = np.empty((0, 0)) if data is None else data
        if joined := self.seam.join(kind, header | {"seq": seq, "shape": rows.shape}, rows):
            header, rows = joined
            topic = wire.topic(self._session, kind)
            self._publisher.send(topic, header["seq"], header, None if data is None else rows)

    def subscriptions_changed(self) -> None:
        super().subscriptions_changed()
        self.watch()

    def greeted_by(self, prefix: bytes) -> set[str]:
        kinds = "info", "modes", "alarm", wire.ROUTE
        return {kind for kind in kinds if wire.topic(self._session, kind).startswith(prefix)}

    def greet(self, kinds: set[str]) -> None:
        if wire.ROUTE in kinds and self.route:
            self.send(wire.ROUTE, self.route)
        if others := kinds - {wire.ROUTE}:
            self.ask(sorted(others))
