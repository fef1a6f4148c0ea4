"""BCI2000's .dat. Read here because MNE skips the channels' names, offsets and gains."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from rtinv.base.text import decoded
from rtinv.inputs.files.blocks import unbroken
from rtinv.inputs.files.guards import check_rate, cut_short
from rtinv.inputs.stream import Channel, Description, Recording
from rtinv.inputs.units import volts_per

SIGNATURE = rb"(BCI2000V= *[\d.]+ +)?HeaderLen="

_MAX_HEADER = 16 << 20
_VALUES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_EVENTS = ("StimulusCode", "TargetCode", "ResultCode")  # the states that become markers
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)(.*)", re.IGNORECASE)


def read(path: Path) -> Recording:
    with path.open("rb") as file:
        first = dict(re.findall(r"(\w+)= *(\S+)", decoded(file.readline(256))))
        skip, count = int(first["HeaderLen"]), int(first["SourceCh"])
        if not (0 < skip <= min(_MAX_HEADER, path.stat().st_size) and 0 < count < skip):
            raise cut_short(path, "its header does not fit the file")
        header = decoded(file.read(skip - file.tell()))
    state_bytes = int(first.get("StatevectorLen") or first["StateVectorLength"])
    values = _VALUES[first.get("DataFormat", "int16")]
    sample = np.dtype([("eeg", values, (count,)), ("state", np.uint8, (state_bytes,))])
    length, rest = divmod(path.stat().st_size - skip, sample.itemsize)
    if rest:
        raise cut_short(path, "it ends inside a sample")
    rate, unit = _quantity(_parameter(header, "SamplingRate")[0])
    sfreq = 1000 * rate if unit.casefold() == "khz" else rate
    check_rate(path, sfreq)
    offsets = [_quantity(cell)[0] for cell in _list(header, "SourceChOffset", count)]
    gains = [_microvolts(*_quantity(cell)) for cell in _list(header, "SourceChGain", count)]
    if len(offsets) < count or len(gains) < count:
        raise cut_short(path, "it lacks an offset or a gain for some channels")
    names = [*map(unquote, _list(header, "ChannelNames", count)), *[""] * count][:count]
    states = re.findall(rf"(?m)^({'|'.join(_EVENTS)}) (\d+) \d+ (\d+) (\d+)\s*$", header)

    def rows(start: int, stop: int) -> np.ndarray:
        stored = np.fromfile(path, sample, stop - start, offset=skip + start * sample.itemsize)
        bits = np.unpackbits(stored["state"], axis=1, bitorder="little")
        own = (bits[:, 8 * int(byte) + int(bit) :][:, : int(size)] for _, size, byte, bit in states)
        codes = [part @ 2.0 ** np.arange(part.shape[1]) for part in own]
        return np.column_stack([(stored["eeg"] - np.array(offsets)) * gains, *codes])

    channels = [Channel(name, "", "µV") for name in names]
    channels += [Channel(state[0], "trigger") for state in states]
    return unbroken(Description(path.name, sfreq, tuple(channels)), length, rows, [], [])


def _parameter(header: str, name: str) -> list[str]:
    found = re.search(rf"(?m)^\S+ \S+ {name}= (.*)", header)
    return found[1].partition("//")[0].split() if found else []


def _list(header: str, name: str, most: int) -> list[str]:
    """It begins with its length, or with labels in braces. A default and a range may follow it."""
    cells = _parameter(header, name) or ["0"]
    if cells[0] == "{":
        end = cells.index("}")
        cells = [str(end - 1), *cells[end + 1 :]]
    return cells[1 : 1 + min(most, int(cells[0]))]


def _quantity(cell: str) -> tuple[float, str]:
    if not (found := _QUANTITY.fullmatch(cell)):
        raise ValueError(f'"{cell}" is not a number')
    return float(found[1]), found[2]


def _microvolts(value: float, unit: str) -> float:
    if not (factor := volts_per(unit or "uV")):
        raise ValueError(f'"{unit}" is not a voltage')
    return value * factor / 1e-6
