"""Limits on recordings, and plain messages in place of what libraries raise and print."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path

from rtinv.errors import InputError

MIN_SFREQ = 8.0  # Hz


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f'"{path}" is damaged, or needs more memory than is free. Export a shorter part.'
        ) from None
    except Exception as error:  # readers raise all kinds on a damaged file
        if isinstance(error, OSError) and error.strerror:
            other = error.filename and Path(str(error.filename)).name != path.name
            where = f' ("{error.filename}")' if other else ""
            raise InputError(f'Cannot read "{path}": {error.strerror}{where}.') from None
        detail = " ".join(str(error).split())[:120].rstrip(".") or type(error).__name__
        raise InputError(
            f'"{path}" cannot be read as {kind}: it is damaged or cut short ({detail}). '
            "Copy or export it again."
        ) from None


@contextlib.contextmanager
def hushed() -> Iterator[list[warnings.WarningMessage]]:
    """Collect a library's warnings, and drop what it prints."""
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("always")
        yield caught


def check_size(path: Path, max_gib: float) -> None:
    files = path.iterdir() if path.is_dir() else [path]
    if (size := sum(file.stat().st_size for file in files) / 2**30) > max_gib:
        raise InputError(
            f'"{path}" is {size:.3g} GiB, and the limit for its format is {max_gib:.3g} GiB. '
            "Export it in shorter parts."
        )


def check_rate(path: Path, sfreq: float, hint: str = "") -> None:
    if not 0 < sfreq < float("inf"):
        raise InputError(f'{sfreq:g} Hz cannot be the sampling rate of "{path}".')
    if sfreq < MIN_SFREQ:
        raise InputError(
            f'"{path}" has a sampling rate of about {sfreq:.2g} Hz, which is too sparse to image. '
            f"Export the raw EEG at its full rate{hint}."
        )


def cut_short(path: Path, evidence: str) -> InputError:
    return InputError(f'"{path}" is truncated: {evidence}. Copy or export it again.')


def companion(header: Path, named: str, ending: str, notes: list[str]) -> Path | None:
    """The file that a header names, or its namesake if the set was renamed."""
    name = named.replace("\\", "/").rpartition("/")[2].replace("$b", header.stem)
    if (header.parent / name).is_file():
        return header.parent / name
    present = {file.name.casefold(): file for file in header.parent.iterdir() if file.is_file()}
    for candidate in (name, header.stem + Path(name).suffix, header.stem + ending):
        if (found := present.get(candidate.casefold())) and found != header:
            notes.append(f'"{name}" is missing, so "{found.name}" is read in its place.')
            return found
    return None


def lacks_samples(header: Path, named: str) -> InputError:
    return InputError(
        f'"{header}" keeps its samples in "{named}", which is missing. Put that file in the same '
        "folder."
    )
