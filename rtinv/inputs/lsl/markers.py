"""Follow LSL marker streams as they come and go."""

import re
import threading
from collections.abc import Callable, Sequence
from typing import Any

import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from rtinv.inputs.stream import MAX_LABEL, Marker
from rtinv.inputs.triggers import is_pause
from rtinv.system.clocks import clock

MAX_STREAMS = 16

_FOREIGN_CLOCK = 60.0  # s between a stamp and its arrival; markers may be sent late
_MARKER_TYPES = re.compile(r"mark|event|stim|trig|annot", re.IGNORECASE)


class MarkerStreams:
    """`choice` is True for all marker streams, or their names.

    `deliver` runs on their threads. It gets the marker, its arrival, and the correction from its
    host's LSL clock to ours that its time includes.
    """

    def __init__(
        self, choice: bool | Sequence[str], deliver: Callable[[Marker, float, float], None]
    ) -> None:
        self._choice = choice
        self._deliver = deliver
        self._threads: dict[str, threading.Thread] = {}
        self._closing = threading.Event()

    def update(self, streams: Sequence[Any]) -> None:
        self._threads = {uid: thread for uid, thread in self._threads.items() if thread.is_alive()}
        for stream in filter(self._wanted, streams):
            if stream.uid() not in self._threads and len(self._threads) < MAX_STREAMS:
                thread = threading.Thread(target=self._read, args=(stream,), daemon=True)
                self._threads[stream.uid()] = thread
                thread.start()

    def close(self) -> None:
        self._closing.set()

    def _wanted(self, stream: Any) -> bool:
        if not isinstance(self._choice, bool):
            return stream.name() in self._choice or stream.source_id() in self._choice
        text = stream.channel_format() == pylsl.cf_string and not stream.nominal_srate()
        return self._choice and bool(text or _MARKER_TYPES.match(stream.type()))

    def _read(self, stream: Any) -> None:
        inlet = pylsl.StreamInlet(stream, recover=False, as_numpy=True)
        rate, last, last_stamp = stream.nominal_srate(), None, 0.0
        try:
            inlet.open_stream(3.0)
            inlet.time_correction(3.0)
            while not self._closing.is_set():
                rows, stamps = inlet.pull_chunk(0.2, 64, min_samples=1)
                arrival = clock()
                for row, stamp in zip(rows if len(stamps) else (), stamps, strict=True):
                    label = ",".join(map(_text, row))[:MAX_LABEL]
                    # A stream that keeps a regular rate is a trigger channel: only changes count.
                    fresh = label != last or is_pause(stamp - last_stamp, rate)
                    if not rate or (fresh and label.strip("0,")):
                        correction = inlet.time_correction(3.0)
                        marker = Marker(float(stamp) + correction, label, stream.name())
                        self._deliver(marker, arrival, correction)
                    last, last_stamp = label, stamp
        except (LostError, LslTimeoutError):
            return  # `update` connects again if the stream is still there
        finally:
            inlet.close_stream()


def on_eeg_clock(
    marker: Marker, arrival: float, correction: float, eeg_time: float, eeg_offset: float
) -> Marker:
    """A marker's stamp may be on LSL's clock, on the EEG device's own, or on neither."""
    shifts = 0, eeg_offset, eeg_offset - correction  # Unix time is the same on every host
    time = min((marker.time + shift for shift in shifts), key=lambda time: abs(time - arrival))
    believable = min(abs(time - arrival), abs(time - eeg_time)) < _FOREIGN_CLOCK
    return marker._replace(time=time if believable else arrival)


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else str(value).removesuffix(".0")
