"""Numbers and times of day, as tables spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "–", "—", "?"}
_PLAIN = str.maketrans({"−": "-", "’": "'"})
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?"
        r"|[-+]?inf(inity)?"
    )
    for mark, group in (".,", ",.")
}
_CLOCK = re.compile(
    r"(?:(?:\d{1,4}[-/. ]\w{1,9}[-/. ]+\d{1,4}|[a-z][a-z,. ]+\d\d?,? \d{4})[, t_]+)?"
    r"(?:(\d\d?):)?(\d\d?):(\d\d(?:[.,:]\d+)?) ?([ap]m)? ?(?:z|utc|gmt)?(?:([-+]\d\d):?(\d\d)?)?"
)


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_PLAIN)
    text = cell.strip(" \t\0\x1a\ufeff\u200b").casefold()
    return text.removeprefix("=").strip("\"'")


def is_missing(cell: str) -> bool:
    return _plain(cell) in _MISSING


def is_number(cell: str) -> bool:
    text = _plain(cell)
    return not cell.endswith(",") and any(form.fullmatch(text) for form in _NUMBERS.values())


def number(cell: str, decimal: str) -> float | None:
    """NaN for an empty cell, and None for one that holds something else."""
    text = _plain(cell)
    if text in _MISSING:
        return math.nan
    if not _NUMBERS[decimal].fullmatch(text):
        return None
    return float(re.sub(r"[ ',]" if decimal == "." else r"[ '.]", "", text).replace(",", "."))


def decimal_marks(cells: Iterable[str]) -> list[str]:
    """The marks under which most cells are numbers. `1,234` is one under both."""
    texts = [_plain(cell) for cell in cells]
    fits = {mark: sum(bool(form.fullmatch(t)) for t in texts) for mark, form in _NUMBERS.items()}
    return [mark for mark, count in fits.items() if count == max(fits.values())]


def time_of_day(cell: str) -> float | None:
    """Seconds since midnight. The date is not read, so the order of its parts cannot mislead."""
    if not (match := _CLOCK.fullmatch(_plain(cell))):
        return math.nan if is_missing(cell) else None
    hours, minutes, seconds, half, zone, zone_minutes = match.groups("")
    if half and not hours:
        hours, minutes, seconds = minutes, seconds, "0"
    hour = int(hours or 0)
    if half:
        hour = hour % 12 + (12 if half == "pm" else 0)
    ahead = 3600 * int(zone or 0) + 60 * int(zone[:1] + (zone_minutes or "0"))
    return 3600 * hour + 60 * int(minutes) + float(re.sub("[,:]", ".", seconds)) - ahead


def is_clock(cell: str) -> bool:
    return ":" in cell and time_of_day(cell) is not None
