"""Write all sources for MNE-Python."""

import struct
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rtinv.base.storage import atomic_write
from rtinv.errors import InputError
from rtinv.inverse.operator import Operator
from rtinv.results.result_file import ResultFile
from rtinv.transport.wire import Header


class StcFile(ResultFile):
    """Full source estimates as MNE's pair of files, NAME-lh.stc and NAME-rh.stc.

    The format has an even time axis, so lost samples are written as zeros.
    """

    kinds = ("sources",)

    def __init__(self, path: Path, stack: ExitStack) -> None:
        stem = path.stem.removesuffix("-lh").removesuffix("-rh")
        self.paths = [path.with_name(f"{stem}-{side}.stc") for side in ("lh", "rh")]
        self._files: list[BinaryIO] = [stack.enter_context(atomic_write(p)) for p in self.paths]
        self._columns: list[np.ndarray] = []
        self._count = 0

    def announce(self, operator: Operator, info: Header) -> None:
        super().announce(operator, info)
        self._vertices = vertices_of(operator)

    def send(self, kind: str, header: Header, data: np.ndarray | None = None) -> None:
        if kind != "sources" or data is None:
            return
        gap = header["gap"] if self._columns else 0
        if not self._columns:
            self._write_headers(header["time"], header["sfreq"])
        for file, columns in zip(self._files, self._columns, strict=True):
            file.seek(gap * 4 * len(columns), 1)
            file.write(data[:, columns].astype(">f4").tobytes())
        self._count += gap + len(data)

    def finish(self) -> None:
        for file, columns in zip(self._files, self._columns, strict=True):
            file.seek(12 + 4 * len(columns))
            file.write(struct.pack(">I", self._count))

    def _write_headers(self, start: float, sfreq: float) -> None:
        for side, file in enumerate(self._files):
            columns = np.flatnonzero(self._vertices[:, 0] == side)
            self._columns.append(columns)
            file.write(struct.pack(">ffI", 1000 * start, 1000 / sfreq, len(columns)))
            file.write(self._vertices[columns, 1].astype(">u4").tobytes() + bytes(4))


def vertices_of(operator: Operator) -> np.ndarray:
    """The hemisphere and the FreeSurfer vertex of each output column."""
    if operator.head.vertices is None:
        raise InputError(
            "An .stc needs FreeSurfer vertex numbers, which this head model lacks. Use the "
            "entries of the .npz instead."
        )
    return np.asarray(operator.head.vertices[operator.sources])
