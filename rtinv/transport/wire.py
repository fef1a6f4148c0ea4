"""Wire format 1: a topic, a msgpack header and a raw array (see docs/reference/protocol.md)."""

import re
import struct
import threading
from collections.abc import Container, Mapping, Sequence
from functools import lru_cache
from typing import Any

import msgpack
import numpy as np

from rtinv.base.packing import plain
from rtinv.errors import InputError

VERSION = 1
DEFAULT_ENDPOINT = "tcp://127.0.0.1:5566"
DEFAULT_INGEST = "tcp://127.0.0.1:5567"
DEFAULT_CONTROL = "tcp://127.0.0.1:5568"
SENDER_MESSAGE_BYTES = 1 << 16
MAX_SAMPLE = 2**48  # this and the next keep sums and products of a sender's numbers in 64 bits
MAX_TIME = 2**33  # s
DEFAULT_SESSION = "main"
DTYPE = "<f4"
ENGINE_KINDS = ("info", "status", "sources", "modes", "regions", "power", "markers", "alarm", "eeg")
ROUTE = "rtinv-route"  # the kind that says which of a cluster's workers has a session
CLEANING = "cleaning"  # the source of the engine's `quality`

Header = dict[str, Any]

# Every header has these keys, so a receiver needs no special case for any kind.
_BLANK: Header = {"sample": 0, "time": 0.0, "sfreq": 0.0, "unit": "", "model": "", "gap": 0}
_NAME = re.compile(r"[^/\x00-\x1f\x7f\ud800-\udfff]{1,64}")
_MAX_EMPTY_ROWS = 1 << 20  # with no columns, no bytes limit them


class WireError(ValueError):
    """A message that does not follow the format."""


def check_name(name: str, what: str) -> str:
    """A session or a kind is one part of a topic."""
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r:.80} cannot name a {what}. Use 1 to 64 characters, with no slash and no "
            "control characters"
        )
    return name


def topic(session: str, kind: str) -> bytes:
    return f"{session}/{kind}/".encode()


def is_quality(kind: str, header: Header) -> bool:
    """A plugin may publish a kind of that name too."""
    return kind == "quality" and header.get("source") == CLEANING and "verdict" in header


def subscribed(topic: bytes, prefixes: Container[bytes]) -> bool:
    return any(topic[:end] in prefixes for end in range(len(topic) + 1))


def encode(
    topic: bytes, seq: int, header: Mapping[str, Any], data: np.ndarray | None = None
) -> list[Any]:
    """The three frames. The last shares its memory with `data` where it can."""
    array = None if data is None else np.ascontiguousarray(data, DTYPE)
    shape = (0, 0) if array is None else array.shape
    fields = {**_BLANK, **header, "v": VERSION, "seq": seq, "shape": shape, "dtype": DTYPE}
    packed = _local.packer.pack(fields) if "positions" not in fields else _pack_large(fields)
    return [topic, packed, b"" if array is None else array]


class Repeated:
    """Packs headers that differ only in `seq`, `sample`, `time`, `unrepaired` and their rows."""

    _PLACE = struct.Struct(">5sI8sI6sd11sB8sHBH")

    def __init__(self, header: Header) -> None:
        self.header = header
        fields = {**_BLANK, **header, "v": VERSION, "dtype": DTYPE}
        del fields["sample"], fields["time"]
        packer = _local.packer
        pairs = (packer.pack(key) + packer.pack(value) for key, value in fields.items())
        self._start = packer.pack_map_header(len(fields) + 5) + b"".join(pairs)

    def pack(self, seq: int, sample: int, time: float, unrepaired: bool, shape: Any) -> bytes:
        try:
            return self._start + self._PLACE.pack(
                b"\xa3seq\xce", seq, b"\xa6sample\xce", sample, b"\xa4time\xcb", time,
                b"\xaaunrepaired", 0xC2 + unrepaired,
                b"\xa5shape\x92\xcd", shape[0], 0xCD, shape[1],
            )  # fmt: skip
        except struct.error:  # a number has outgrown its field
            place = {"sample": sample, "time": time, "unrepaired": unrepaired}
            return bytes(encode(b"", seq, self.header | place, np.empty(shape, DTYPE))[1])


def _pack_large(fields: Header) -> bytes:
    """Sessions that share a model share its long lists too, which take milliseconds to pack."""
    packer = _local.packer
    parts = [packer.pack_map_header(len(fields))]
    for key, value in fields.items():
        parts.append(packer.pack(key))
        if isinstance(value, np.ndarray) and value.size > 1000:
            parts.append(_pack_as_list(value.tobytes(), value.dtype.str, value.shape))
        else:
            parts.append(packer.pack(value))
    return b"".join(parts)


@lru_cache(maxsize=8)
def _pack_as_list(content: bytes, dtype: str, shape: tuple[int, ...]) -> bytes:
    return bytes(msgpack.packb(np.frombuffer(content, dtype).reshape(shape).tolist()))


def decode(frames: Sequence[Any]) -> tuple[str, str, Header, np.ndarray]:
    """The session, kind, header and array of a message."""
    try:
        name, packed, payload = frames
        session, kind, _ = bytes(name).decode().split("/")
        header = msgpack.unpackb(packed)
        version = header["v"]
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise WireError("This is not an rtinv message.") from None
    if version != VERSION:
        raise WireError(f"This message has wire format {version!r:.20}, not {VERSION}.")
    try:
        rows, columns = header["shape"]
        seq, backed = header["seq"], columns or rows <= _MAX_EMPTY_ROWS
        if (
            backed
            and header["dtype"] == DTYPE
            and type(seq) is int
            and min(rows, columns, seq) >= 0
        ):
            return (
                session,
                kind,
                _BLANK | header,
                np.frombuffer(payload, DTYPE).reshape(rows, columns),
            )
    except (ValueError, TypeError, KeyError, OverflowError):
        pass
    raise WireError("The array of this message does not match its header.")


class _Local(threading.local):
    def __init__(self) -> None:
        # Making one takes longer than packing.
        self.packer = msgpack.Packer(default=plain, buf_size=4096)


_local = _Local()
