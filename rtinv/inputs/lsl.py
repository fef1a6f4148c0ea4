"""Find LSL streams, and read one on a thread of its own."""

import contextlib
import math
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from rtinv.errors import InputError, listed
from rtinv.inputs.pull import Puller
from rtinv.inputs.stream import Channel, Description
from rtinv.signal.ring import RingBuffer

LOOPBACK_CONFIG = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
[log]
level = -3
[lab]
KnownPeers = {127.0.0.1}
"""

SETTLE = 0.7  # s for every stream to answer before one is chosen

_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
_VAGUE_TYPES = ("", "data", "exg", "signal", "raw")
_OTHER_TYPES = re.compile(
    r"acc|gyr|mag|ppg|mot|mark|stim|imp|batt|qual|tele|ecg|feedback|regions", re.IGNORECASE
)
_BUFFER_SECONDS = 10
_BUFFER_BYTES = 64 << 20
_PULL_TIMEOUT = 0.1  # only so that the thread notices `close`; data wakes it at once
_CONNECT_TIMEOUT = 3.0
_SYNC_INTERVAL = 5.0

# On Linux it is the same clock, and Python's is read without giving up the interpreter.
clock: Callable[[], float] = time.monotonic if sys.platform == "linux" else pylsl.local_clock
Deliver = Callable[[np.ndarray, np.ndarray, float], object]


class StreamLost(Exception):
    """The stream stopped answering."""


def configure(loopback: bool = False) -> None:
    """Quieten liblsl, and keep it on this machine if asked. A user's own config always wins.

    It must come before the first LSL call of the process.
    """
    if named := os.environ.get("LSLAPICFG"):
        if not os.path.isfile(named):
            raise InputError(
                f'LSLAPICFG names "{named}", which is not a file, so LSL would search the whole '
                "network. Correct it or unset it."
            )
    elif loopback:
        pylsl.set_config_content(LOOPBACK_CONFIG)
    elif not any(os.path.isfile(os.path.expanduser(path)) for path in _CONFIG_FILES):
        pylsl.set_config_content("[log]\nlevel = -3\n")


def summary(stream: Any) -> str:
    return (
        f'"{stream.name()}" ({stream.type() or "no type"}, {stream.channel_count()} channels, '
        f'id "{stream.source_id()}")'
    )


def is_eeg(stream: Any) -> bool:
    return _is_sampled(stream) and stream.type().strip().casefold() == "eeg"


def candidates(streams: list[Any], name: str | None) -> list[Any]:
    """The streams that a name or source id, or no name at all, could mean.

    Devices give their motion and pulse streams the EEG's name, so those never count.
    """
    streams = [stream for stream in streams if _is_sampled(stream)]
    if name is not None:
        exact = [s for s in streams if name in (s.name(), s.source_id())]
        streams = exact or [s for s in streams if s.name().casefold() == name.casefold()]
    vague = [s for s in streams if s.type().strip().casefold() in _VAGUE_TYPES]
    named = [s for s in streams if name is not None and not _OTHER_TYPES.match(s.type())]
    return [s for s in streams if is_eeg(s)] or vague or named


def only(found: list[Any]) -> Any:
    if len(found) > 1:
        raise InputError(
            f"Several streams could be the EEG: {listed(sorted(map(summary, found)))}. "
            "Choose one by its name or id with --stream."
        )
    return found[0]


def missing(streams: list[Any], name: str | None, waited: float) -> InputError:
    wanted = "No EEG stream" if name is None else f'No EEG stream named "{name}"'
    others = f" Visible: {listed(map(summary, streams))}." if streams else ""
    return InputError(
        f"{wanted} appeared in {waited:g} s.{others} Start the headset's LSL app or "
        "`rtinv replay`, name the stream with --stream, or wait longer with --wait."
    )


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
    """A connection to one stream. `connect` and `synchronise` block; the rest does not.

    It reads on a thread of its own, unless a `poller` takes it over when it starts.
    """

    def __init__(self, stream: Any, poller: Callable[["Inlet"], object] | None = None) -> None:
        self.uid: str = stream.uid()
        self.created: float = stream.created_at()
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


def _is_sampled(stream: Any) -> bool:
    return bool(stream.nominal_srate() > 0 and stream.channel_format() != pylsl.cf_string)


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
