"""What a subscriber makes of its messages."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtinv.transport import wire
from rtinv.transport.expanding import Expander

_DESCRIBED = ("sources", "modes", "regions", "power", "eeg")  # these wait for their `info`
_MAX_WAITING = 1024


@dataclass(frozen=True, slots=True)
class Frame:
    """One message. Header keys read as attributes or items: `frame.time`, `frame["state"]`.

    Attributes
    ----------
    session, kind : str
    header : dict
    data : array, (rows, columns)
        Float32; (0, 0) if the message has none.
    info : dict or None
        The `info` header of the model that made it: channels, positions, region names.
    missed : int
        Messages of this kind that this subscriber lost or skipped just before it.
    """

    session: str
    kind: str
    header: wire.Header = field(repr=False)
    data: np.ndarray = field(repr=False)
    info: wire.Header | None = field(default=None, repr=False)
    missed: int = 0

    def __getitem__(self, key: str) -> Any:
        return self.header[key]

    def __getattr__(self, key: str) -> Any:
        if key != "header" and key in self.header:
            return self.header[key]
        raise AttributeError(f"This frame has no {key!r}.")

    @property
    def times(self) -> np.ndarray:
        """When each row was measured, on the engine's LSL clock."""
        start, sfreq = self["time"], self["sfreq"] or 1
        if not isinstance(start, int | float) or not isinstance(sfreq, int | float):
            raise wire.WireError("The `time` and `sfreq` of a message must be numbers.")
        return float(start) + np.arange(len(self.data)) / float(sfreq)


class Inbox:
    """Pairs frames with their model's `info`, counts what was missed, and expands modes.

    Attributes
    ----------
    kinds : set of str
        Those to take.
    expands : bool
        Whether `modes` are turned into `sources`.
    has_expanded : bool
        Whether they have taken the place of the engine's own.
    """

    def __init__(self, kinds: set[str], expands: bool, newest: bool) -> None:
        self.info: wire.Header | None = None
        self.kinds, self.expands, self.newest = kinds, expands, newest
        self.has_expanded = False
        self.ready: deque[tuple[Frame, wire.Header | None, Expander | None]] = deque()
        self._expander: Expander | None = None
        self._waiting: deque[Frame] = deque(maxlen=_MAX_WAITING)
        self._last_seq: dict[str, int] = {}
        self._sources: wire.Header | None = None  # the last of the engine's own
        self._seq_shift = 0

    def put(self, frame: Frame) -> None:
        frames = [frame]
        if frame.kind == "info":
            self._learn(frame)
            frames += [old for old in self._waiting if old["model"] == frame["model"]]
            self._waiting.clear()
        for each in frames:
            if each.kind in _DESCRIBED and not self._understands(each):
                self._waiting.append(each)
            elif each.kind in self.kinds and self._is_new(each):
                if self.newest:
                    self.ready = deque(item for item in self.ready if item[0].kind != each.kind)
                self.ready.append((each, self.info, self._expander))

    def take(self) -> Frame | None:
        if not self.ready:
            return None
        frame, info, expander = self.ready.popleft()
        kind, header, data = frame.kind, frame.header, frame.data
        if kind == "modes" and expander is not None:
            kind, data = "sources", expander(data)
            place = {"shape": list(data.shape), "seq": header["seq"] + self._seq_shift}
            header = header | place | {"unit": expander.unit}
        missed = header["seq"] - self._last_seq.get(kind, header["seq"]) - 1
        self._last_seq[kind] = header["seq"]
        return Frame(frame.session, kind, header, data, info, max(0, missed))

    def _is_new(self, frame: Frame) -> bool:
        """While modes take over from the engine's sources, both come for the same samples."""
        last = self._sources
        if frame.kind == "sources":
            self._sources = frame.header
            return not self.has_expanded
        if frame.kind == "modes" and self.expands and not self.has_expanded:
            if last is not None and frame["sample"] < last["sample"] + last["shape"][0]:
                return False
            self.has_expanded = True
            self._seq_shift = 0 if last is None else last["seq"] + 1 - frame["seq"]
        return True

    def _learn(self, frame: Frame) -> None:
        if self.info is None or self.info["model"] != frame["model"]:
            self._expander = None
        self.info = frame.header
        if self.expands and self._expander is None and frame.data.size:
            self._expander = Expander(frame.header, frame.data)

    def _understands(self, frame: Frame) -> bool:
        if self.info is None or self.info["model"] != frame["model"]:
            return False
        return not (self.expands and frame.kind == "modes" and self._expander is None)
