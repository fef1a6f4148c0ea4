"""Electrode tables, with or without a header: .sfp, .locs, .ced, .xyz, .tsv, CSV and text."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence

from rtinv.errors import InputError
from rtinv.head.electrodes.montage import MAX_POINTS, Axes, Montage, from_angles, make_montage

Row = tuple[int, list[str]]  # a line's number and cells

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MISSING = ("", "n/a", "na", "nan", "null", "none", "-", "[]", "#n/a")
_COMMENT = re.compile(r"\s*(#|//|%)")
_OPENS = re.compile(r'(?<![^\s,;|])"')  # P3" opens no quotation
_TWO_NUMBERS = re.compile(r"(^|\t) *[-+]?[\d.]+ +[-+]?[\d.]+ *(\t|$)")
_CED = {"label": 1, "theta": 2, "radius": 3, "x": 4, "y": 5, "z": 6}
_LABEL = r"labels?|names?|site|(electrode|channel|chan|ch|sensor)s?(name|label)?s?"
_COORDINATE = re.compile(r"(?:pos|loc|coord)?(x|y|z|theta|phi|radius)(?:pos|coord)?(mm|cm|m|deg)?")
_POLAR = (".loc", ".locs", ".eloc")
_AXES: dict[str, Axes] = {".sfp": "RAS", ".xyz": "RAS", ".ced": "ALS"}


def number(cell: str) -> float | None:
    """A coordinate with a decimal point or comma; NaN if marked as missing; else None."""
    cell = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
    if cell.casefold() in _MISSING:
        return math.nan
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def read_table(name: str, text: str, suffix: str) -> Montage:
    rows = _split(name, text)
    for place, (_, cells) in enumerate(rows[:50]):
        # A lone "#" starts a comment, unless it heads a column of row numbers.
        comment = cells[0] in ("#", "//", "%") and len(cells) > len(rows[-1][1])
        titles = cells[1:] if comment else cells
        columns, unit = _header(titles)
        if {"x", "y"} <= set(columns) or "theta" in columns:
            body = [row for row in rows[place + 1 :] if row[1] != cells and _is_data(row)]
            if long := [line for line, row in body if any(row[len(titles) :])]:
                raise InputError(
                    f'Line {long[0]} of "{name}" has more values than its header has columns. '
                    "Put a label with spaces or commas in double quotes."
                )
            return _with_header(name, body, columns, unit, suffix)
    body = [row for row in rows if _is_data(row)]
    if suffix == ".ced" and body and all(len(cells) >= len(_CED) + 1 for _, cells in body):
        return _with_header(name, body, _CED, None, suffix)
    return _without_header(name, body, suffix)


def _is_data(row: Row) -> bool:
    return not _COMMENT.match(row[1][0]) and not all(re.fullmatch("[-=]*|```.*", c) for c in row[1])


def _split(name: str, text: str) -> list[Row]:
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;\xa0")]
    if len(lines) > 2 * MAX_POINTS:
        raise InputError(
            f'"{name}" has {len(lines)} lines, and the limit is {MAX_POINTS} electrodes. '
            "Give a file of electrode positions, one a line."
        )
    data = [line for _, line in lines if not _COMMENT.match(line)]
    odd = [(n, line) for n, line in lines if line.count('"') % 2 and not _COMMENT.match(line)]
    if broken := [n for n, line in odd if _OPENS.search(line)]:
        raise InputError(f'Line {broken[0]} of "{name}" has a quote that is not closed. Remove it.')
    for mark in "\t;|,":
        marked = [line for line in data if line.count(mark) >= 2]
        # Between numbers that spaces separate, a comma is a decimal mark.
        spaced = sum(bool(re.search(r"\d\s+[-+]?[\d.]+,?\d*\s+[-+\w]", line)) for line in marked)
        if mark == "\t" and sum(bool(_TWO_NUMBERS.search(line)) for line in data) > len(data) / 2:
            break  # spaces separate too
        if len(marked) > len(data) / 2 and not (mark == "," and spaced > len(marked) / 2):
            try:
                split = [
                    (n, next(csv.reader([line], delimiter=mark, skipinitialspace=True)))
                    for n, line in lines
                ]
            except csv.Error:
                break
            return [(n, [cell.strip() for cell in cells]) for n, cells in split]
    numbered = r"^\s*(?:EEG|Ch|Channel) \d+(?=(?:\s+\S+){3}\s*$)"
    word = re.compile(numbered + r'|"[^"]*"|\S+(?: [(\[]\w+[)\]])?')
    return [
        (n, [c.strip(' \t"' if c[0] == '"' else " \t") for c in word.findall(line)] or [""])
        for n, line in lines
    ]


def _header(cells: list[str]) -> tuple[dict[str, int], str | None]:
    words = [re.sub(r"[\W_]", "", cell.casefold()) for cell in cells]
    columns: dict[str, int] = {}
    unit = None
    for place, word in enumerate(words):
        if found := _COORDINATE.fullmatch(word):
            columns.setdefault(found[1], place)
            unit = found[2] if found[1] == "x" else unit
        elif re.fullmatch(_LABEL, word) and ("label" not in columns or word[:4] in "label name"):
            columns["label"] = place
    return columns, unit


def _with_header(
    name: str, rows: list[Row], columns: dict[str, int], unit: str | None, suffix: str
) -> Montage:
    eeglab = {"theta", "radius"} <= set(columns) and "phi" not in columns
    axes = "ALS" if eeglab else _AXES.get(suffix)
    if not rows:
        return make_montage(name, [])
    if {"x", "y", "z"} <= set(columns) and any(any(_cells(r, columns, "xyz")) for r in rows):
        points = [_numbers(name, row[0], _cells(row, columns, "xyz")) for row in rows]
    elif eeglab:
        angles = [_numbers(name, r[0], _cells(r, columns, ["theta", "radius"])) for r in rows]
        points, axes = [_from_polar(name, *pair) for pair in angles], "RAS"
    elif {"theta", "phi"} <= set(columns):
        keys = [key for key in ("theta", "phi", "radius") if key in columns]
        angles = [_numbers(name, row[0], _cells(row, columns, keys)) for row in rows]
        points, axes = [from_angles(*values) for values in angles], "RAS"
    else:
        raise InputError(
            f'"{name}" has no positions in three dimensions. It needs the columns x, y and z, '
            "or theta and phi."
        )
    if "label" not in columns:
        spare = [p for p in range(len(rows[0][1])) if p not in columns.values()]
        worded = [place for place in spare if number(rows[0][1][place]) is None]
        columns = columns | {"label": (worded or spare or [-1])[0]}
    labels = [
        _cells(row, columns, ["label"])[0] if columns["label"] >= 0 else str(place)
        for place, row in enumerate(rows, 1)
    ]
    return make_montage(name, zip(labels, points, strict=True), axes, unit)


def _cells(row: Row, columns: dict[str, int], keys: Sequence[str]) -> list[str]:
    return [row[1][columns[key]] if columns[key] < len(row[1]) else "" for key in keys]


def _without_header(name: str, rows: list[Row], suffix: str) -> Montage:
    polar = suffix in _POLAR
    wanted = 2 if polar else 3
    rows = [(line, [cell for cell in cells if cell]) for line, cells in rows]
    counts = [sum(number(cell) is not None for cell in cells) for _, cells in rows]
    first = next((place for place, count in enumerate(counts) if count >= wanted), len(rows))
    rows = rows[first:]  # without any title
    shapes = ["".join("w" if number(c) is None else "n" for c in cells) for _, cells in rows]
    layouts = [re.sub("w+", "w", shape) for shape in shapes]
    usual = max(sorted(set(layouts)), key=layouts.count, default="")
    form = "number, angle, radius and label" if polar else "label, x, y and z"
    found = re.fullmatch(rf"(n?w|n)?(n{{{wanted}}})(w?)", usual)
    if not found or first > 20:
        raise InputError(
            f'"{name}" is not a table of electrodes. Expected rows of {form}, or a header that '
            "names the columns."
        )
    before, after = found[1] or "", found[3]
    labelled = []
    for place, (line, cells) in enumerate(rows):
        start = len(before)
        if "w" in before and not after:
            start = max(start, len(cells) - wanted)  # labels may hold spaces
        values = cells[start : start + wanted]
        head = cells[before.startswith("nw") : start]
        label = " ".join(cells[start + wanted :] if after and "w" not in before else head)
        if layouts[place] != usual and len(cells) != len(usual):
            raise InputError(f'Line {line} of "{name}" is unlike the others. Expected {form}.')
        point = _numbers(name, line, values)
        labelled.append((label or str(place + 1), _from_polar(name, *point) if polar else point))
    return make_montage(name, labelled, "RAS" if polar else _AXES.get(suffix))


def _numbers(name: str, line: int, cells: list[str]) -> Sequence[float]:
    values = []
    for cell in cells:
        if (value := number(cell)) is None or math.isinf(value):
            raise InputError(
                f'Line {line} of "{name}" has "{cell:.30}" where a coordinate belongs. '
                "Write a plain number, or n/a."
            )
        values.append(value)
    return values


def _from_polar(name: str, angle: float, radius: float) -> Sequence[float]:
    """EEGLAB's map: degrees clockwise from the nose, and a radius of 0.5 at the equator."""
    if abs(radius) > 1:
        raise InputError(
            f'"{name}" has a radius of {radius:g}, and EEGLAB\'s polar radii are at most 1. '
            "If it holds x, y and z, add a header that names the columns."
        )
    return from_angles(180 * radius, 90 - angle)
