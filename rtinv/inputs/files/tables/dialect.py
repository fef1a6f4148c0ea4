"""Find how a text table is written: encoding, separator, titles, header and decimal mark."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import median_high
from typing import NamedTuple

from rtinv.base.text import encoding_of, tidy
from rtinv.errors import InputError
from rtinv.inputs.files.tables import cells
from rtinv.inputs.units import volts_per

MAX_COLUMNS = 4096
MAX_LINE = 1 << 20  # characters

_COMMENT = ("#", "%", "//")
_SNIFF_BYTES = 1 << 20
_SNIFF_LINES = 400
_SNIFF_CHARACTERS = 1 << 17
_SEPARATORS = "\t;|, "

Row = tuple[int, list[str]]  # a line's number and its cells


class Dialect(NamedTuple):
    encoding: str
    separator: str
    decimal: str
    preamble: str
    header: list[str]  # empty if there is none
    first_line: int  # of the data
    sample: list[list[str]]  # the first rows, all of one length


def split(lines: Iterable[str], separator: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that are not blank."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first_line
    for row in reader:
        if any(cell.strip(" \t\xa0\0\x1a") for cell in row):
            yield line, row
        line = first_line + reader.line_num


def is_comment(row: list[str]) -> bool:
    """A spreadsheet's `#N/A` or `#DIV/0!` does not begin one."""
    first = row[0].strip()
    return first.startswith(_COMMENT) and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?]|#{3,})", first)


def sniff(path: Path, notes: list[str]) -> Dialect:
    with path.open("rb") as file:
        start = file.read(_SNIFF_BYTES)
    encoding = encoding_of(start)
    text = start.decode(encoding, errors="replace").rstrip("\0\x1a")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4096])) > 4:
        raise _no_table(path)
    lines = io.StringIO(text, newline=None).readlines()
    if len(start) == _SNIFF_BYTES:
        lines.pop()
    lines = lines[: max(20, min(_SNIFF_LINES, len(lines) * _SNIFF_CHARACTERS // (len(text) + 1)))]
    last = [line for line in lines if line.strip()][-24:]
    separator = max(_SEPARATORS, key=lambda mark: _score(last, mark))
    rows = [row for n, line in enumerate(lines, 1) for row in split([line], separator, n)]
    counts = [_values(row) for _, row in rows]
    if not (filled := [count for count in counts if count >= 2]):
        raise _no_table(path)
    usual = median_high(filled)
    if usual > MAX_COLUMNS or (usual > 64 and len(rows) < usual and len(rows) == len(lines) < 20):
        raise InputError(
            f'"{path}" has {usual:,} columns of numbers and few rows. Save it with a row for each '
            f"sample and a column for each channel, {MAX_COLUMNS:,} at most."
        )
    solid = next(n for n, count in enumerate(counts) if count >= 2 and count > usual / 2)
    width = median_high(len(row) for (_, row), n in zip(rows, counts, strict=True) if n >= usual)
    header, top, first = _header(rows, solid, usual, width, notes)
    if first >= len(rows):
        raise _no_table(path)
    numbered = all(row[0] == str(n) for n, (_, row) in enumerate(rows[first:][:8], 1))
    if header and len(header) == width - 1 and numbered and rows[first][1][-1].strip():
        header = ["", *header]  # R gives its row numbers no label
    width = len(header) or width
    sample = [(row + [""] * width)[:width] for _, row in rows[first:] if _values(row)]
    preamble = "".join(lines[: rows[top][0] - 1])
    decimal = _decimal(path, [cell for row in sample for cell in row], notes)
    return Dialect(encoding, separator, decimal, preamble, header, rows[first][0], sample)


def _no_table(path: Path) -> InputError:
    return InputError(
        f'"{path}" holds no samples that rtinv can read. Give EDF, BDF, BrainVision, EEGLAB, FIF, '
        "XDF, or a text table with a row of numbers for each sample."
    )


def _values(row: list[str]) -> int:
    if is_comment(row):
        return 0
    return sum(cells.is_number(cell) or cells.is_clock(cell) for cell in row)


def _score(lines: list[str], separator: str) -> int:
    """Numbers count for a separator, and cells that hold several numbers against it."""
    rows = [row for line in lines for _, row in split([line], separator) if len(row) > 1]
    if separator == " ":  # prose has numbers between spaces too
        rows = [row for row in rows if _values(row) > len(row) / 2]
    values = sum(_values(row) for row in rows)
    mixed = sum(
        bool(re.search(r"\d *[\t;|]|\d +[-\d]+$", cell.strip())) and not cells.is_number(cell)
        for row in rows
        for cell in row
    )
    # A space also lies inside dates and grouped digits, so it must do far better to win.
    return (values - mixed) * (2 if separator == " " else 3) if values else -(1 << 30)


def _header(
    rows: list[Row], solid: int, usual: int, width: int, notes: list[str]
) -> tuple[list[str], int, int]:
    """The labels, the row at which the table begins, and its first row of data."""
    for top in range(solid - 1, -1, -1):
        labels = _labels(rows[top][1])
        if _words(labels) < max(2, usual / 2) or _values(labels) > usual / 2:
            continue
        if is_comment(rows[top][1]) and (
            len(labels) != width or re.search(r"=|: ", "".join(labels))
        ):
            continue
        if len(labels) != width and len(rows[top][1]) != width and _is_title(rows[top][1]):
            continue
        if top and sum(map(_is_unit, labels)) >= _words(labels) / 2:
            above = _labels(rows[top - 1][1])
            if len(above) >= len(labels):  # a row of units under the labels
                units = [unit.strip("()[]-–") for unit in labels] + [""] * len(above)
                joined = [f"{a} ({u})" if u else a for a, u in zip(above, units, strict=False)]
                return joined, top - 1, top + 1
        blank_units = all(not cell.strip("-– ()[]") for cell in rows[top + 1][1])
        return labels, top, top + (2 if blank_units else 1)
    while solid and len(rows[solid - 1][1]) == width and not _words(rows[solid - 1][1]):
        solid -= 1
    names = [cell.strip() for cell in rows[solid][1] if cell.strip()]
    counting = any(names == [str(n + base) for n in range(len(names))] for base in (0, 1))
    if counting and len(names) > 2:
        notes.append(f"Line {rows[solid][0]} is taken to number the columns.")
        return [], solid, solid + 1
    return [], solid, solid


def _is_unit(cell: str) -> bool:
    return bool(volts_per(cell)) or cell.strip("()[]") in ("s", "ms", "sec", "a.u.")


def _is_title(row: list[str]) -> bool:
    return len(row) == 1 or bool(re.search(r"=|:$|: ", row[0]))


def _labels(row: list[str]) -> list[str]:
    labels = [tidy(tidy(cell).strip("\"'")) for cell in row]
    if labels[0] in _COMMENT:
        return labels[1:]
    return [labels[0].lstrip("#%/ "), *labels[1:]]


def _words(row: list[str]) -> int:
    return sum(any(c.isalpha() for c in cell) and not cells.is_missing(cell) for cell in row) - sum(
        any(c.isalpha() for c in cell) and (cells.is_number(cell) or cells.is_clock(cell))
        for cell in row
    )


def _decimal(path: Path, sample: list[str], notes: list[str]) -> str:
    marks = cells.decimal_marks(sample)
    if len(marks) == 1:
        return marks[0]
    point, comma = (next((c for c in sample if m in c and cells.is_number(c)), "") for m in marks)
    if point and comma:
        raise InputError(
            f'"{path}" has numbers such as {point} and {comma}, so its decimal mark is unclear. '
            "Save it with one decimal mark and without thousands separators."
        )
    if comma:
        notes.append(f"The comma in numbers such as {comma} is taken for a decimal mark.")
    return "," if comma else "."
