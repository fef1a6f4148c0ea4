"""Arrays that are slow to compute, kept in the user's cache folder under a hash of their inputs."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import platformdirs

_VERSION = 1
_KEPT = 8  # files


def folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME")  # on every system
    own = Path(base, "rtinv") if base else platformdirs.user_cache_path("rtinv", appauthor=False)
    return own / f"conductivity-v{_VERSION}"


def cached(
    inputs: Iterable[np.ndarray], names: tuple[str, ...], compute: Callable[[], list[np.ndarray]]
) -> list[np.ndarray]:
    """A cache that cannot be read or written costs only time."""
    digest = hashlib.sha256()
    for array in inputs:
        digest.update(repr(array.shape).encode() + np.asarray(array, float).tobytes())
    name = f"{digest.hexdigest()[:32]}.npz"
    # Damage shows as errors of many types, from zipfile's checksums to NumPy's header parser.
    with (
        contextlib.suppress(Exception),
        (folder() / name).open("rb") as file,
        np.load(file, allow_pickle=False) as stored,
    ):
        return [stored[key] for key in names]
    arrays = compute()
    with contextlib.suppress(OSError, RuntimeError):  # the latter: no home folder
        _store(folder() / name, dict(zip(names, arrays, strict=True)))
    return arrays


def _store(path: Path, arrays: dict[str, np.ndarray]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    handle, partial = tempfile.mkstemp(".part", dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
        Path(partial).replace(path)
    finally:
        Path(partial).unlink(missing_ok=True)
    for old in sorted(path.parent.iterdir(), key=lambda file: file.stat().st_mtime)[:-_KEPT]:
        old.unlink()
