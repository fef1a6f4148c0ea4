"""FIF: raw data, epochs and evoked responses."""

from pathlib import Path
from typing import Any

from rtinv.errors import InputError, listed
from rtinv.inputs.files import from_mne
from rtinv.inputs.files.guards import check_size, cut_short, hushed
from rtinv.inputs.stream import Recording

_IN_MEMORY_GIB = 4


def read(path: Path, stream: str | None) -> Recording:
    import mne

    with hushed() as caught, mne.use_log_level("warning"):
        try:
            return _read(path, stream)
        finally:
            if any("Invalid tag" in str(warning.message) for warning in caught):
                raise cut_short(path, "it ends inside its data")


def _read(path: Path, stream: str | None) -> Recording:
    import mne

    try:
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
    except ValueError as error:
        if "No raw data" not in str(error) and "Could not find measurement" not in str(error):
            raise
    else:
        notes = ["--stream is not used: the file holds one recording."] if stream else []
        return from_mne.continuous(raw, from_mne.describe(path.name, raw.info), notes)
    check_size(path, _IN_MEMORY_GIB)
    try:
        evokeds = mne.read_evokeds(path, proj=False, allow_maxshield="yes")
    except ValueError:
        evokeds = []
    if averages := [evoked for evoked in evokeds if evoked.kind == "average"]:
        return _evoked(path, averages, stream)
    try:
        epochs = mne.read_epochs(path, proj=False)
    except ValueError:
        raise InputError(
            f'"{path}" holds no raw data, epochs or evoked responses. Give the recording itself.'
        ) from None
    return from_mne.epochs(epochs, path.name)


def _evoked(path: Path, evokeds: list[Any], stream: str | None) -> Recording:
    names = [evoked.comment or "" for evoked in evokeds]
    shown = [f'{n} "{_short(name)}"' for n, name in enumerate(names, 1)]
    places = [0]
    if stream is not None:
        places = (
            [n for n, name in enumerate(names) if name == stream]
            or [n for n in range(len(names)) if str(n + 1) == stream]
            or [n for n, name in enumerate(names) if stream.casefold() in name.casefold()]
        )
    if len(places) != 1:
        raise InputError(
            f'"{stream}" matches {len(places)} conditions of "{path}". Give --stream the number '
            f"or name of one: {listed(shown, 20)}."
        )
    recording = from_mne.evoked(evokeds[places[0]], path.name)
    if stream is None and len(evokeds) > 1:
        choice = f"The first condition is used. Choose with --stream: {listed(shown, 20)}."
        recording.notes.append(choice)
    return recording


def _short(name: str) -> str:
    return name if len(name) <= 40 else f"{name[:40]}…"
