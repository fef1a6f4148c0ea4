"""Open a recording, whatever its format."""

from pathlib import Path

from rtinv.errors import InputError
from rtinv.inputs.files import mne_formats
from rtinv.inputs.stream import Recording


def open_recording(path: Path, sfreq: float | None = None, stream: str | None = None) -> Recording:
    if not path.is_file():
        raise InputError(f'There is no file "{path}".')
    return mne_formats.read(path)
