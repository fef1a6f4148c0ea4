"""Open a recording, whatever its format."""

import gzip
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rtinv.errors import InputError
from rtinv.inputs.files import bci2000, bids, brainvision, edf, eeglab, fif, vendors
from rtinv.inputs.files.guards import check_rate, check_size, reading
from rtinv.inputs.files.tables import reader as table
from rtinv.inputs.files.xdf import reader as xdf
from rtinv.inputs.files.xdf import session_file
from rtinv.inputs.stream import Chunk, Recording

_FORMATS = (
    "EDF, BDF, BrainVision (.vhdr), EEGLAB (.set), FIF, XDF, a vendor's format or a text table"
)
_SIGNATURES = {
    "EDF": rb"0 {7}[^\r\n]{160}\d\d\D\d\d\D",
    "BDF": rb"\xffBIOSEMI",
    "XDF": rb"XDF:",
    "FIF": rb"\x00\x00\x00\x64\x00\x00\x00\x1f",
    "BrainVision": rb"(\xef\xbb\xbf)?Brain ?Vision[^\r\n]*Header File",
    "EEGLAB": rb"MATLAB \d",
    "BCI2000": bci2000.SIGNATURE,
}
_SIGNATURES |= {kind: v.signature for kind, v in vendors.VENDORS.items() if v.signature}
_BY_ENDING = {v.ending: kind for kind, v in vendors.VENDORS.items() if not v.signature}
_ENDINGS = {".edf": "EDF", ".bdf": "BDF", ".xdf": "XDF", ".fif": "FIF", ".set": "EEGLAB"}
_ENDINGS |= {".vhdr": "BrainVision", ".ahdr": "BrainVision", ".gdf": "GDF", ".cnt": "CNT"}
_HEADERS = {".eeg": (".vhdr", ".ahdr"), ".vmrk": (".vhdr",), ".amrk": (".ahdr",)}
_HEADERS |= {".dat": (".vhdr", ".lay"), ".fdt": (".set",)}
_MAX_GIB = {"table": 16, "XDF": 64, "EEGLAB": 4, "BrainVision": 1 / 64}
_STREAMED_GIB = 1024


def open_recording(path: Path, sfreq: float | None = None, stream: str | None = None) -> Recording:
    """`sfreq` is for files that state no rate; `stream` picks an XDF stream or a condition."""
    with reading(path, "a recording"):
        path = _main_file(path)
        kind = _kind(path)
        check_size(path, _MAX_GIB.get(kind, _STREAMED_GIB))
    if session_file.is_session_file(path):
        return session_file.read(path)
    if sfreq is not None:
        check_rate(path, sfreq)
    what = "a table" if kind == "table" else kind
    with reading(path, what):
        recording = bids.with_sidecars(_read(path, kind, sfreq, stream), path)
    if not recording.n_samples:
        raise InputError(f'"{path}" holds no samples. Check that the recording was saved.')
    own_rate = recording.description.sfreq
    if sfreq is not None and abs(sfreq / own_rate - 1) > 1e-6:
        recording.notes.append(f"--sfreq is not used: the file states {own_rate:g} Hz.")
    if stream is not None and kind not in ("XDF", "FIF"):
        recording.notes.append("--stream is not used: the file holds one recording.")

    def chunks() -> Iterator[Chunk]:
        source = recording.chunks()
        while True:
            with reading(path, what):
                chunk = next(source, None)
            if chunk is None:
                return
            yield chunk

    return replace(recording, chunks=chunks, markers=sorted(recording.markers, key=lambda m: m[0]))


def _read(path: Path, kind: str, sfreq: float | None, stream: str | None) -> Recording:
    match kind:
        case "EDF" | "BDF":
            return edf.read(path)
        case "BrainVision":
            return brainvision.read(path)
        case "EEGLAB":
            return eeglab.read(path)
        case "FIF":
            return fif.read(path, stream)
        case "XDF":
            return xdf.read(path, sfreq, stream)
        case "BCI2000":
            return bci2000.read(path)
    if kind in vendors.VENDORS:
        return vendors.read(path, kind)
    return table.read(path, sfreq)


def _main_file(path: Path) -> Path:
    """The file itself, or the header that describes it."""
    if path.is_dir() and path.suffix.lower() == ".mff":
        return path
    if path.is_dir():
        raise InputError(f'"{path}" is a folder. Name the recording in it: {_FORMATS}.')
    if path.is_symlink() and not path.exists():
        raise InputError(
            f'"{path}" is a link to content that is not there. In a DataLad or git-annex '
            "dataset, fetch it with `datalad get` or `git annex get`."
        )
    if not path.is_file():
        raise InputError(f'There is no file "{path}". Check the name and the folder.')
    if not path.stat().st_size:
        raise InputError(f'"{path}" is empty. Check that the recording was saved and copied.')
    if endings := _HEADERS.get(path.suffix.lower()):
        for ending in (*endings, *map(str.upper, endings)):
            if path.with_suffix(ending).is_file():
                return path.with_suffix(ending)
        if path.suffix.lower() != ".dat" and _kind(path) == "table":
            raise InputError(
                f'"{path}" cannot be read without its header "{path.stem}{endings[0]}". Put that '
                "file in the same folder."
            )
    return path


def _kind(path: Path) -> str:
    """By content, because files get renamed. Some formats have only their ending to show."""
    if path.suffix.lower() in _BY_ENDING:
        return _BY_ENDING[path.suffix.lower()]
    with path.open("rb") as file:
        start = file.read(256)
    packed = start.startswith(b"\x1f\x8b")
    if packed:
        with gzip.open(path) as unpacked:
            start = unpacked.read(256)
    kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start)), None)
    if (packed and kind not in ("FIF", "XDF")) or start.startswith(b"PK\x03\x04"):
        raise InputError(
            f'"{path}" is an archive or a workbook. Unpack it, or save the sheet as CSV.'
        )
    claimed = _ENDINGS.get(path.suffix.lower())
    if kind is None and claimed == "EDF" and start.startswith(b"0 "):
        return claimed
    if kind is None and claimed:
        raise InputError(
            f'"{path}" does not begin as {claimed} files do, so it is damaged or of another kind. '
            f"Copy it again, or give {_FORMATS} under its own ending."
        )
    return kind or "table"
