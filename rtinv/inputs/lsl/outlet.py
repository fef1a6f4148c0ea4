"""Play chunks and markers into real LSL outlets, at the pace of their times."""

import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pylsl

from rtinv.base.callbacks import ignore
from rtinv.inputs.stream import Chunk, Description, Marker
from rtinv.system.clocks import clock


class Player:
    """An EEG outlet, and beside it one named NAME-markers if there are markers.

    An iterator of markers must be in order, and may have no end.
    """

    def __init__(
        self, description: Description, markers: Sequence[Marker] | Iterator[Marker] = ()
    ) -> None:
        self.stop = threading.Event()
        self.source_id = f"rtinv-{uuid.uuid4().hex[:12]}"
        self.start = 0.0
        self._period = 1 / description.sfreq
        self._markers = markers if isinstance(markers, Iterator) else sorted(markers)
        name, count = description.name, len(description.channels)
        info = pylsl.StreamInfo(name, "EEG", count, description.sfreq, "double64", self.source_id)
        parent = info.desc().append_child("channels")
        for channel in description.channels:
            node = parent.append_child("channel")
            for key, value in zip(("label", "type", "unit"), channel.stored(), strict=False):
                node.append_child_value(key, value)
            if channel.scale != 1:
                node.append_child_value("scaling_factor", repr(channel.scale))
            if channel.label in description.positions:
                place = node.append_child("location")
                for axis, metres in zip("XYZ", description.positions[channel.label], strict=True):
                    place.append_child_value(axis, repr(float(metres) * 1000))
        if markers:
            events = (f"{name}-markers", "Markers", 1, 0, "string", f"{self.source_id}-markers")
            self._marker_outlet = pylsl.StreamOutlet(pylsl.StreamInfo(*events))
        self._outlet = pylsl.StreamOutlet(info, max_buffered=30)

    def wait_for_consumer(self) -> None:
        while not self.stop.is_set() and not self._outlet.wait_for_consumers(0.1):
            pass
        if self._markers:
            self._marker_outlet.wait_for_consumers(0.5)  # so that the first marker is not missed

    def play(
        self,
        chunks: Callable[[], Iterable[Chunk]],
        size: int,
        speed: float = 1.0,
        loop: bool = False,
        advance: Callable[[int], object] = ignore,
    ) -> None:
        """Push `size` samples at a time, each when its last sample is due, until `stop` is set.

        Stamps are `start` plus the chunks' own times, whatever the speed.
        """
        self.start = clock()
        lap = 0.0  # where this pass begins
        while True:
            markers, end = iter(self._markers), lap
            marker = next(markers, None)
            for data, times in _pieces(chunks(), size):
                end = lap + times[-1]
                if self.stop.wait(max(0, self.start + end / speed - clock())):
                    return
                while marker is not None and marker.time <= times[-1]:
                    self._marker_outlet.push_sample([marker.label], self.start + lap + marker.time)
                    marker = next(markers, None)
                self._outlet.push_chunk(data, (self.start + lap + times).tolist())
                advance(len(times))
            if not loop or end == lap:
                break
            lap = end + self._period
        self.stop.wait(0.5)  # closing an outlet discards what it has not sent yet


def _pieces(chunks: Iterable[Chunk], size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for chunk in chunks:
        for first in range(0, len(chunk.times), size):
            yield chunk.data[first : first + size], chunk.times[first : first + size]
