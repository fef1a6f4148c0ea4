"""Versioned array files, written atomically and read without pickle."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rtinv.errors import InputError
from rtinv.system import files

MAX_ARRAY_BYTES = 8 << 30


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only once it has been written whole."""
    check_name(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _put_in_place(partial, path)
    except OSError as error:
        raise InputError(f'Cannot write "{path}": {error.strerror}. Choose another path.') from None
    finally:
        if partial.exists():
            partial.unlink()


def _put_in_place(partial: Path, path: Path) -> None:
    try:
        files.replace(partial, path)
    except PermissionError:
        if not path.is_file():
            raise
        spare = path.with_stem(f"{path.stem}-{os.getpid()}")
        files.replace(partial, spare)
        raise InputError(
            f'"{path}" cannot be replaced, perhaps because another program has it open. The new '
            f'file is "{spare}".'
        ) from None


def check_name(path: Path) -> None:
    if problem := files.name_problem(path):
        raise InputError(f'Cannot write "{path}": {problem}. Choose another name.')


def check_writable(path: Path, source: Path | None = None) -> None:
    """Refuse a path before the work begins that would fill it."""
    check_name(path)
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f'Cannot write "{path}". Name a file in a folder that is open to writing.')
    if source is not None and path.exists() and source.exists() and path.samefile(source):
        raise InputError(f'"{path}" is the input. Write to another file.')


def read_npz(path: Path, what: str) -> dict[str, np.ndarray]:
    """Every array of an .npz file; `what` names the file's purpose in errors."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= MAX_ARRAY_BYTES:
            with np.load(path, allow_pickle=False) as arrays:
                return dict(arrays)
    except OSError as error:
        raise InputError(f'Cannot read the {what} "{path}": {error.strerror or error}.') from None
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f'"{path}" is not a {what}, or it is damaged. Expected an .npz file of plain arrays.'
        ) from None
    raise InputError(f'"{path}" unpacks to more than the limit of {MAX_ARRAY_BYTES >> 30} GiB.')


def save(
    path: Path, kind: str, version: int, meta: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write an .npz file with a JSON header. Arrays that are None are left out."""
    header = json.dumps({"format": f"rtinv {kind}", "version": version, **meta})
    present = {name: array for name, array in arrays.items() if array is not None}
    with atomic_write(path) as file:
        np.savez(file, header=np.array(header), **present)


def save_fields(path: Path, kind: str, version: int, values: Mapping[str, Any]) -> None:
    """As `save`, with the arrays and the rest told apart by type."""
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    save(path, kind, version, {k: v for k, v in values.items() if k not in arrays}, arrays)


def load(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read what `save` wrote, if its version is `newest` or older."""
    arrays = read_npz(path, kind)
    try:
        meta = json.loads(str(arrays.pop("header")))
        known, too_new = meta.pop("format") == f"rtinv {kind}", meta["version"] > newest
    except (KeyError, ValueError, TypeError, AttributeError):
        known = False
    if not known:
        raise InputError(f'"{path}" is not a {kind} that rtinv saved.')
    if too_new:
        raise InputError(
            f'"{path}" is a {kind} of version {meta["version"]}, and this rtinv reads up to '
            f"version {newest}. Upgrade rtinv."
        )
    return meta, arrays
