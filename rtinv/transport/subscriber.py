"""Receive an engine's output, with or without asyncio."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import zmq

from rtinv.system.loops import SLICE, wait_readable
from rtinv.transport import sockets, wire
from rtinv.transport.keys import KeyFile, client_socket, connect
from rtinv.transport.routes.feeds import Feeds

_DESCRIBED = ("sources", "modes", "regions", "power", "eeg")  # these wait for their `info`
_QUEUE = 64  # messages in the socket's queue; the engine holds more
_MAX_WAITING = 1024
_MAX_DRAIN = 4096
_MOVING = 0.02  # s between looks, while the session moves to another worker


@dataclass(frozen=True, slots=True)
class Frame:
    """One message. Header keys read as attributes or items: `frame.time`, `frame["state"]`.

    Attributes
    ----------
    session, kind : str
    header : dict
    data : array, (rows, columns)
        Float32; (0, 0) if the message has none.
    info : dict or None
        The `info` header of the model that made it: channels, positions, region names.
    missed : int
        Messages of this kind that this subscriber lost or skipped just before it.
    """

    session: str
    kind: str
    header: wire.Header = field(repr=False)
    data: np.ndarray = field(repr=False)
    info: wire.Header | None = field(default=None, repr=False)
    missed: int = 0

    def __getitem__(self, key: str) -> Any:
        return self.header[key]

    def __getattr__(self, key: str) -> Any:
        if key != "header" and key in self.header:
            return self.header[key]
        raise AttributeError(f"This frame has no {key!r}.")

    @property
    def times(self) -> np.ndarray:
        """When each row was measured, on the engine's LSL clock."""
        start, sfreq = self["time"], self["sfreq"] or 1
        if not isinstance(start, int | float) or not isinstance(sfreq, int | float):
            raise wire.WireError("The `time` and `sfreq` of a message must be numbers.")
        return float(start) + np.arange(len(self.data)) / float(sfreq)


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
        the engine's own, for a few hundredths of the traffic.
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
        expand: bool = False,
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
        self._inbox = Inbox(wanted, expand, newest)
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
        return self._inbox.take()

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


class Inbox:
    """Pairs frames with their model's `info`, counts what was missed, and expands modes."""

    def __init__(self, kinds: set[str], expand: bool, newest: bool) -> None:
        self.info: wire.Header | None = None
        self.newest = newest
        self.ready: deque[tuple[Frame, Any]] = deque()
        self._kinds = kinds
        self._expand = expand
        self._expansion: Any = None
        self._waiting: deque[Frame] = deque(maxlen=_MAX_WAITING)
        self._last_seq: dict[str, int] = {}

    def put(self, frame: Frame) -> None:
        frames = [frame]
        if frame.kind == "info":
            self._learn(frame)
            frames += [old for old in self._waiting if old["model"] == frame["model"]]
            self._waiting.clear()
        for each in frames:
            if each.kind in _DESCRIBED and not self._understands(each):
                self._waiting.append(each)
            elif each.kind in self._kinds:
                if self.newest:
                    self.ready = deque(item for item in self.ready if item[0].kind != each.kind)
                self.ready.append((replace(each, info=self.info), self._expansion))

    def take(self) -> Frame | None:
        if not self.ready:
            return None
        frame, expansion = self.ready.popleft()
        seq = frame["seq"]
        if (missed := seq - self._last_seq.get(frame.kind, seq) - 1) > 0:
            frame = replace(frame, missed=missed)
        self._last_seq[frame.kind] = seq
        if self._expand and frame.kind == "modes" and frame.info:
            if frame.data.shape[1] != expansion.n_modes:
                raise wire.WireError("These modes do not match their `info`.")
            data = expansion(frame.data)
            header = frame.header | {"shape": list(data.shape), "unit": frame.info["unit"]}
            return replace(frame, kind="sources", header=header, data=data)
        return frame

    def _learn(self, frame: Frame) -> None:
        if self.info is None or self.info["model"] != frame["model"]:
            self._expansion = None
        self.info = frame.header
        if self._expand and self._expansion is None and frame.data.size:
            from rtinv.inverse.kernels import PackedExpansion

            (rows, modes), count = frame.data.shape, frame.header.get("n_orientations")
            if count not in (1, 3) or rows % count or frame.header.get("n_modes") != modes:
                raise wire.WireError("The expansion in this `info` does not match its header.")
            self._expansion = PackedExpansion(frame.data.reshape(-1, int(count), modes))

    def _understands(self, frame: Frame) -> bool:
        if self.info is None or self.info["model"] != frame["model"]:
            return False
        return not (self._expand and frame.kind == "modes" and self._expansion is None)
