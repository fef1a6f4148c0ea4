"""EDF, EDF+ and BDF.

Read here because MNE closes up the pauses of EDF+D, resamples every channel to the fastest
one's rate, and keeps the declared units private.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtinv.base.text import decoded
from rtinv.errors import InputError, listed
from rtinv.inputs.channels import purpose
from rtinv.inputs.files.blocks import spans
from rtinv.inputs.files.guards import check_rate, cut_short
from rtinv.inputs.files.stamps import losses
from rtinv.inputs.stream import Channel, Chunk, Description, Marker, Recording
from rtinv.inputs.units import volts_per

_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8)
_ANNOTATION = re.compile(rb"([-+]\d+\.?\d*)(?:\x15[\d.]*)?\x14([^\x00]*)")
_TRIGGER_BITS = 0xFFFF  # BioSemi keeps the amplifier's state in the higher bits


class _Signal(NamedTuple):
    channel: Channel
    first: int  # its place in a record, in samples
    length: int
    gain: float  # 0 if the header gives no range
    offset: float


def read(path: Path) -> Recording:
    with path.open("rb") as file:
        head = file.read(256)
        n_signals = int(_number(head[252:])) if len(head) == 256 else 1
        fields = file.read(256 * max(0, n_signals))
    if len(fields) < 256 * n_signals:
        raise cut_short(path, "it ends inside its header")
    width = 3 if head[0] == 0xFF else 2
    signals = list(_signals(fields, n_signals))
    texts = [s for s in signals if re.fullmatch(r"[EB]DF Annotations?", s.channel.label, re.I)]
    waves = [signal for signal in signals if signal not in texts and signal.length]
    if not waves:
        raise InputError(f'"{path}" holds no signals. Give the file with the EEG itself.')
    notes: list[str] = []
    skip, size = 256 + len(fields), width * sum(signal.length for signal in signals)
    n_records = _count_records(path, int(_number(head[236:244])), skip, size, notes)
    length = _samples_per_record(waves)
    sfreq = length / _number(head[244:252])
    check_rate(path, sfreq)
    channels = _channels(waves, length, sfreq, notes)

    def records(start: int, stop: int) -> np.ndarray:
        stored = np.fromfile(path, np.uint8, (stop - start) * size, offset=skip + start * size)
        return stored.reshape(stop - start, -1, width)

    onsets, markers = [], []
    for start, stop in spans(n_records if texts else 0, size):
        for record in records(start, stop):
            text = b"\0".join(record[s.first : s.first + s.length].tobytes() for s in texts)
            found = _ANNOTATION.findall(text)
            onsets.append(float(found[0][0]) if found else np.nan)
            for onset, labels in found:
                markers += [(float(onset), decoded(x)) for x in labels.split(b"\x14") if x]
    origin = onsets[0] if onsets and np.isfinite(onsets[0]) else 0.0
    gaps = _pauses(onsets, length, sfreq) if head[195:197] == b"+D" else {}
    if gaps:
        notes.append(losses(sum(gaps.values()), len(gaps)))

    def chunks() -> Iterator[Chunk]:
        index = 0
        for first, last in pairwise([0, *gaps, n_records]):
            for start, stop in spans(last - first, length * len(waves)):
                data = _physical(records(first + start, first + stop), waves, length)
                gap = gaps.get(first + start, 0)
                yield Chunk(data, (index + gap + np.arange(len(data))) / sfreq, gap)
                index += gap + len(data)

    events = [Marker(onset - origin, label, "annotations") for onset, label in markers]
    about = Description(path.name, sfreq, channels)
    return Recording(about, n_records * length, chunks, events, notes)


def _number(field: bytes) -> float:
    return float(field.strip(b" \0").replace(b",", b".").decode("latin-1"))


def _signals(fields: bytes, count: int) -> Iterator[_Signal]:
    starts = count * np.cumsum([0, *_FIELD_WIDTHS])
    first = 0
    for place in range(count):
        label, _, unit, *ranges, _, samples = (
            fields[start + place * width :][:width].strip(b" \0")
            for start, width in zip(starts, _FIELD_WIDTHS, strict=False)
        )
        low, high, least, most = (_number(field or b"0") for field in ranges)
        gain = (high - low) / (most - least) if most != least else 0.0
        # EDF+ puts the type before the label, as in "EOG left".
        kind = re.match(rb"(?i)(E[EOCMR]G|EKG|Resp|Temp|SaO2|Light|Sound|Event) ", label)
        channel = Channel(decoded(label), decoded(kind[1]) if kind else "", decoded(unit))
        if (length := int(_number(samples))) < 0:
            raise ValueError(f"a signal has {length} samples")
        yield _Signal(channel, first, length, gain, low - least * gain)
        first += length


def _count_records(path: Path, declared: int, skip: int, size: int, notes: list[str]) -> int:
    present, rest = divmod(path.stat().st_size - skip, size)
    if present < declared and (rest or not present):
        raise cut_short(path, f"it holds {present} of the {declared} records that it declares")
    if present != declared:
        notes.append(
            f"The header counts {declared} records, but the file holds {present}, which are read. "
            "The recording may be truncated or not have been closed."
        )
    return present


def _samples_per_record(waves: list[_Signal]) -> int:
    """That of most of the channels that could be EEG."""
    likely = [signal for signal in waves if not purpose(signal.channel)] or waves
    counts = [s.length for s in [s for s in likely if volts_per(s.channel.unit)] or likely]
    return max(counts, key=lambda count: (counts.count(count), count))


def _channels(
    waves: list[_Signal], length: int, sfreq: float, notes: list[str]
) -> tuple[Channel, ...]:
    if other := [signal.channel.label for signal in waves if signal.length != length]:
        notes.append(f"Not sampled at {sfreq:g} Hz, and so not used as EEG: {listed(other)}.")
    channels = []
    for signal in waves:
        channel = signal.channel
        if signal.length != length:
            channel = channel._replace(type=f"sampled at {signal.length / length * sfreq:g} Hz")
        elif not signal.gain and not purpose(channel):
            channel = channel._replace(type="uncalibrated")
        channels.append(channel)
    return tuple(channels)


def _pauses(onsets: list[float], length: int, sfreq: float) -> dict[int, int]:
    """The samples missing before each record that follows a pause."""
    gaps, lost = {}, 0
    for record, onset in enumerate(onsets):
        if (late := (onset - onsets[0]) * sfreq - record * length - lost) > 0.75:
            gaps[record] = round(late)
            lost += gaps[record]
    return gaps


def _physical(records: np.ndarray, waves: list[_Signal], length: int) -> np.ndarray:
    """From (records, samples, bytes) to (samples, channels). Other rates take the last value."""
    width = records.shape[2]
    padded = np.zeros((*records.shape[:2], 4), np.uint8)
    padded[..., -width:] = records
    digital = padded.view("<i4")[..., 0] >> 8 * (4 - width)
    data = np.empty((len(records) * length, len(waves)))
    for column, signal in zip(data.T, waves, strict=True):
        values = digital[:, signal.first + np.arange(length) * signal.length // length].ravel()
        if width == 3 and signal.channel.label.casefold() == "status":
            column[:] = values & _TRIGGER_BITS
        else:
            column[:] = values * signal.gain + signal.offset if signal.gain else values
    return data
