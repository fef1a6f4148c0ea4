"""Arrays that are slow to compute, kept in the user's cache folder."""

import contextlib
import hashlib
from collections.abc import Callable, Iterable

import numpy as np

from rtinv.base.storage import atomic_write
from rtinv.errors import InputError
from rtinv.system.files import cache_folder

_KEPT = 12  # files of each kind


def cached(
    kind: str,
    inputs: Iterable[np.ndarray],
    shape: tuple[int, ...],
    compute: Callable[[], np.ndarray],
) -> np.ndarray:
    """What `compute` gives for these inputs. A cache that cannot be used costs only time."""
    digest = hashlib.sha256()
    for array in inputs:
        digest.update(repr(array.shape).encode() + array.tobytes())
    name = f"{digest.hexdigest()[:32]}.npz"
    # Damage shows as errors of many types, from zipfile's checksums to NumPy's header parser.
    with contextlib.suppress(Exception), (cache_folder() / kind / name).open("rb") as file:
        if (array := np.load(file, allow_pickle=False)["array"]).shape == shape:
            return np.asarray(array)
    array = compute()
    with contextlib.suppress(OSError, InputError, RuntimeError):  # the last: no home folder
        (folder := cache_folder() / kind).mkdir(0o700, parents=True, exist_ok=True)
        with atomic_write(folder / name) as file:
            np.savez(file, array=array)
        for old in sorted(folder.glob("*.npz"), key=lambda path: path.stat().st_mtime)[:-_KEPT]:
            old.unlink()
    return array
