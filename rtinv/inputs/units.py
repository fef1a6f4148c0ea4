"""Bring EEG to volts, and check the declared unit against the size of the signal."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtinv.errors import InputError
from rtinv.inputs.stream import Channel

NAMES = {1.0: "V", 1e-3: "mV", 1e-6: "µV", 1e-9: "nV"}
BELIEVABLE = (0.05e-6, 5e-3)  # V; a declared unit is trusted if the signal's size is in here
TYPICAL = (1e-6, 1e-3)  # V; exactly one of `NAMES` brings a signal in here
POSSIBLE = (1e-9, 0.5)  # V; outside this a given unit is surely wrong

_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9}
_PREFIXES |= dict.fromkeys(("u", "μ", "mu", "mc", "micro", "mikro"), 1e-6)
_UNIT = re.compile(rf"(\d*\.?\d+(?:e[-+]?\d+)?)?\*?({'|'.join(_PREFIXES)})-?v(?:olts?)?")


class Scaling(NamedTuple):
    factors: np.ndarray  # from each channel's stored value to volts
    unit: str
    reason: str
    doubtful: bool  # the user should hear the reason


def volts_per(unit: str) -> float | None:
    """Read `microvolts`, `uV`, `0.1 µV`, or MNE-LSL's power of ten. None if it is no unit."""
    text = unicodedata.normalize("NFKC", unit.replace("Âµ", "µ").replace("\ufffd", "µ"))
    text = re.sub(r"[\s_\[\]()\x00]", "", text).casefold().replace(",", ".")
    if re.fullmatch(r"0|-(3|6|9)", text):
        return float(f"1e{text}")
    match = _UNIT.fullmatch(text)
    factor = float(match[1] or 1) * _PREFIXES[match[2]] if match else 0
    return factor if 0 < factor < np.inf else None


def signal_size(data: np.ndarray) -> float:
    """The typical channel's standard deviation, robustly, without offset and drift."""
    finite = np.isfinite(data)
    if len(data) >= 4 and finite.all():
        sizes = _sizes(data)
    else:
        columns = [values[good, None] for values, good in zip(data.T, finite.T, strict=True)]
        sizes = np.concatenate([np.empty(0), *(_sizes(c) for c in columns if len(c) >= 4)])
    return float(np.median(sizes)) if len(sizes) else 0.0


def _sizes(values: np.ndarray) -> np.ndarray:
    values = values[:, np.ptp(values, axis=0) > 0].astype(float)
    steps = np.arange(len(values)) - (len(values) - 1) / 2
    values = values - values.mean(axis=0)
    values -= np.outer(steps, steps @ values / (steps @ steps))
    robust = 1.48 * np.median(np.abs(values - np.median(values, axis=0)), axis=0)
    return np.where(robust > 0, robust, values.std(axis=0))


def resolve(
    name: str, channels: Sequence[Channel], probe: np.ndarray, given: str | None, integer: bool
) -> Scaling:
    """The scaling of these EEG channels, from `given`, their metadata and some of their data."""
    scales = np.array([channel.scale for channel in channels])
    size = signal_size(probe * scales)
    if given is not None:
        factor = volts_per(given) or 1.0
        odd = _remark(size * factor)
        return Scaling(scales * factor, _name(factor), f"Given as {given}{odd}.", bool(odd))
    declared = [volts_per(channel.unit) for channel in channels]
    if known := [factor for factor in declared if factor]:
        common = max(known, key=known.count)
        factors = scales * [factor or common for factor in declared]
        if not (odd := _remark(signal_size(probe * factors))):
            return Scaling(factors, _name(common), "Declared, and the signal's size fits.", False)
        problem = f'"{name}" declares {_name(common)}{odd}'
    elif channels[0].unit.strip():
        problem = f'"{name}" declares "{channels[0].unit}", which is not a voltage'
    else:
        problem = f'"{name}" declares no unit'
    if not known and integer and (scales == 1).all():
        raise InputError(
            f"{problem} and sends whole numbers, which may be converter steps. Give the size of "
            "one step with --unit, such as --unit 0.1uV."
        )
    fitting = [factor for factor in NAMES if TYPICAL[0] <= size * factor < TYPICAL[1]]
    if size and not fitting:
        raise InputError(
            f"{problem}, and its values of about {size:.2g} fit no usual unit. Give it with "
            "--unit, such as --unit uV or --unit 0.1uV."
        )
    factor = fitting[0] if size else 1e-6
    basis = f"which makes it about {size * factor * 1e6:.3g} µV" if size else "as it is flat so far"
    reason = f"{problem}. Assumed {NAMES[factor]}, {basis}. Set --unit if that is wrong."
    return Scaling(scales * factor, NAMES[factor], reason, True)


def refuse_absurd(values: np.ndarray, given: str) -> None:
    """Raise if the unit that a program has given for these values cannot be theirs."""
    size = signal_size(values)
    volts = size * (volts_per(given) or 1.0)
    if size == 0 or POSSIBLE[0] <= volts <= POSSIBLE[1]:
        return
    fitting = [name for factor, name in NAMES.items() if TYPICAL[0] <= size * factor < TYPICAL[1]]
    fix = f'Give unit="{fitting[0].replace("µ", "u")}"' if fitting else "Give their real unit"
    raise InputError(
        f'With unit="{given}" the signal is about {volts * 1e6:.2g} µV, which cannot be EEG. {fix}.'
    )


def _remark(size: float) -> str:
    if size == 0 or BELIEVABLE[0] <= size <= BELIEVABLE[1]:
        return ""
    return f", but that makes the signal about {size * 1e6:.2g} µV, which is implausible for EEG"


def _name(factor: float) -> str:
    return NAMES.get(factor, f"{factor * 1e6:g} µV")
