"""Join a session's messages from two sources, so that each sample comes once or in a gap."""

import numpy as np

from rtinv.transport.wire import Header

_ROW_FOR_EACH_SAMPLE = ("sources", "modes", "regions", "eeg", "uncleaned")
_STANDING = ("info", "status", "alarm")  # to hear them twice does no harm


class Seam:
    def __init__(self) -> None:
        self._last: dict[str, Header] = {}
        self._open: set[str] = set()  # kinds of which the new source has yet to give one
        self._seq_shift: dict[str, int] = {}

    def cut(self) -> None:
        """What follows is from another source, and may begin earlier or later."""
        self._open = set(self._last)

    def join(self, kind: str, header: Header, data: np.ndarray) -> tuple[Header, np.ndarray] | None:
        """The message as it goes on from the last of its kind, or None if it has been had."""
        if kind in self._open:
            last = self._last[kind]
            if kind in _ROW_FOR_EACH_SAMPLE:
                had = last["sample"] + last["shape"][0] - header["sample"]
                if had >= len(data):
                    return None
                header, data = _without_first(header, data, had)
            elif kind not in _STANDING and header["sample"] <= last["sample"]:
                return None
            self._open.remove(kind)
            self._seq_shift[kind] = last["seq"] + 1 - header["seq"]
        if shift := self._seq_shift.get(kind):
            header = header | {"seq": header["seq"] + shift}
        self._last[kind] = header
        return header, data


def _without_first(header: Header, data: np.ndarray, count: int) -> tuple[Header, np.ndarray]:
    """Less than none are a gap."""
    if count <= 0:
        return header | {"gap": -count}, data
    place = {"sample": header["sample"] + count, "time": header["time"] + count / header["sfreq"]}
    return header | place | {"gap": 0, "shape": list(data[count:].shape)}, data[count:]
