"""Parse a table's rows into a spool, and refuse those that could be misread."""

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from rtinv.base.text import tidy
from rtinv.errors import InputError
from rtinv.inputs.files.blocks import BLOCK_VALUES, Spool
from rtinv.inputs.files.tables import cells
from rtinv.inputs.files.tables.columns import Columns
from rtinv.inputs.files.tables.dialect import MAX_LINE, Dialect, is_comment, split

_FOOTER_LINES = 4


class _BadRow(Exception):
    pass


class Parsed:
    """Attributes
    ----------
    spool : Spool
        The channels, and then the stamps if there are any.
    events : list
        The row, text and column label of each marker that is written as text.
    """

    def __init__(self, path: Path, dialect: Dialect, columns: Columns, notes: list[str]) -> None:
        self._path, self._dialect, self._columns = path, dialect, columns
        self._numeric = list(columns.channels)
        if columns.time is not None and not columns.clock:
            self._numeric.append(columns.time)
        self._width = len(dialect.sample[0])
        self._needed = 1 + max(  # a shorter row has lost a cell, and nothing tells which
            (
                place
                for place in self._numeric
                if place not in columns.events
                and sum(bool(row[place].strip()) for row in dialect.sample)
                > len(dialect.sample) / 2
            ),
            default=0,
        )
        self._previous: dict[int, str] = {}
        self._empty = 0
        self._read = 0  # lines
        self._ended = True  # the last of them has its line end
        self.spool = Spool(len(self._numeric) + (1 if columns.clock else 0))
        self.events: list[tuple[int, str, str]] = []
        with path.open(encoding=dialect.encoding, errors="replace") as file:
            rows = self._rows(file, notes)
            while block := list(islice(rows, max(1, BLOCK_VALUES // 4 // self.spool.width))):
                self.spool.append(np.array(block))
        if self._empty:
            notes.append(f"Empty cells are read as missing values: {self._empty:,} in all.")

    def _lines(self, file: TextIO) -> Iterator[str]:
        while line := file.readline(MAX_LINE):
            if len(line) == MAX_LINE:
                raise ValueError("a line is over a million characters long")
            self._ended, self._read = line.endswith("\n"), self._read + 1
            if self._read >= self._dialect.first_line:
                yield line if self._ended else line.rstrip("\0\x1a")

    def _rows(self, file: TextIO, notes: list[str]) -> Iterator[list[float]]:
        bad: tuple[int, _BadRow] | None = None
        count = failures = 0
        header = self._dialect.header
        for line, row in split(
            self._lines(file), self._dialect.separator, self._dialect.first_line
        ):
            if self._read - line > _FOOTER_LINES:
                raise self._refusal(line, _BadRow("has a quotation mark that is not closed"))
            if is_comment(row):
                continue
            try:
                values = self._values(row)
            except _BadRow as problem:
                if list(map(tidy, row)) != header:
                    bad, failures = bad or (line, problem), failures + 1
                if bad and failures > _FOOTER_LINES:
                    raise self._refusal(*bad) from None
                continue
            if bad:
                raise self._refusal(*bad)
            if self._columns.events and self._mark(row, count) and self._is_bare(row):
                self._empty -= sum(map(math.isnan, values))
                continue
            count += 1
            yield values
        if bad and not count:
            raise self._refusal(*bad)
        if bad:
            notes.append(f"The end of the file is left out, from line {bad[0]}, which {bad[1]}.")

    def _refusal(self, line: int, problem: _BadRow) -> InputError:
        return InputError(
            f'Line {line} of "{self._path}" {problem}. Correct or delete that line, or export the '
            "table again."
        )

    def _values(self, row: list[str]) -> list[float]:
        if len(row) != self._width:
            if len(row) < self._needed or any(cell.strip() for cell in row[self._width :]):
                raise _BadRow(f"has {len(row)} cells where {self._width} are expected")
            row += [""] * (self._width - len(row))
        if not self._ended and self._is_cut(row):
            raise _BadRow("is cut off")
        values = []
        point = self._dialect.decimal == "."
        for place in self._numeric:
            cell = row[place]
            try:
                values.append(float(cell if point else cell.replace(".", "!").replace(",", ".")))
            except ValueError:
                values.append(self._unusual(cell, place))
        if self._columns.clock and self._columns.time is not None:
            if (stamp := cells.time_of_day(cell := row[self._columns.time])) is None:
                raise _BadRow(f'has "{cell[:40]}" in place of a time')
            values.append(stamp)
        return values

    def _is_cut(self, row: list[str]) -> bool:
        """Whether a line's last number is absent, or has fewer decimals than all before it."""
        place, mark = self._needed - 1, self._dialect.decimal
        earlier = [other[place] for other in self._dialect.sample[:-1]]
        *before, last = (len(cell.strip().partition(mark)[2]) for cell in [*earlier, row[place]])
        return not row[place].strip() or (
            len(set(before)) == 1 and len(before) > 20 and last < before[0]
        )

    def _unusual(self, cell: str, place: int) -> float:
        value = cells.number(cell, self._dialect.decimal) if cell else math.nan
        if place in self._columns.events:
            return 0.0 if value is None or math.isnan(value) else value
        if value is None:
            raise _BadRow(f'has "{cell[:40]}" in place of a number in column {place + 1}')
        self._empty += math.isnan(value)
        return value

    def _mark(self, row: list[str], count: int) -> bool:
        """Keep the row's events. Text that repeats from row to row is one event."""
        marked = False
        for place, label in self._columns.events.items():
            text = tidy(row[place])
            if text and text != "0" and not cells.is_missing(text):
                marked = True
                is_code = place in self._columns.channels and cells.is_number(text)
                if not is_code and text != self._previous.get(place):
                    self.events.append((count, text, label))
            self._previous[place] = text
        return marked and bool(self.events)

    def _is_bare(self, row: list[str]) -> bool:
        """Mind Monitor gives an event a row of its own."""
        events = self._columns.events
        return not any(
            row[place].strip() for place in self._columns.channels if place not in events
        )
