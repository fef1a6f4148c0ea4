"""Vendors' formats that MNE-Python reads rightly. Their values come in volts."""

import importlib.util
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtinv.errors import InputError
from rtinv.inputs.files import from_mne
from rtinv.inputs.files.guards import check_size, hushed
from rtinv.inputs.stream import Recording


class Vendor(NamedTuple):
    reader: str  # in mne.io, after "read_raw_"
    ending: str
    signature: bytes | None = None
    package: str | None = None  # that the reader needs, from the extra `formats`
    max_gib: float = 16
    whole: bool = False  # its reader fails on parts of a file


VENDORS = {
    "GDF": Vendor("gdf", ".gdf", rb"GDF \d"),
    "Neuroscan CNT": Vendor("cnt", ".cnt", rb"Version \d\.\d"),
    "ANT CNT": Vendor("ant", ".cnt", rb"(?s)(RIFF.{4}|RF64.{8})CNT ", "antio"),
    "EGI raw": Vendor("egi", ".raw", rb"\x00\x00\x00[\x02-\x07][\x07\x08]"),
    "EGI MFF": Vendor("egi", ".mff", None, "mffpy"),
    "Curry": Vendor("curry", ".cdt", None, "curryreader"),
    "NEDF": Vendor("nedf", ".nedf", max_gib=1, whole=True),
    "Nihon Kohden": Vendor("nihon", ".eeg", rb"(EEG|QI|DAE)-\d{3}"),
    "Persyst": Vendor("persyst", ".lay"),
}


def read(path: Path, kind: str) -> Recording:
    import mne

    vendor, notes = VENDORS[kind], list[str]()
    if vendor.package and not importlib.util.find_spec(vendor.package):
        raise InputError(
            f'"{path}" is {kind}, which takes the package {vendor.package}. Install it with: '
            'pip install "rtinv[formats]"'
        )
    check_size(path, vendor.max_gib)
    if path.suffix.lower() != vendor.ending:
        raise InputError(f'"{path}" is {kind}. Give it the ending {vendor.ending} again.')
    with hushed():
        if kind == "Neuroscan CNT":
            raw = _neuroscan(path, notes)
        else:
            reader = getattr(mne.io, f"read_raw_{vendor.reader}")
            raw = reader(path, preload=vendor.whole, verbose="error")
    about = from_mne.describe(path.name, raw.info)
    if kind == "Neuroscan CNT":  # its positions are those of a picture
        about = replace(about, positions={})
    if vendor.reader == "egi":  # its events are annotations too
        channels = (c._replace(type="misc") if c.type == "stim" else c for c in about.channels)
        about = replace(about, channels=tuple(channels))
    return from_mne.continuous(raw, about, notes)


def _neuroscan(path: Path, notes: list[str]) -> Any:
    """The header does not say how wide a sample is. The wrong width gives a rougher signal."""
    import mne

    try:
        return mne.io.read_raw_cnt(path, verbose="error")
    except RuntimeError:
        raws = {
            bits: mne.io.read_raw_cnt(path, data_format=f"int{bits}", verbose="error")
            for bits in (16, 32)
        }

    def size_of_steps(bits: int) -> float:
        start = raws[bits].get_data(stop=min(2000, raws[bits].n_times))
        return float(np.median(np.diff(start).std(axis=1)))

    bits = min(raws, key=size_of_steps)
    notes.append(
        f"The header counts no samples. By their size, they are taken to have {bits} bits."
    )
    return raws[bits]
