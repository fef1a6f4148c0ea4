"""Read one LSL stream, on a thread of its own or in turns with others."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from rtinv.inputs.backlog import Batch, Offer, decline
from rtinv.inputs.lsl.pull import Puller
from rtinv.inputs.stream import Channel, Description, StreamLost
from rtinv.inputs.timing.timeline import Timeline
from rtinv.signal.ring import RingBuffer
from rtinv.system.clocks import clock

_BUFFER_SECONDS = 10
_BUFFER_BYTES = 64 << 20
_PULL_TIMEOUT = 0.1  # only so that the thread notices `close`; data wakes it at once
_CONNECT_TIMEOUT = 3.0
_SYNC_INTERVAL = 5.0

Deliver = Callable[[np.ndarray, np.ndarray, float], object]


def describe(info: Any) -> Description:
    """The metadata of a stream, from the full info that only an inlet gives."""
    desc = info.desc()
    parent = desc if desc.child("channels").empty() else desc.child("channels")
    factor = desc.child("amplifier").child("settings").child_value("resolutionfactor")
    channels, positions = [], {}
    for node in _children(parent, "channel"):
        label = node.child_value("label") or node.child_value("name")
        scale = _number(node.child_value("scaling_factor") or factor, 1.0) or 1.0
        channels.append(Channel(label, node.child_value("type"), node.child_value("unit"), scale))
        place = node.child("location")
        x, y, z = (_number(place.child_value(a) or place.child_value(a.lower()), 0) for a in "XYZ")
        if x or y or z:
            positions[label] = (x, y, z)
    count = info.channel_count()
    return Description(
        name=info.name(),
        sfreq=info.nominal_srate(),
        channels=tuple(channels + [Channel()] * count)[:count],
        integer=info.channel_format() not in (pylsl.cf_float32, pylsl.cf_double64),
        positions=positions,
        single_precision=info.channel_format() in (pylsl.cf_float32, pylsl.cf_int16, pylsl.cf_int8),
    )


class Inlet:
    """A connection to one stream. `connect`, `synchronise` and `open` block; the rest does not.

    It reads on a thread of its own, unless a `poller` takes it over when it starts.
    """

    def __init__(self, stream: Any, poller: Callable[["Inlet"], object] | None = None) -> None:
        self.uid: str = stream.uid()
        self.lost = False
        self.correction = 0.0
        # liblsl's own recovery hides the loss, and may attach to a stream with other channels.
        self._inlet = pylsl.StreamInlet(stream, _BUFFER_SECONDS * 3, recover=False, as_numpy=True)
        self._poller = poller
        self._closing = self._started = False
        self._next_sync = clock() + _SYNC_INTERVAL

    def connect(self) -> Description:
        return describe(self._answer("info"))

    def synchronise(self) -> None:
        """Measure the offset from the sender's clock to ours, which takes about 0.6 s."""
        self.correction = self._answer("time_correction")

    def open(self) -> None:
        """Let samples gather. A player that waits for a consumer begins now."""
        self._answer("open_stream")

    def buffer(self, sfreq: float) -> RingBuffer:
        count = self._inlet.channel_count
        capacity = min(int(_BUFFER_SECONDS * sfreq), _BUFFER_BYTES // (8 * (count + 2)))
        return RingBuffer(max(capacity, 1024), count)

    def start(self, deliver: Deliver, lost: Callable[[], object]) -> None:
        """From now on, call `deliver` with samples, their stamps and their time of arrival."""
        self._deliver, self._on_loss, self._started = deliver, lost, True
        self._pull = Puller(self._inlet, 0.0 if self._poller else _PULL_TIMEOUT)
        if self._poller:
            self._poller(self)
        else:
            threading.Thread(target=self._read, daemon=True).start()

    def close(self) -> None:
        if not self._closing and not self._started:
            threading.Thread(target=self.release, daemon=True).start()
        self._closing = True

    def pull(self) -> Callable[[], object] | None:
        """A call that delivers what has come, if anything has. See `ended` afterwards."""
        try:
            data, stamps = self._pull(self.correction)
            now = clock()
            if now > self._next_sync:
                self._next_sync = now + _SYNC_INTERVAL
                self._follow_drift()
        except LostError:
            self.lost = True
            return None if self._closing else self._on_loss
        return (
            partial(self._deliver, data, stamps, now) if len(stamps) and not self._closing else None
        )

    @property
    def ended(self) -> bool:
        return self._closing or self.lost

    def release(self) -> None:
        """Free its sockets now, though a traceback may hold on to it. This may block."""
        self._inlet.close_stream()
        for name in ("_pull", "_inlet", "_deliver", "_on_loss"):
            vars(self).pop(name, None)

    def _read(self) -> None:
        while not self.ended:
            if call := self.pull():
                call()
        self.release()

    def _follow_drift(self) -> None:
        try:
            self.correction = self._inlet.time_correction(0.0)
        except LslTimeoutError:
            return  # the last offset stays until there is a new one

    def _answer(self, question: str) -> Any:
        with contextlib.suppress(LostError, LslTimeoutError):
            return getattr(self._inlet, question)(_CONNECT_TIMEOUT)
        raise StreamLost  # out here, so that it keeps no frame that holds the inlet


class InletBacklog:
    def __init__(self, inlet: Inlet, sfreq: float) -> None:
        self.timeline = Timeline(sfreq)
        self._inlet = inlet
        self._ring = inlet.buffer(sfreq)
        self._begun = False

    @property
    def lost(self) -> bool:
        return self._inlet.lost

    def __len__(self) -> int:
        return len(self._ring)

    def start(self, wake: Callable[[], object], offer: Offer = decline) -> None:
        ring = self._ring

        def deliver(data: np.ndarray, stamps: np.ndarray, arrival: float) -> None:
            if len(ring) or not offer(self._fresh, data, stamps, arrival):
                ring.write(data, stamps, arrival)
                wake()

        self._inlet.start(deliver, wake)

    def _fresh(self, data: np.ndarray, stamps: np.ndarray, arrival: float) -> Batch:
        chunks = self.timeline.push(data, stamps, arrival)
        return Batch(chunks, data, len(data), 0, arrival, arrival)

    def take(self, most: int) -> Batch:
        data, stamps, arrivals, dropped = self._ring.read(most if self._begun else len(self._ring))
        self._begun = True  # the newest of the first samples shows best which clock they are on
        chunks = self.timeline.skip(dropped) if dropped else []
        chunks += self.timeline.push(data, stamps, arrivals)
        return Batch(chunks, data, len(data) + dropped, dropped, arrivals[0], arrivals[-1])

    def close(self) -> None:
        self._inlet.close()


def _children(parent: Any, name: str) -> Iterator[Any]:
    node = parent.child(name)
    while not node.empty():
        yield node
        node = node.next_sibling(name)


def _number(text: str, default: float) -> float:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return default
    return value if math.isfinite(value) else default
