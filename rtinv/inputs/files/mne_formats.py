"""Recordings that MNE-Python reads."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtinv.errors import InputError
from rtinv.inputs.stream import Channel, Chunk, Description, Marker, Recording

_BLOCK_VALUES = 1 << 19


def read(path: Path) -> Recording:
    import mne

    try:
        raw = mne.io.read_raw(path, verbose="error")
    except Exception as error:  # MNE's readers raise all kinds on a damaged file
        raise InputError(f'Cannot read "{path}": {error}') from None
    sfreq = raw.info["sfreq"]
    kinds = raw.get_channel_types()
    channels = [Channel(name, kind, "V") for name, kind in zip(raw.ch_names, kinds, strict=True)]

    def chunks() -> Iterator[Chunk]:
        step = max(1, _BLOCK_VALUES // len(channels))
        for start in range(0, raw.n_times, step):
            data = raw.get_data(start=start, stop=start + step, verbose="error").T
            yield Chunk(data, (start + np.arange(len(data))) / sfreq)

    markers = [
        Marker(float(note["onset"] - raw.first_time), str(note["description"]), "annotations")
        for note in raw.annotations
    ]
    return Recording(Description(path.name, sfreq, tuple(channels)), raw.n_times, chunks, markers)
