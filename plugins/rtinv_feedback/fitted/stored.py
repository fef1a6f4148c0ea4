"""A baseline in a file: its filters, its readings, and the EEG to convert them with."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import rtinv
from rtinv_feedback.fitted.design import Design
from rtinv_feedback.log import free_name
from rtinv_feedback.protocol import Protocol

FORMAT, FORMAT_VERSION = "rtinv feedback baseline", 1

_MAX_BYTES = 1 << 28
_MEASURING = {"regions", "band", "measure", "over", "partner", "window", "order", "delay"}
_MEASURING |= {"spatial", "peak"}
_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
)


class Stored(NamedTuple):
    model: str  # of the operator
    design: Design
    readings: np.ndarray
    shift: float
    stretches: list[tuple[np.ndarray, np.ndarray]]  # as a `Tape` has them


def save(path: Path, stored: Stored, protocol: Protocol, context: rtinv.Context) -> None:
    fields = vars(stored.design)
    arrays = {key: value for key, value in fields.items() if isinstance(value, np.ndarray)}
    header = {"format": FORMAT, "version": FORMAT_VERSION, "model": stored.model}
    header |= {"shift": stored.shift, "conditions": _conditions(protocol, context)}
    header["design"] = {key: value for key, value in fields.items() if key not in arrays}
    good, eeg = zip(*stored.stretches, strict=True)
    contents: dict[str, Any] = {f"design_{key}": value for key, value in arrays.items()}
    contents |= {"good": good, "eeg": np.concatenate(eeg), "lengths": [*map(len, eeg)]}
    partial = free_name(path.with_name(f".{path.name}"))
    with partial.open("wb") as file:
        np.savez(file, header=json.dumps(header), readings=stored.readings, **contents)
    partial.replace(path)


def load(path: Path, protocol: Protocol, context: rtinv.Context) -> Stored:
    fix = "Set load_baseline to a file that save_baseline wrote."
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > _MAX_BYTES:
            raise ValueError
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(str(arrays["header"]))
        if header["format"] != FORMAT:
            raise ValueError
        problem = _mismatch(header, _conditions(protocol, context))
        if not problem:
            return _stored(header, arrays)
    except OSError as error:
        raise rtinv.InputError(f'cannot read "{path}": {error.strerror}. {fix}') from None
    except _DAMAGE:
        raise rtinv.InputError(f'"{path}" is not a baseline, or is damaged. {fix}') from None
    raise rtinv.InputError(f'the baseline "{path}" {problem}')


def _stored(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Stored:
    own = {key.removeprefix("design_"): arrays[key] for key in arrays if key.startswith("design_")}
    design = Design(**header["design"] | {"band": tuple(header["design"]["band"])} | own)
    eeg = np.split(arrays["eeg"], np.cumsum(arrays["lengths"])[:-1])
    stretches = list(zip(arrays["good"], eeg, strict=True))
    return Stored(header["model"], design, arrays["readings"], float(header["shift"]), stretches)


def _mismatch(header: dict[str, Any], conditions: dict[str, Any]) -> str:
    if header["version"] > FORMAT_VERSION:
        return f"is of version {header['version']}. Upgrade rtinv."
    for key, now in conditions.items():
        if (then := header["conditions"][key]) != now:
            return (
                f"was taken with {key} = {then!s:.200}, and this session has {now!s:.200}. "
                "Set that as it was, or take a new baseline."
            )
    return ""


def _conditions(protocol: Protocol, context: rtinv.Context) -> dict[str, Any]:
    """What must be the same for a baseline to mean the same."""
    values = protocol.model_dump(mode="json", include=_MEASURING)
    values["inhibit"] = [rule.model_dump(mode="json", exclude={"z"}) for rule in protocol.inhibit]
    values["trigger.lead"] = protocol.trigger.lead if protocol.trigger else None
    session = {"signal.band": list(context.band), "sfreq": context.sfreq}
    return values | session | {"channels": list(context.operator.channels)}
