"""Open a recording, whatever its format."""

import gzip
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rtinv.errors import InputError
from rtinv.inputs.files import brainvision, edf, eeglab, fif
from rtinv.inputs.files.guards import check_rate, check_size, reading
from rtinv.inputs.files.tables import reader as table
from rtinv.inputs.files.xdf import reader as xdf
from rtinv.inputs.files.xdf import session_file
from rtinv.inputs.stream import Chunk, Recording

_FORMATS = "EDF, BDF, BrainVision (.vhdr), EEGLAB (.set), FIF, XDF or a text table"
_SIGNATURES = {
    "EDF": rb"0 {7}[^\r\n]{160}\d\d\D\d\d\D",
    "BDF": rb"\xffBIOSEMI",
    "XDF": rb"XDF:",
    "FIF": rb"\x00\x00\x00\x64\x00\x00\x00\x1f",
    "BrainVision": rb"(\xef\xbb\xbf)?Brain ?Vision[^\r\n]*Header File",
    "EEGLAB": rb"MATLAB \d",
}
_ENDINGS = {".edf": "EDF", ".bdf": "BDF", ".xdf": "XDF", ".fif": "FIF", ".set": "EEGLAB"}
_ENDINGS |= {".vhdr": "BrainVision"}
_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}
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
        recording = _read(path, kind, sfreq, stream)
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
    return table.read(path, sfreq)


def _main_file(path: Path) -> Path:
    """The file itself, or the header that describes it."""
    if path.is_dir():
        raise InputError(f'"{path}" is a folder. Name the recording in it: {_FORMATS}.')
    if not path.is_file():
        raise InputError(f'There is no file "{path}". Check the name and the folder.')
    if not path.stat().st_size:
        raise InputError(f'"{path}" is empty. Check that the recording was saved and copied.')
    if ending := _HEADERS.get(path.suffix.lower()):
        for header in (path.with_suffix(ending), path.with_suffix(ending.upper())):
            if header.is_file():
                return header
        if path.suffix.lower() != ".dat":
            raise InputError(
                f'"{path}" cannot be read without its header "{path.stem}{ending}". Put that '
                "file in the same folder."
            )
    return path


def _kind(path: Path) -> str:
    """By content, because files get renamed."""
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
