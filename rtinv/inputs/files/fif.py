"""FIF: raw data, epochs and evoked responses."""

from pathlib import Path
from typing import Any

from rtinv.errors import InputError, listed
from rtinv.inputs.files import from_mne
from rtinv.inputs.files.blocks import unbroken
from rtinv.inputs.files.guards import check_rate, check_size, cut_short, hushed
from rtinv.inputs.stream import Channel, Description, Marker, Recording

_UNITS = {107: "V", 112: "T", 201: "T/m"}  # by FIFF's codes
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
        return from_mne.continuous(raw, _describe(path, raw.info), notes)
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
    return _epochs(path, epochs)


def _describe(path: Path, info: Any) -> Description:
    check_rate(path, info["sfreq"])
    channels = tuple(
        Channel(label, "bad" if label in info["bads"] else kind, _UNITS.get(ch["unit"], ""))
        for label, kind, ch in zip(
            info["ch_names"], info.get_channel_types(), info["chs"], strict=True
        )
    )
    return Description(path.name, info["sfreq"], channels, positions=from_mne.positions(info))


def _evoked(path: Path, evokeds: list[Any], stream: str | None) -> Recording:
    names = [evoked.comment or "" for evoked in evokeds]
    shown = [f'{n} "{name[:40]}{"…" * (len(name) > 40)}"' for n, name in enumerate(names, 1)]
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
    evoked = evokeds[places[0]]
    notes = [f"This is an evoked response. Its event is at {-evoked.times[0]:.4g} s."]
    if stream is None and len(evokeds) > 1:
        notes.append(f"The first condition is used. Choose with --stream: {listed(shown, 20)}.")
    markers = [Marker(float(-evoked.times[0]), names[places[0]], "events")]
    about, data = _describe(path, evoked.info), evoked.data.T
    return unbroken(about, len(data), lambda start, stop: data[start:stop], markers, notes)


def _epochs(path: Path, epochs: Any) -> Recording:
    about, length = _describe(path, epochs.info), len(epochs.times)
    data = epochs.get_data(copy=False).transpose(0, 2, 1).reshape(-1, len(about.channels))
    names = {code: name for name, code in epochs.event_id.items()}
    markers = [
        Marker(float(n * length / about.sfreq - epochs.tmin), names.get(code, str(code)), "events")
        for n, code in enumerate(epochs.events[:, 2])
    ]
    notes = [f"The {len(epochs)} epochs of {length} samples are played end to end."]
    return unbroken(about, len(data), lambda start, stop: data[start:stop], markers, notes)
