"""Take some seconds of a live stream as a recording, without an event loop."""

import threading
import time
from collections.abc import Callable

import pylsl

from rtinv.errors import InputError
from rtinv.inputs.lsl import streams as lsl
from rtinv.inputs.lsl.inlet import Inlet, InletBacklog
from rtinv.inputs.stream import Chunk, Description, Recording, StreamLost
from rtinv.inputs.timing.timeline import rate_warning
from rtinv.system.clocks import clock

_SILENCE = 5.0  # s


def capture(
    name: str | None, wait: float, seconds: float, check: Callable[[Description], object]
) -> Recording:
    """`check` sees the description first, so that an unusable stream is refused at once."""
    inlet = Inlet(_find(name, wait))
    try:
        description = inlet.connect()
    except StreamLost:
        raise InputError(
            "The stream is listed but does not answer. Check that its app is running, and that "
            "no firewall blocks it."
        ) from None
    check(description)
    arrived, backlog = threading.Event(), InletBacklog(inlet, description.sfreq)
    backlog.start(arrived.set)
    chunks: list[Chunk] = []
    count, wanted = 0, round(seconds * description.sfreq)
    try:
        while count < wanted:
            if not arrived.wait(_SILENCE) or (inlet.lost and not len(backlog)):
                raise InputError(
                    f'"{description.name}" went silent after {count / description.sfreq:.1f} of '
                    f"{seconds:g} s. Check that the device is on and streaming."
                )
            arrived.clear()
            if len(backlog):
                batch = backlog.take(wanted - count)
                chunks += batch.chunks
                count += batch.received - batch.dropped
    finally:
        inlet.close()
    chunks += backlog.timeline.flush()
    note = rate_warning(backlog.timeline.rate, description.sfreq)
    return Recording(description, count, lambda: iter(chunks), notes=[note] if note else [])


def _find(name: str | None, wait: float) -> pylsl.StreamInfo:
    resolver, began = pylsl.ContinuousResolver(), clock()
    while not lsl.candidates(resolver.results(), name):
        if clock() - began > wait:
            raise lsl.missing(resolver.results(), name, wait)
        time.sleep(0.05)
    time.sleep(lsl.SETTLE)
    return lsl.only(lsl.candidates(resolver.results(), name))
