"""Read a headset through BrainFlow, without LSL."""

import importlib.resources
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, Self

import numpy as np

from rtinv.errors import InputError, listed, suggest
from rtinv.inputs.stream import Channel, Chunk, Description, Recording
from rtinv.inputs.timing.timeline import Timeline
from rtinv.inputs.triggers import Triggers
from rtinv.system.clocks import clock

POLL = 0.002  # s
SILENCE = 5.0  # s

_COUNTER = 256
# The step of the packet counter from one sample to the next. A Daisy takes two packets for each.
# On other boards, losses are found from the stamps.
_STRIDES = {"synthetic": 1, "cyton": 1, "cyton-daisy": 2}


class Board:
    """A BrainFlow board. It streams inside a `with` block.

    Parameters
    ----------
    name : str
        BrainFlow's, in any case and without "board", such as "cyton" or "muse-2".
    **options
        Those of `BrainFlowInputParams`, such as `serial_port`.

    Attributes
    ----------
    channels : list of str
        The board's default wiring. Its labels are empty if BrainFlow knows none.
    sfreq : float
    unit : str
    """

    unit = "uV"

    def __init__(self, name: str, **options: Any) -> None:
        self._api = api = _brainflow()
        self._id, self._parameters = _board_id(api, name), _parameters(api, options)
        self._name = _plain(api.BoardIds(self._id).name)
        layout = self._id
        if self._name in ("playback-file", "streaming"):
            if "master_board" not in options:
                raise InputError(f"{self._name} needs --board-option master_board=NAME.")
            layout = self._parameters.master_board
        about = api.BoardShim.get_board_descr(layout)
        if not (rows := about.get("eeg_channels")):
            raise InputError(f'The board "{self._name}" has no EEG channels. Choose another.')
        names = about.get("eeg_names", "").split(",")
        self.channels: list[str] = names if len(names) == len(rows) else [""] * len(rows)
        self.sfreq = float(about["sampling_rate"])
        channels = [Channel(label, "EEG", self.unit) for label in self.channels]
        self.description = Description(self._name, self.sfreq, (*channels, Channel("Marker")))
        self._rows, self._about = [*rows, about["marker_channel"]], about
        self._stride = _STRIDES.get(_plain(api.BoardIds(layout).name))
        self._timeline = Timeline(self.sfreq)
        self._triggers = Triggers({len(self.channels): "Marker"})
        self._count: float | None = None
        self._shim: Any = None

    def __enter__(self) -> Self:
        self._shim = self._api.BoardShim(self._id, self._parameters)
        try:
            with self._answering():
                self._shim.prepare_session()
                self._shim.start_stream()
        except InputError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(self._api.BrainFlowError):  # it has gone, or never came
            self._shim.release_session()

    def read(self) -> list[Chunk]:
        """What has come, without waiting: microvolts, and a last column of marker codes."""
        with self._answering():
            table, arrival = self._shim.get_board_data(), clock()
        data, stamps = table[self._rows].T.copy(), table[self._about["timestamp_channel"]]
        chunks, start = [], 0
        for row, lost in self._losses(table[self._about["package_num_channel"]]):
            chunks += self._timeline.push(data[start:row], stamps[start:row], arrival)
            chunks += self._timeline.skip(lost)
            start = row
        return chunks + self._timeline.push(data[start:], stamps[start:], arrival)

    def mark(self, code: float) -> None:
        """Put a marker, any number but 0, on the next sample."""
        with self._answering():
            self._shim.insert_marker(code)

    def chunks(self, seconds: float = np.inf) -> Iterator[Chunk]:
        """As they come, for so many seconds of samples."""
        count, heard = 0, clock()
        while count < seconds * self.sfreq:
            for chunk in self.read():
                count, heard = count + len(chunk.times), clock()
                yield chunk
            if clock() - heard > SILENCE:
                raise InputError(
                    f'The board "{self._name}" has sent nothing for {SILENCE:g} s. Check that it '
                    "is on and in reach."
                )
            time.sleep(POLL)

    def forward(self, sender: Any, seconds: float = np.inf) -> None:
        """Push the EEG, its losses and its markers into an `rtinv.Sender`."""
        for chunk in self.chunks(seconds):
            start, lost = 0, chunk.gap
            for marker in self._triggers.markers(chunk):
                end = int(np.searchsorted(chunk.times, marker.time)) + 1
                sender.push(chunk.data[start:end, :-1], lost=lost)
                sender.mark(marker.label)
                start, lost = end, 0
            if start < len(chunk.times):
                sender.push(chunk.data[start:, :-1], lost=lost)

    def _losses(self, counter: np.ndarray) -> list[tuple[int, int]]:
        """Each row that follows lost packets, and the samples that they held."""
        if self._stride is None or not len(counter):
            return []
        before = counter[0] - self._stride if self._count is None else self._count
        self._count = counter[-1]
        lost = np.diff(counter, prepend=before) % _COUNTER // self._stride - 1
        return [(int(row), int(lost[row])) for row in np.flatnonzero(lost > 0)]

    @contextmanager
    def _answering(self) -> Iterator[None]:
        try:
            yield
        except self._api.BrainFlowError as error:
            reason = _plain(self._api.BrainFlowExitCodes(error.exit_code).name).replace("-", " ")
            raise InputError(
                f'The board "{self._name}" does not answer ({reason}). Check that it is on, that '
                "no other program uses it, and its address, as in --board-option "
                "serial_port=/dev/ttyUSB0."
            ) from None


def capture(name: str, options: Mapping[str, Any], seconds: float) -> Recording:
    with Board(name, **options) as board:
        chunks = list(board.chunks(seconds))
    return Recording(board.description, sum(len(c.times) for c in chunks), lambda: iter(chunks))


def _brainflow() -> Any:
    try:
        from brainflow import board_shim
    except ImportError:
        raise InputError(
            'Reading a board takes BrainFlow. Install it with: pip install "rtinv[brainflow]"'
        ) from None
    if sys.version_info < (3, 12):  # there it asks a module for its files, which only a package has
        board_shim.files = lambda _: importlib.resources.files("brainflow")
    board_shim.BoardShim.disable_board_logger()
    return board_shim


def _plain(name: str) -> str:
    return name.strip().casefold().replace("_", "-").removesuffix("-board")


def _board_id(api: Any, name: object) -> int:
    known = {_plain(board.name): int(board) for board in api.BoardIds if board.name != "NO_BOARD"}
    key = _plain(str(name))
    if key in map(str, known.values()):
        return int(key)
    if key not in known:
        raise InputError(f'There is no board "{name}". {suggest(key, sorted(known))}')
    return known[key]


def _parameters(api: Any, options: Mapping[str, Any]) -> Any:
    parameters = api.BrainFlowInputParams()
    for key, value in options.items():
        if key not in vars(parameters):
            raise InputError(
                f'A board has no option "{key}". There are {listed(vars(parameters), 20)}.'
            )
        try:
            kind = type(getattr(parameters, key))
            setattr(
                parameters, key, _board_id(api, value) if key == "master_board" else kind(value)
            )
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f'The board option "{key}" must be a whole number.') from None
    return parameters
