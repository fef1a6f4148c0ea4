"""Read a headset through BrainFlow, without LSL."""

import importlib.resources
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any, Self

import numpy as np

from rtinv.errors import InputError, listed, suggest
from rtinv.inputs.stream import IMPULSES, Channel, Chunk, Description, Recording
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
        if self._name == "playback-file" and not os.path.isfile(file := self._parameters.file):
            raise InputError(f'There is no file "{file}" to play. Give --board-option file=PATH.')
        about = api.BoardShim.get_board_descr(layout)
        if not (rows := about.get("eeg_channels")):
            raise InputError(f'The board "{self._name}" has no EEG channels. Choose another.')
        names = about.get("eeg_names", "").split(",")
        self.channels: list[str] = names if len(names) == len(rows) else [""] * len(rows)
        self.sfreq = float(about["sampling_rate"])
        channels = [Channel(label, "EEG", self.unit) for label in self.channels]
        channels.append(Channel("Marker", IMPULSES))
        self.description = Description(self._name, self.sfreq, tuple(channels))
        self._rows, self._about = [*rows, about["marker_channel"]], about
        kind = _plain(api.BoardIds(layout).name)
        self._stride, self._is_eego = _STRIDES.get(kind), kind.startswith("ant-neuro")
        self._timeline = Timeline(self.sfreq)
        self._triggers = Triggers({len(self.channels): "Marker"}, [len(self.channels)])
        self._last: np.ndarray | None = None  # BrainFlow's column for the last sample
        self._shim: Any = None

    def __enter__(self) -> Self:
        shim = _shim_class(self._api)(self._id, self._parameters)
        with self._answering():
            shim.prepare_session()  # if that fails, the session may be another object's
        self._shim = shim
        try:
            with self._answering():
                shim.start_stream()
        except InputError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        shim, self._shim = self._shim, None
        if shim is not None:
            with suppress(self._api.BrainFlowError):  # it has gone
                shim.release_session()

    def read(self) -> list[Chunk]:
        """What has come, without waiting: microvolts, and a last column of marker codes."""
        with self._answering():
            table, arrival = self._started().get_board_data(), clock()
        if not table.shape[1]:
            return []
        data, stamps = table[self._rows].T.copy(), table[self._about["timestamp_channel"]]
        # With the sample before these, or at the start a copy of the first.
        joined = np.hstack([table[:, :1] if self._last is None else self._last, table])
        self._last = table[:, -1:]
        if self._is_eego:  # BrainFlow passes its volts on, and has its trigger input apart
            data[:, :-1] *= 1e6
            levels = joined[self._about["other_channels"][0]]
            data[:, -1] = np.where(data[:, -1], data[:, -1], levels[1:] * (np.diff(levels) != 0))
        chunks, start = [], 0
        for row, lost in self._losses(joined):
            chunks += self._timeline.push(data[start:row], stamps[start:row], arrival)
            chunks += self._timeline.skip(lost)
            start = row
        return chunks + self._timeline.push(data[start:], stamps[start:], arrival)

    def mark(self, code: float) -> None:
        """Put a marker, any number but 0, on the next sample."""
        if not isinstance(code, Real) or not code or not np.isfinite(code):
            raise InputError(f"A board's marker must be a number other than 0, not {code!r:.40}.")
        with self._answering():
            self._started().insert_marker(code)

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

    def _losses(self, table: np.ndarray) -> list[tuple[int, int]]:
        """Each row that follows lost packets, and the samples that they held.

        The `table` begins one sample before the rows. The stamps tell how often the count wrapped.
        """
        if self._stride is None:
            return []
        lost = np.diff(table[self._about["package_num_channel"]]) % _COUNTER // self._stride - 1
        late = np.diff(table[self._about["timestamp_channel"]]) * self.sfreq - 1
        turn = _COUNTER // self._stride
        turns = np.round((late - lost) / turn).clip(0)
        return [(int(row), int(lost[row] + turn * turns[row])) for row in np.flatnonzero(lost > 0)]

    def _started(self) -> Any:
        if self._shim is None:
            raise InputError(f'The board "{self._name}" streams only inside a `with` block.')
        return self._shim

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


def _shim_class(api: Any) -> Any:
    """BrainFlow's own ends a board's session when it is dropped, even one that another began."""
    return type("Shim", (api.BoardShim,), {"__del__": lambda self: None})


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
