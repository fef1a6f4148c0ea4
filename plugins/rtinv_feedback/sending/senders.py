"""Send feedback out over LSL and OSC."""

import math
import re
import socket
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from pythonosc.osc_bundle_builder import IMMEDIATELY, OscBundleBuilder
from pythonosc.osc_message_builder import OscMessageBuilder

import rtinv

STATES = ("baseline", "training", "rest", "inhibited", "alarm", "gap", "done", "paused", "refused")

_NUMBERS = ("value", "z", "threshold", "level", "reward", "score")
_BUFFERED = 30  # s
_OSC_LEGAL = re.compile(r"(?![#*,/?\[\]{}])[!-~]")


def open_outlet(
    context: rtinv.Context,
    kind: str,
    rate: float,
    channels: list[tuple[str, str]],
    about: Mapping[str, object],
) -> Any:
    """`channels` has labels and units. `kind` must be no type that passes for EEG or markers."""
    name = f"rtinv-{context.session}-{context.name}"
    pylsl = _pylsl()
    info = pylsl.StreamInfo(name, kind, len(channels), rate, "double64", _source_id(name))
    parent = info.desc().append_child("channels")
    for label, unit in channels:
        node = parent.append_child("channel")
        # MNE-LSL would read the unit "1" as a power of ten.
        values = {"label": label, "type": "misc", "unit": "none" if unit == "1" else unit}
        for key, value in values.items():
            node.append_child_value(key, value)
    info.desc().append_child("acquisition").append_child_value("manufacturer", "rtinv")
    node = info.desc().append_child("rtinv")
    for key, item in about.items():
        node.append_child_value(key, str(item))
    return pylsl.StreamOutlet(info, max_buffered=_BUFFERED)


def _source_id(name: str) -> str:
    return f"{name}@{socket.gethostname()}"


def _open_markers(context: rtinv.Context) -> Any:
    pylsl = _pylsl()
    name = f"rtinv-{context.session}-{context.name}-triggers"
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, "string", _source_id(name)))


class LslSender:
    """The metadata of a stream is fixed, so a new unit opens a new outlet."""

    def __init__(
        self,
        context: rtinv.Context,
        rate: float,
        unit: str,
        about: Mapping[str, object],
        triggers: bool,
    ) -> None:
        self._context, self._rate, self._about = context, rate, about
        self._outlet: Any = None
        self._open(unit)
        self._markers = _open_markers(context) if triggers else None

    def send(self, message: dict[str, Any]) -> None:
        if message["unit"] != self._unit:
            self._open(message["unit"])
        row = [math.nan if message[key] is None else float(message[key]) for key in _NUMBERS]
        row += [STATES.index(message["state"]), message["block_number"]]
        self._outlet.push_sample(row, message["time"])

    def trigger(self, message: dict[str, Any]) -> None:
        assert self._markers is not None
        self._markers.push_sample([f"{self._context.name}/trigger"], message["due"])

    def close(self) -> None:
        self._outlet = self._markers = None

    def _open(self, unit: str) -> None:
        units = {"value": unit, "threshold": unit, "score": "s"}
        channels = [(key, units.get(key, "1")) for key in (*_NUMBERS, "state", "block_number")]
        about = {**self._about, "states": " ".join(STATES)}
        self._unit = unit
        self._outlet = open_outlet(self._context, "Feedback", self._rate, channels, about)


class OscSender:
    """One bundle for each value. A receiver that is absent or slow loses it."""

    def __init__(self, context: rtinv.Context, target: str) -> None:
        host, _, port = target.rpartition(":")
        try:
            self._address = (socket.gethostbyname(host), int(port))
        except (OSError, UnicodeError):
            raise rtinv.InputError(
                f'the OSC host "{host}" is unknown. Set osc to "ADDRESS:PORT", or to a port alone.'
            ) from None
        self._context = context
        self._prefix = f"/rtinv/{osc_part(context.session)}/{osc_part(context.name)}"
        self._failed = False
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)

    def send(self, message: dict[str, Any]) -> None:
        bundle = OscBundleBuilder(IMMEDIATELY)
        for key in (*_NUMBERS, "remaining", "state", "block"):
            if (value := message[key]) is not None:
                if isinstance(value, float):
                    value = min(max(value, -3e38), 3e38)  # OSC has 32-bit floats
                part = OscMessageBuilder(f"{self._prefix}/{key}")
                part.add_arg(int(value) if key == "reward" else value)
                bundle.add_content(part.build())
        self._send(bundle.build().dgram)

    def trigger(self, message: dict[str, Any]) -> None:
        """A receiver lacks LSL's clock, so it is told the seconds from now."""
        part = OscMessageBuilder(f"{self._prefix}/trigger")
        part.add_arg(message["due"] - self._context.now())
        part.add_arg(message["phase"])
        self._send(part.build().dgram)

    def _send(self, datagram: bytes) -> None:
        try:
            self._socket.sendto(datagram, self._address)
        except OSError as error:
            if not self._failed:
                self._context.report(f"OSC does not reach {self._address[0]}: {error.strerror}.")
            self._failed = True

    def close(self) -> None:
        self._socket.close()


def _pylsl() -> Any:
    try:
        import pylsl
    except (ImportError, OSError, RuntimeError):
        raise rtinv.InputError(
            "an LSL outlet needs the library liblsl, which this machine lacks. Get it with `conda "
            "install -c conda-forge liblsl` and name its file in PYLSL_LIB, or use OSC or ZeroMQ."
        ) from None
    return pylsl


def osc_part(name: str) -> str:
    """An OSC address has printable ASCII only, and none of the signs that its patterns use."""
    return "".join(c if _OSC_LEGAL.fullmatch(c) else quote(c, safe="") for c in name)
