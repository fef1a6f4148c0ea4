"""The table of result files."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from rtinv.errors import InputError
from rtinv.results.npz import NpzFile
from rtinv.results.report import ReportFile
from rtinv.results.result_file import ResultFile
from rtinv.results.stc import StcFile

_WRITERS: dict[str, Callable[[Path, ExitStack], ResultFile]] = {
    ".npz": NpzFile,
    ".stc": StcFile,
    ".html": ReportFile,
}


def open_result(path: Path, stack: ExitStack) -> ResultFile:
    """The writer for this file name's ending."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f'Cannot write "{path}". End its name with {" or ".join(_WRITERS)}.')
    return _WRITERS[path.suffix.lower()](path, stack)
