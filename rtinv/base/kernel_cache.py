"""The folders in which Numba keeps compiled code, outside the installation.

Numba notices no change to another file, and trusts whatever it finds. So each function has a
folder that is named after all the source that it can reach, with a checksum for each file in it.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import tempfile
import zlib
from functools import cache
from pathlib import Path

import numba
import numpy as np

from rtinv.system.files import cache_folder

_KEPT = 4  # versions of each function
_CHECKSUMS = "checksums.json"
_SOURCES = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (rtinv[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def key_of(file: Path) -> str:
    """Of a module, of the package's modules that it imports in turn, and of the compiler."""
    reached, waiting = {file}, [file]
    while waiting:
        new = _read(waiting.pop())[1] - reached
        reached |= new
        waiting += new
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode())
    for source in sorted(_read(each)[0] for each in reached):
        digest.update(source)
    return digest.hexdigest()[:16]


def opened(name: str, key: str) -> Path | None:
    """A writable folder that holds only sound files, or None if there can be none."""
    try:
        root = Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder())
        folder = root / "rtinv-kernels" / name / key
        folder.mkdir(0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        if _checksums(folder) != _stored_checksums(folder):
            for file in folder.rglob("*.nb?"):
                file.unlink(missing_ok=True)
    except (OSError, RuntimeError):  # the last: no home folder
        return None
    return folder


def seal(folder: Path) -> None:
    """Once Numba has written to the folder. The least recent other versions make room."""
    with contextlib.suppress(OSError):
        (folder / _CHECKSUMS).write_text(json.dumps(_checksums(folder)))
        for old in sorted(folder.parent.iterdir(), key=lambda path: path.stat().st_mtime)[:-_KEPT]:
            shutil.rmtree(old)


@cache
def _read(file: Path) -> tuple[bytes, frozenset[Path]]:
    """A digest of the source, and the files that it imports from."""
    source, modules = file.read_bytes(), list[Path]()
    for package, names in _IMPORT.findall(source):
        path = _SOURCES.joinpath(*package.decode().split("."))
        modules += [path, *(path / name for name in re.findall(r"\w+", names.decode()))]
    files = (path.with_suffix(".py") for path in modules)
    return hashlib.sha256(source).digest(), frozenset(filter(Path.is_file, files))


def _checksums(folder: Path) -> dict[str, int]:
    files = folder.rglob("*.nb?")
    return {file.relative_to(folder).as_posix(): zlib.crc32(file.read_bytes()) for file in files}


def _stored_checksums(folder: Path) -> object:
    try:
        return json.loads((folder / _CHECKSUMS).read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
