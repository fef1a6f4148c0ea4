"""Read text files however they were saved, and show users' text safely."""

import codecs
import re
import unicodedata
from pathlib import Path

from rtinv.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    """By byte-order mark or pattern of zeros; else UTF-8 if it is valid; else Windows-1252."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    for name, high_bytes in (("utf-16-le", start[1:400:2]), ("utf-16-be", start[:400:2])):
        if high_bytes.count(0) > 0.9 * len(high_bytes):
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decoded(field: bytes) -> str:
    """A short field of a binary file: UTF-8 if it is valid, else Windows-1252."""
    try:
        return field.decode()
    except UnicodeDecodeError:
        return field.decode("cp1252", errors="replace")


def read_text(path: Path, what: str, max_bytes: int) -> str:
    """The whole file, with plain line ends. `what` names it in errors."""
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f'Cannot read the {what} "{path}": {error.strerror}.') from None
    if len(content) > max_bytes:
        raise InputError(f'The {what} "{path}" is over the limit of {max_bytes >> 20} MiB.')
    text = content.decode(encoding_of(content), errors="replace").rstrip("\x1a\x00")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def tidy(label: str) -> str:
    """One spelling for what looks alike: composed accents, plain spaces and no padding."""
    if not label.isascii():
        label = re.sub(r"[\xa0\u2000-\u200a\u202f\u3000]", " ", unicodedata.normalize("NFC", label))
    return label.strip(" \t\r\n\0\ufeff\u200b")


def printable(text: object) -> str:
    """Text that cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))
