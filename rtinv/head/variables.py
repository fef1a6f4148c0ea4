"""The variables of a .mat, .npz or .npy file, found by their usual names."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rtinv.base import storage
from rtinv.errors import InputError, listed

MAX_BYTES = 4 << 30
_LABELS = "channels chnames channelnames channames labels label chanlabels clab names name"


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Check a file's size, and word whatever a library raises while it reads the file."""
    try:
        with path.open("rb"):
            size = path.stat().st_size
    except OSError as error:
        raise InputError(f'Cannot read the {what} "{path}": {error.strerror}.') from None
    if size > MAX_BYTES:
        raise InputError(f'The {what} "{path}" is over the limit of {MAX_BYTES >> 30} GiB.')
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # readers of binary formats fail in every way on a foreign file
        raise InputError(
            f'"{path}" is not a readable {what}: it is damaged or of another kind '
            f"({str(error).partition(chr(10))[0].rstrip('.'):.100})."
        ) from None


def is_array_file(path: Path) -> bool:
    return path.suffix.lower() in (".mat", ".npz", ".npy")


class Variables:
    """Names ignore case and underscores, and are also found inside structs."""

    def __init__(self, path: Path, what: str) -> None:
        self.path = path
        with reading(path, what):
            self._values = dict(_flatten(_read(path, what), ""))

    def __str__(self) -> str:
        return listed(self._values) or "no variables"

    def find(self, names: str) -> Iterator[Any]:
        """The values with any of these space-separated names, the first name first."""
        for name in names.split():
            for key, value in self._values.items():
                if re.sub(r"[\W_]", "", key.rpartition(".")[2].lower()) == name:
                    yield value

    def array(self, names: str, or_only: tuple[int, ...] = ()) -> np.ndarray | None:
        """The named array; failing that, the only one with `or_only` dimensions."""
        for value in self.find(names):
            if (array := numeric(value)) is not None:
                return array
        arrays = [a for a in map(numeric, self._values.values()) if a is not None and a.size > 1]
        arrays = [array for array in arrays if array.squeeze().ndim in or_only]
        return arrays[0] if len(arrays) == 1 else None

    def vector(self, names: str) -> np.ndarray | None:
        """A struct array's field, with NaN where it is empty."""
        value = next(self.find(names), None)
        if isinstance(value, list):
            value = [np.nan if getattr(item, "size", 1) == 0 else item for item in value]
        array = numeric(value)
        return array if array is not None and array.ndim == 1 else None

    def points(self, names: str, or_only: bool = False) -> np.ndarray | None:
        """`(n, 3)`, from either transposition."""
        array = self.array(names, (2,) if or_only else ())
        if array is None or array.ndim != 2 or 3 not in array.shape:
            return None
        return array if array.shape[1] == 3 else array.T

    def labels(self, names: str = _LABELS) -> list[str] | None:
        for value in self.find(names):
            items = value.ravel().tolist() if isinstance(value, np.ndarray) else value
            if isinstance(items, list) and items and all(isinstance(i, str | bytes) for i in items):
                texts = (i.decode(errors="replace") if isinstance(i, bytes) else i for i in items)
                return [text.strip() for text in texts]
        return None


def numeric(value: Any) -> np.ndarray | None:
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        return None
    return array.astype(float, copy=False) if array.dtype.kind in "fiu" and array.size else None


def _read(path: Path, what: str) -> dict[str, Any]:
    if path.suffix.lower() == ".npy":
        return {"array": np.array(np.load(path, mmap_mode="r", allow_pickle=False))}
    if path.suffix.lower() != ".mat":
        return storage.read_npz(path, what)
    from pymatreader import read_mat

    return dict(read_mat(path))


def _flatten(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in struct.items():
        if isinstance(value, dict):
            if key != "cfg":  # FieldTrip's history, which repeats older variables
                yield from _flatten(value, f"{prefix}{key}.")
        elif not key.startswith("__"):
            yield prefix + key, value
