"""Open any file that holds a head model."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any

from rtinv.base import storage
from rtinv.errors import InputError
from rtinv.head import forward
from rtinv.head.leadfield import leadfield_fields
from rtinv.head.variables import is_array_file, reading

FORMAT_VERSION = 1
FIF_STARTS = (b"\0\0\0d", b"\x1f\x8b")  # plain and gzipped


@dataclass(frozen=True)
class HeadFile:
    fields: dict[str, Any]  # keyword arguments for HeadModel
    notes: list[str] = field(default_factory=list)
    sizes: tuple[int, ...] | None = None  # the vertices in each whole hemisphere
    inverse: Any = None  # a prepared mne InverseOperator
    patches: bool = False  # whether the region mapping went into placing the sources


def read_head(path: Path, beside: Mapping[str, Path | None] = MappingProxyType({})) -> HeadFile:
    """`beside` may name files of "positions", "electrodes" and "regions" for a bare lead field."""
    positions, electrodes, regions = map(beside.get, ("positions", "electrodes", "regions"))
    with reading(path, "head model"), path.open("rb") as file:
        start = file.read(4)
    saved = start.startswith(b"PK") and _has_header(path)
    if is_array_file(path) and not saved:
        fields, notes, patches = leadfield_fields(path, positions, electrodes, regions)
        return HeadFile(fields | {"region_names": []}, notes, patches=patches)
    if not saved and not start.startswith(FIF_STARTS):
        raise InputError(
            f'"{path}" is not a head model. Give a model that rtinv saved, an MNE -fwd.fif or '
            "-inv.fif file, or a .mat or .npz lead field; electrode files go to --montage."
        )
    if positions or electrodes:
        raise InputError(
            f'"{path.name}" has its own sources and electrodes. Remove head.positions and '
            "head.electrodes."
        )
    if saved:
        meta, arrays = storage.load(path, "head model", FORMAT_VERSION)
        del meta["version"]
        return HeadFile(meta | arrays)
    with reading(path, "MNE forward solution or inverse operator"):
        return _from_fif(path)


def _has_header(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist()
    except zipfile.BadZipFile:
        return True  # storage says that it is damaged


def _from_fif(path: Path) -> HeadFile:
    import mne

    with mne.use_log_level("error"):
        inverse = None
        try:
            model = mne.read_forward_solution(path)
        except ValueError as error:
            if "No forward solutions" not in str(error):
                raise
            model = mne.minimum_norm.read_inverse_operator(path)
            inverse = mne.minimum_norm.prepare_inverse_operator(model, 1, 1 / 9, "MNE")
        fields = forward.inverse_fields(inverse) if inverse else forward.forward_fields(model)
    sizes = tuple(int(space["np"]) for space in model["src"])
    return HeadFile(fields | {"region_names": []}, [], sizes, inverse)
