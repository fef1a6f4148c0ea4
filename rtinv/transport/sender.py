"""Push EEG to `rtinv serve` from where LSL does not reach."""

import itertools
import operator
import random
import secrets
from collections import deque
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import zmq
from numpy.typing import ArrayLike

from rtinv.errors import InputError
from rtinv.system.clocks import FromMonotonic, fine_clock
from rtinv.transport import sockets, wire
from rtinv.transport.keys import KeyFile, client_socket, connect
from rtinv.transport.routes.way import Way

_POLL = (1.0, 0.05)  # s between asking what has arrived: as a rule, and while behind
_WINDOW = (8, 1024)  # messages that may be on their way: after a setback, and at most
_PATIENCE = 5.0  # s for which a refusal that may pass is put up with
_REPLAYED = 5.0  # s
_MAX_MARKERS = 4096
_MAX_LABEL_BYTES = 16384
_MAX_LOST = 2**32


class Sender:
    """One headset's connection. What the server has not confirmed is sent again.

    It has no thread: it does its work in `push`, which never blocks, and in `flush`. If the server
    refuses the session, the next call raises `InputError` with its reason.

    Parameters
    ----------
    endpoint : str
        The server's ingest socket, by default tcp://127.0.0.1:5567 on its own machine.
    session : str
    channels : list of str
    sfreq : float
    unit : str
        Of the values, such as "V" or "uV".
    buffer : float
        Seconds of samples to keep while the server is away. Older ones become a gap.
    key, server_key : path
        Your .key_secret file and the server's .key file, for a server that has keys.

    Attributes
    ----------
    dropped : int
        Samples that left the buffer unconfirmed.
    """

    def __init__(
        self,
        endpoint: str,
        session: str,
        channels: Sequence[str],
        sfreq: float,
        *,
        unit: str = "V",
        buffer: float = 60.0,
        key: KeyFile = None,
        server_key: KeyFile = None,
    ) -> None:
        if (
            isinstance(channels, str)
            or not len(channels)
            or not (0 < sfreq < np.inf and buffer > 0)
        ):
            raise InputError("Give a list of channel labels, and a positive sfreq and buffer.")
        self.dropped = 0
        self._from_monotonic = FromMonotonic()
        self._session = wire.check_name(session, "session")
        self._link = {"link": secrets.token_hex(8)}
        self._about = {"channels": list(map(str, channels)), "sfreq": float(sfreq), "unit": unit}
        self._width, self._sfreq, self._endpoint = len(channels), float(sfreq), endpoint
        self._capacity = buffer * sfreq
        self._messages: deque[tuple[list[Any], int]] = deque()  # with their numbers of samples
        self._oldest = self._sent = self._held = self._sample = self._poll = self._rewound = 0
        self._asked: deque[tuple[int, int]] = deque(maxlen=256)  # each poll, and `_sent` by then
        self._polled = -np.inf
        self._start: float | None = None  # when sample 0 was measured
        self._refused: float | None = None
        self._behind = False
        self._answered, self._window = 0, _WINDOW[1]
        self._confirmed: deque[tuple[list[Any], int]] = deque()  # lately, by a cluster's worker
        self._confirmed_samples = self._confirmed_until = 0
        self._way, self._keys = Way(endpoint), (key, server_key)
        self._socket = self._connect()

    def push(self, eeg: ArrayLike, time: float | None = None, lost: int = 0) -> None:
        """Send `(samples, channels)`.

        `time` is when the first was measured, by `time.monotonic()`. Without it, time runs on from
        the first push at `sfreq`. `lost` counts the samples that the device lost just before.
        """
        try:
            data, lost = np.array(eeg, wire.DTYPE, order="C"), operator.index(lost)
        except (TypeError, ValueError):
            raise InputError("Push an array of numbers, and a whole number as `lost`.") from None
        if data.ndim != 2 or data.shape[1] != self._width:
            raise InputError(f"Push (samples, {self._width}), not {data.shape}.")
        if not 0 <= lost <= _MAX_LOST:
            raise InputError(f"`lost` must be from 0 to {_MAX_LOST:,} samples, not {lost}.")
        if time is not None:
            self._start = self._from_monotonic(_seconds(time)) - (self._sample + lost) / self._sfreq
        self._sample += lost
        if self._start is None and len(data):
            self._start = fine_clock() - (self._sample + len(data) - 1) / self._sfreq
        step = max(1, wire.SENDER_MESSAGE_BYTES // (4 * self._width))
        for first in range(0, len(data), step):
            part, when = data[first : first + step], (self._start or 0) + self._sample / self._sfreq
            self._queue("eeg", {"sample": self._sample, "time": when}, part)
            self._sample += len(part)
        self._exchange()

    def mark(self, label: str, time: float | None = None) -> None:
        """Send a marker, by default at the newest sample."""
        newest = (
            fine_clock() if self._start is None else self._start + (self._sample - 1) / self._sfreq
        )
        try:
            fits = len(str(label).encode()) <= _MAX_LABEL_BYTES
        except UnicodeEncodeError:
            fits = False
        if not fits:
            raise InputError(f"A label must be at most {_MAX_LABEL_BYTES:,} bytes of UTF-8 text.")
        when = newest if time is None else self._from_monotonic(_seconds(time))
        self._queue("markers", {"label": str(label), "time": when})
        self._exchange()

    def flush(self, timeout: float = 10.0) -> None:
        """Wait until the server has confirmed everything, or raise `TimeoutError`."""
        deadline = fine_clock() + timeout
        while self._messages:
            self._behind = True
            self._exchange()
            if self._messages and fine_clock() > deadline:
                raise TimeoutError(
                    f"{self._held} samples are not confirmed by {self._endpoint}. Is `rtinv serve` "
                    "going, and does it know your key?"
                )
            self._socket.poll(20 if self._messages else 0)

    def close(self, timeout: float = 10.0) -> None:
        """Flush, and end the session."""
        if not self._socket.closed:
            try:
                if self._oldest or self._messages:
                    self._queue("bye", {})
                    self.flush(timeout)
            finally:
                self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:
            self.close()
        self._socket.close()

    def _connect(self) -> "zmq.Socket[bytes]":
        socket = client_socket(zmq.DEALER)
        socket.set(zmq.IMMEDIATE, 1)  # nothing queues for a connection that is down
        socket.set(zmq.RCVHWM, 0)  # only answers come, and a heartbeat must not meet a full queue
        socket.set(zmq.HEARTBEAT_IVL, 5000)
        socket.set(zmq.HEARTBEAT_TIMEOUT, 10000)
        connect(socket, self._way.endpoint, *self._keys)
        return socket

    def _move(self, endpoint: str) -> None:
        """The next worker may go on from a moment ago, so it is offered what the last confirmed."""
        self._way.go(endpoint)
        self._socket.close()
        self._socket = self._connect()
        self._messages.extendleft(reversed(self._confirmed))
        self._oldest -= len(self._confirmed)
        self._held += self._confirmed_samples
        self._drop_confirmed()
        self._sent, self._polled, self._behind = self._oldest, -np.inf, True

    def _drop_confirmed(self) -> None:
        self._confirmed.clear()
        self._confirmed_samples = 0

    def _confirm(self) -> None:
        if self._way.has_workers:
            self._confirmed.append(self._messages[0])
            self._confirmed_samples += self._messages[0][1]
        while (
            self._confirmed_samples > _REPLAYED * self._sfreq or len(self._confirmed) > _MAX_MARKERS
        ):
            self._confirmed_samples -= self._confirmed.popleft()[1]
        self._forget()
        self._confirmed_until = max(self._confirmed_until, self._oldest)

    def _queue(self, kind: str, header: wire.Header, data: np.ndarray | None = None) -> None:
        seq, count = self._oldest + len(self._messages), 0 if data is None else len(data)
        frames = wire.encode(wire.topic(self._session, kind), seq, header | self._link, data)
        self._messages.append((frames, count))
        self._held += count
        while len(self._messages) > 1 and (
            self._held > self._capacity or len(self._messages) > self._held + _MAX_MARKERS
        ):
            is_unconfirmed, count = self._oldest >= self._confirmed_until, self._forget()
            self.dropped += count if is_unconfirmed else 0
            self._drop_confirmed()  # they no longer lead up to the rest

    def _forget(self) -> int:
        count = self._messages.popleft()[1]
        self._oldest, self._held = self._oldest + 1, self._held - count
        if self._sent < self._oldest:  # the server must hear at once that this one will not come
            self._sent, self._polled = self._oldest, -np.inf
        return count

    def _exchange(self) -> None:
        expecting = self._behind or self._answered < self._poll
        while expecting and (frames := sockets.receive(self._socket)):
            self._learn(*wire.decode([frame.bytes for frame in frames])[1:3])
        try:
            # While the last poll is unanswered, another would only add to the server's load.
            if fine_clock() - self._polled > _POLL[self._behind and self._answered == self._poll]:
                self._hello()
            done = self._sent - self._oldest
            if done == len(self._messages) - 1 and done < self._window:  # the usual case, quickly
                waiting: Any = [self._messages[-1]]
            else:
                waiting = list(itertools.islice(self._messages, done, max(done, self._window)))
            for message, _ in waiting:
                sockets.send(self._socket, message)
                self._sent += 1
            self._behind = self._behind or len(self._messages) > self._window // 2
        except zmq.Again:
            self._behind = True
        if self._way.has_workers and (other := self._way.way_out(fine_clock())):
            self._move(other)

    def _greeting(self) -> wire.Header:
        now = fine_clock()
        news = {"poll": self._poll + 1, "clock": now, "avoid": self._way.avoided(now)}
        return self._about | self._link | news

    def _hello(self) -> None:
        header = self._greeting()
        try:
            sockets.send(
                self._socket, wire.encode(wire.topic(self._session, "hello"), self._oldest, header)
            )
        except zmq.Again:
            self._sent, self._polled = self._oldest, -np.inf  # start over on the next connection
            self._way.asked(fine_clock(), sent=False)
            raise
        self._way.asked(fine_clock(), sent=True)
        self._poll, self._polled = self._poll + 1, fine_clock()
        self._asked.append((self._poll, self._sent))

    def _learn(self, kind: str, header: wire.Header) -> None:
        self._way.answered()
        if kind == wire.ROUTE and str(header["endpoint"]).startswith("tcp://"):
            self._move(header["endpoint"])
        elif kind == "refused" and header["reason"] == "unknown" and self._way.is_direct:
            self._move(self._way.front)
        elif kind == "refused":
            self._behind = True
            if header["reason"] in ("rate", "unknown") and header["retry"]:
                return
            self._refused = self._refused or fine_clock()
            if not header["retry"] or fine_clock() - self._refused > _PATIENCE:
                raise InputError(f'The server refused "{self._session}": {header["message"]}')
        elif kind == "ack":
            self._refused, due, poll = None, header["next"], header["poll"]
            self._answered = poll
            if poll == 1:  # so that senders which start together spread out
                self._polled -= _POLL[0] * random.random()
            self._sent = max(self._sent, min(due, self._oldest + len(self._messages)))
            while self._messages and self._oldest < due:
                self._confirm()
            self._behind = due < dict(self._asked).get(poll, 0)
            if not self._behind:
                self._window = min(2 * self._window, _WINDOW[1])
            elif poll > self._rewound:  # later polls left before this rewinding
                # Sending everything again at once would keep a busy server busy.
                self._sent, self._rewound, self._window = self._oldest, self._poll, _WINDOW[0]


def _seconds(time: float) -> float:
    """A message that the server must refuse would block all that follow it."""
    if not abs(time) < wire.MAX_TIME:
        raise InputError(f"`time` must be in seconds, as from time.monotonic(), not {time}.")
    return float(time)
