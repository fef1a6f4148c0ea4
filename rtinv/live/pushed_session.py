"""A live session on samples that a sender pushes in."""

import contextlib
from collections.abc import Callable

from rtinv.config.schema import Config
from rtinv.inputs.backlog import PushedBacklog
from rtinv.inputs.stream import Description, Marker, StreamLost
from rtinv.live.session import Session
from rtinv.transport.sink import Sink


class PushedSession(Session):
    """Put chunks into `backlog` at any time. The session ends after `backlog.end()`."""

    def __init__(
        self, config: Config, sink: Sink, tell: Callable[[str], None], description: Description
    ) -> None:
        super().__init__(config, sink, tell)
        self.backlog = PushedBacklog()
        self._description = description

    def mark(self, marker: Marker) -> None:
        self._mark(lambda _: marker)

    async def _follow(self, ready: Callable[[], None]) -> None:
        steps = await self._build(self._description)
        ready()
        with contextlib.suppress(StreamLost):
            await self._read(self.backlog, steps)
