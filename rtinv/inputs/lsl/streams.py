"""Configure liblsl, and choose the EEG among the streams in reach."""

import os
import re
from collections.abc import Callable
from typing import Any

import pylsl

from rtinv.errors import InputError, listed
from rtinv.system.clocks import clock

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


def configure(fallback: str | None = None) -> None:
    """Quieten liblsl, or give it the config `fallback`. One that LSLAPICFG names always wins.

    It must come before the first LSL call of the process.
    """
    if named := os.environ.get("LSLAPICFG"):
        if not os.path.isfile(named):
            raise InputError(
                f'LSLAPICFG names "{named}", which is not a file, so LSL would search the whole '
                "network. Correct it or unset it."
            )
    elif fallback:
        pylsl.set_config_content(fallback)
    elif not any(os.path.isfile(os.path.expanduser(path)) for path in _CONFIG_FILES):
        pylsl.set_config_content("[log]\nlevel = -3\n")


class Search:
    """It goes on in the background. `results()` are the streams that have answered lately."""

    def __init__(self, forget_after: float = 2.0) -> None:
        self.results: Callable[[], list[Any]] = pylsl.ContinuousResolver(
            forget_after=forget_after
        ).results
        self.began = clock()


def summary(stream: Any) -> str:
    return (
        f'"{stream.name()}" ({stream.type() or "no type"}, {stream.channel_count()} channels, '
        f'id "{stream.source_id()}")'
    )


def is_eeg(stream: Any) -> bool:
    return _is_sampled(stream) and _is_typed_eeg(stream)


def _is_typed_eeg(stream: Any) -> bool:
    return bool(stream.type().strip().casefold() == "eeg")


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
    for stream in streams:
        meant = name in (stream.name(), stream.source_id()) or (
            name is None and _is_typed_eeg(stream)
        )
        if meant and not _is_sampled(stream):
            fault = "sends text" if stream.nominal_srate() > 0 else "declares no sampling rate"
            return InputError(
                f"{summary(stream)} {fault}. Set its app to send numbers at a regular rate."
            )
    others = f" Visible: {listed(map(summary, streams))}." if streams else ""
    return InputError(
        f"{wanted} appeared in {waited:g} s.{others} Start the headset's LSL app or "
        "`rtinv replay`, name the stream with --stream, or wait longer with --wait."
    )


def _is_sampled(stream: Any) -> bool:
    return bool(stream.nominal_srate() > 0 and stream.channel_format() != pylsl.cf_string)
