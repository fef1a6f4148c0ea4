"""Write region time courses and power as NumPy arrays."""

import shutil
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from rtinv.base.storage import atomic_write
from rtinv.results.result_file import ResultFile
from rtinv.results.totals import Totals, as_array, epoch_entries
from rtinv.transport.wire import Header, is_quality


class NpzFile(ResultFile):
    """Region time courses, and the power of each source and region."""

    kinds = ("modes", "regions", "quality")

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.paths = [path]
        self._file = stack.enter_context(atomic_write(path))
        self._times = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))  # noqa: SIM115
        self._regions = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))  # noqa: SIM115
        self._marks = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))  # noqa: SIM115
        self._totals = Totals()

    def send(self, kind: str, header: Header, data: np.ndarray | None = None) -> None:
        if kind == "modes" and data is not None:
            self._totals.add(self.operator, header, data)
            self._times.write((header["time"] + np.arange(len(data)) / header["sfreq"]).data)
            self._marks.write(np.full(len(data), bool(header["alarms"])).data)
        elif is_quality(kind, header):
            self._totals.add_quality(header)
        elif kind == "regions" and data is not None:
            self._regions.write(data.astype("<f4").tobytes())

    def finish(self) -> None:
        entries = self._totals.entries(self.operator, self.info["sfreq"])
        count, n_regions = self._times.tell() // 8, len(entries["region_names"])
        if "epochs" in self.info:
            self._times.seek(0)
            entries |= epoch_entries(self.info, np.frombuffer(self._times.read()))
        with zipfile.ZipFile(self._file, "w") as archive:
            for name, entry in entries.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, as_array(entry), allow_pickle=False)
            if "times" not in entries:
                _copy_array(archive, "times", self._times, "<f8", (count,))
            _copy_array(archive, "alarm", self._marks, "|b1", (count,))
            _copy_array(archive, "regions", self._regions, "<f4", (count, n_regions))


def _copy_array(
    archive: zipfile.ZipFile, name: str, spool: IO[bytes], dtype: str, shape: tuple[int, ...]
) -> None:
    spool.seek(0)
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        header = {"descr": dtype, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
        shutil.copyfileobj(spool, member)
