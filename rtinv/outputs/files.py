"""Write offline results as they come, in memory that does not grow with the recording."""

import shutil
import struct
import tempfile
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from rtinv.errors import InputError
from rtinv.inverse.operator import Operator
from rtinv.storage import atomic_write
from rtinv.wire import Header

NPZ_VERSION = 1


class ResultFile(ABC):
    """A `Sink` that fills a file. The file appears only if `stack` closes without an error."""

    paths: list[Path]
    kinds: tuple[str, ...]
    operator: Operator
    info: Header

    def wants(self, kind: str) -> bool:
        return kind in self.kinds

    def announce(self, operator: Operator, info: Header) -> None:
        self.operator, self.info = operator, info

    @abstractmethod
    def send(self, kind: str, header: Header, data: np.ndarray | None = None) -> None: ...

    @abstractmethod
    def finish(self) -> None: ...


class PowerTotal:
    """Mean squares over a whole recording, across any changes of operator."""

    def __init__(self) -> None:
        self.count = 0
        self._operator: Operator | None = None
        self._scatter: Any = 0.0
        self._sources: Any = 0.0
        self._regions: Any = 0.0

    def add(self, operator: Operator, modes: np.ndarray) -> None:
        if (last := self._operator) is not operator:
            self._settle()
            if last and (last.method, last.unit) != (operator.method, operator.unit):
                # Powers in two units cannot be averaged, so those before a calibration go.
                self.count, self._sources, self._regions = 0, 0.0, 0.0
            self._operator = operator
        modes = modes.astype(float)
        self._scatter = self._scatter + modes.T @ modes
        self.count += len(modes)

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """For each source, and for each region."""
        self._settle()
        return self._sources / self.count, self._regions / self.count

    def _settle(self) -> None:
        if self._operator is not None:
            self._sources = self._sources + self._operator.power(self._scatter)
            self._regions = self._regions + self._operator.regions.power(self._scatter)
        self._operator, self._scatter = None, 0.0


class NpzFile(ResultFile):
    """Region time courses, and the power of each source and region."""

    kinds = ("modes", "regions")

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.paths = [path]
        self._file = stack.enter_context(atomic_write(path))
        self._times = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))  # noqa: SIM115
        self._regions = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))  # noqa: SIM115
        self._marks = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))  # noqa: SIM115
        self._missing: set[str] = set()
        self._total = PowerTotal()

    def send(self, kind: str, header: Header, data: np.ndarray | None = None) -> None:
        if kind == "modes" and data is not None:
            self._total.add(self.operator, data)
            self._times.write((header["time"] + np.arange(len(data)) / header["sfreq"]).data)
            self._marks.write(bytes([bool(header["alarms"])]) * len(data))
            self._missing.update(header["missing"])
        elif kind == "regions" and data is not None:
            self._regions.write(data.astype("<f4").tobytes())

    def finish(self) -> None:
        power, region_power = self._total.means()
        operator, count = self.operator, self._times.tell() // 8
        arrays = {
            "version": NPZ_VERSION,
            "channels": operator.channels,
            "positions": operator.positions,
            "sources": operator.sources,
            "power": power,
            "region_names": np.array(operator.regions.names, str),
            "region_power": region_power,
            "sfreq": self.info["sfreq"],
            "unit": operator.unit,
            "method": operator.method,
            "missing": np.array(sorted(self._missing), str),
        }
        with zipfile.ZipFile(self._file, "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            _copy_array(archive, "times", self._times, "<f8", (count,))
            _copy_array(archive, "alarm", self._marks, "|b1", (count,))
            _copy_array(archive, "regions", self._regions, "<f4", (count, len(region_power)))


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
        if operator.head.vertices is None:
            raise InputError(
                "An .stc file needs FreeSurfer vertex numbers, which this head model lacks. "
                "Write an .npz file instead."
            )
        self._vertices = operator.head.vertices[operator.sources]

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


def _copy_array(
    archive: zipfile.ZipFile, name: str, spool: IO[bytes], dtype: str, shape: tuple[int, ...]
) -> None:
    spool.seek(0)
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        header = {"descr": dtype, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
        shutil.copyfileobj(spool, member)


def open_result(path: Path, stack: ExitStack) -> ResultFile:
    """The writer for this file name's ending."""
    from rtinv.outputs.report import ReportFile  # it builds on this module

    writers: dict[str, Callable[[Path, ExitStack], ResultFile]]
    writers = {".npz": NpzFile, ".stc": StcFile, ".html": ReportFile}
    if path.suffix.lower() not in writers:
        raise InputError(f'Cannot write "{path}". End its name with {" or ".join(writers)}.')
    return writers[path.suffix.lower()](path, stack)
