"""Receive an engine's output, with or without asyncio."""

import time
from collections.abc import Iterable
from functools import partial
from typing import Self

import zmq

from rtinv.system.loops import SLICE, wait_readable
from rtinv.transport import sockets, wire
from rtinv.transport.expanding import Trial
from rtinv.transport.inbox import Frame, Inbox
from rtinv.transport.keys import KeyFile, client_socket, connect
from rtinv.transport.routes.feeds import Feeds

_QUEUE = 64  # messages in the socket's queue; the engine holds more
_MAX_DRAIN = 4096
_MOVING = 0.02  # s between looks, while the session moves to another worker


class Subscriber:
    """Frames from a running engine. Use `with` and `for`, or `async with` and `async for`.

    It may start before the engine, and it reconnects by itself.

    Parameters
    ----------
    endpoint : str
    kinds : str or list of str
        Such as "sources", "regions", "power" or "status".
    session : str
    expand : bool
        Take `modes` and expand them here. They arrive as frames of kind "sources", equal to
        the engine's own, for a few hundredths of the traffic. By default it changes over to that
        if "sources" are asked for, the map is large and this machine is fast enough.
    newest : bool
        Skip all but the newest waiting frame of each kind.
    timeout : float
        Seconds to wait for a frame before `TimeoutError`. By default there is no limit.
    key, server_key : path
        Your .key_secret file and the server's .key file, for a server that has keys.
    """

    def __init__(
        self,
        endpoint: str = wire.DEFAULT_ENDPOINT,
        kinds: str | Iterable[str] = "regions",
        *,
        session: str = wire.DEFAULT_SESSION,
        expand: bool | None = None,
        newest: bool = False,
        timeout: float | None = None,
        key: KeyFile = None,
        server_key: KeyFile = None,
    ) -> None:
        names = [kinds] if isinstance(kinds, str) else list(kinds)
        wanted = {wire.check_name(kind, "kind") for kind in names}
        wire.check_name(session, "session")
        if expand:
            wanted = wanted - {"sources"} | {"modes"}
        self._inbox = Inbox(wanted, bool(expand), newest)
        self._may_expand = expand is None and "sources" in wanted and not wanted & {"modes", "info"}
        self._trial: Trial | None = None
        self._timeout = timeout
        self._silence = f'No {", ".join(names)} from session "{session}" at {endpoint}'
        opened = partial(_connect, key=key, server_key=server_key)
        self._feeds = Feeds(endpoint, session, wanted | {"info"}, opened)

    @property
    def info(self) -> wire.Header | None:
        """The newest `info` header received."""
        return self._inbox.info

    def receive(self, timeout: float | None = None) -> Frame:
        """The next frame. `timeout` replaces the subscriber's own for this call."""
        deadline = self._deadline(timeout)
        while (frame := self._next()) is None:
            zmq.zmq_poll(
                [(s, zmq.POLLIN) for s in self._feeds.sockets],
                int(1000 * self._remaining(deadline)) + 1,
            )
        return frame

    async def areceive(self, timeout: float | None = None) -> Frame:  # noqa: ASYNC109
        """As `receive`, for asyncio."""
        deadline = self._deadline(timeout)
        while (frame := self._next()) is None:
            waited, seconds = self._feeds.sockets, self._remaining(deadline)
            if not any(socket.poll(0) for socket in waited):  # a descriptor signals only changes
                await wait_readable([socket.fileno() for socket in waited], seconds)
        return frame

    def close(self) -> None:
        self._feeds.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Frame:
        return self.receive()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Frame:
        return await self.areceive()

    def _next(self) -> Frame | None:
        for _ in range(_MAX_DRAIN):
            if self._inbox.ready and not self._inbox.newest:
                break
            if (message := self._feeds.receive()) is None:
                break
            self._inbox.put(Frame(*message))
        if self._may_expand and self._inbox.info is not None:
            self._change_over(self._inbox.info)
        return self._inbox.take()

    def _change_over(self, info: wire.Header) -> None:
        """From the engine's sources to its modes, in steps that leave out no sample."""
        inbox, self._trial = self._inbox, self._trial or Trial(info)
        if inbox.has_expanded:
            self._feeds.watch("sources", False)
            self._may_expand = False
        elif self._trial.has_passed and not inbox.expands:
            inbox.kinds, inbox.expands = inbox.kinds | {"modes"}, True
            self._feeds.watch("modes", True)

    def _deadline(self, timeout: float | None) -> float | None:
        timeout = self._timeout if timeout is None else timeout
        return None if timeout is None else time.monotonic() + timeout

    def _remaining(self, deadline: float | None) -> float:
        """Seconds to wait before looking again."""
        most = _MOVING if self._feeds.is_moving else SLICE
        if deadline is None:
            return most
        if (left := deadline - time.monotonic()) <= 0:
            raise TimeoutError(f"{self._silence}. Is `rtinv run` going?")
        return min(left, most)


def _connect(endpoint: str, key: KeyFile, server_key: KeyFile) -> "zmq.Socket[bytes]":
    socket: zmq.Socket[bytes] = client_socket(zmq.SUB)
    socket.setsockopt(zmq.RCVHWM, _QUEUE)
    sockets.keep_alive(socket)
    connect(socket, endpoint, key, server_key)
    return socket
