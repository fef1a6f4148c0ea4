"""Text tables: the exports of wearables, and any table with a row for each sample."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtinv.errors import InputError
from rtinv.inputs.files.blocks import Spool, spans, unbroken
from rtinv.inputs.files.guards import check_rate
from rtinv.inputs.files.stamps import Axis, nominal_rate, typical_step
from rtinv.inputs.files.tables.columns import Columns, interpret, is_unix
from rtinv.inputs.files.tables.dialect import sniff
from rtinv.inputs.files.tables.rows import Parsed
from rtinv.inputs.stream import Description, Marker, Recording
from rtinv.inputs.timing.timeline import rate_warning

_DAY = 86400.0
_PROBE_VALUES = 1 << 21
_COARSE = 0.9  # s; stamps that only move by this much cannot show a loss
_SPARSE_HINT = " (in Mind Monitor, set Recording Interval to Constant)"
_UNIT_NAMES = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds"}


def read(path: Path, sfreq: float | None) -> Recording:
    notes: list[str] = []
    dialect = sniff(path, notes)
    columns = interpret(dialect, path.suffix.lower(), notes)
    if not columns.channels:
        raise InputError(f'"{path}" has no columns of samples. Export the raw EEG.')
    if columns.time is None and not (sfreq or columns.sfreq):
        raise _no_rate(path, "has no column of times")
    parsed = Parsed(path, dialect, columns, notes)
    texts = "".join(text for _, text, _ in parsed.events)
    if "\ufffd" in texts or (dialect.encoding == "cp1252" and not texts.isascii()):
        notes.append("The file is not UTF-8. If the markers' letters are wrong, save it as UTF-8.")
    spool, width = parsed.spool, len(columns.channels)
    probe = spool.rows(0, _PROBE_VALUES // spool.width)
    rate, seconds = _rate(path, columns, probe[:, -1], sfreq, notes)
    check_rate(path, rate)
    about = Description(path.name, float(rate), tuple(columns.channels.values()))

    def rows(start: int, stop: int) -> np.ndarray:
        return spool.rows(start, stop)[:, :width]

    if seconds is None:
        markers = [Marker(row / rate, text, label) for row, text, label in parsed.events]
        return unbroken(about, spool.count, rows, markers, notes)
    stamps = _stamps(spool, seconds, columns.clock)
    if columns.counter is not None:
        place = list(columns.channels).index(columns.counter)
        steps = np.diff(probe[:, place]) % 256
        for stride in (1, 2):  # with a Daisy, two packets make a sample
            if len(steps) and np.mean(steps == stride) > 0.9 and probe[:, place].max() < 256:
                stamps = _counted(spool, place, stride, stamps, rate)
                step = typical_step(probe[:, -1]) * seconds
                if (
                    len(probe) > 10 * rate
                    and step > 0
                    and (warning := rate_warning(1 / step, rate))
                ):
                    notes.append(warning)
    axis = Axis(stamps, rate, notes)
    markers = [Marker(axis.time(row), text, label) for row, text, label in parsed.events]
    return Recording(about, spool.count, lambda: axis.chunks(rows, width), markers, notes)


def _no_rate(path: Path, problem: str) -> InputError:
    return InputError(f'"{path}" {problem}, so its rate is unknown. Give it with --sfreq.')


def _rate(
    path: Path, columns: Columns, stamps: np.ndarray, given: float | None, notes: list[str]
) -> tuple[float, float | None]:
    """The sampling rate, and the unit of the stamps if they are to be followed."""
    stated = given or columns.sfreq
    stamps = stamps[np.isfinite(stamps)]
    if columns.clock:
        stamps = np.unwrap(stamps, period=_DAY)
    step = 0.0 if columns.time is None else typical_step(stamps)
    if columns.time is not None and (step < 0 or np.sum(np.diff(stamps) < 0) > 0.4 * len(stamps)):
        raise InputError(f'The rows of "{path}" are not in order of time. Sort them, oldest first.')
    if not step:
        if not stated:
            raise _no_rate(path, "has times that do not advance")
        if columns.time is not None:
            notes.append("The times do not advance, so losses cannot be found.")
        return stated, None
    unix = is_unix(stamps[-1])
    if unix and stated and any(abs(step * unix * stated / finer - 1) < 0.1 for finer in (1e3, 1e6)):
        unix = None  # a finer clock that began with the device can have the same size
    if seconds := columns.seconds or unix:
        check_rate(path, 1 / (step * seconds), _SPARSE_HINT)
    else:
        seconds = _unit(path, step, stated, notes)
    measured = nominal_rate(step * seconds, len(stamps))
    if given and abs(measured / given - 1) > 0.1:
        notes.append(f"The times suggest {measured:g} Hz and are not used, as --sfreq differs.")
        return given, None
    nearest = min(columns.rates, key=lambda rate: abs(rate - measured), default=measured)
    rate = stated or (nearest if abs(measured / nearest - 1) < 0.07 else measured)
    if not stated:
        notes.append(
            f"The rate of {rate:g} Hz is taken from the times. Set --sfreq if it is wrong."
        )
    steps = np.diff(stamps) * seconds
    if steps[steps > 0].min() > _COARSE:
        notes.append("The times are too coarse to show losses.")
        return rate, None
    return rate, seconds


def _unit(path: Path, step: float, stated: float | None, notes: list[str]) -> float:
    """The unit of stamps that state none."""
    if stated:
        if abs(step - 1) < 1e-9 and stated != 1000:
            return 1 / stated  # they count samples
        unit = min(_UNIT_NAMES, key=lambda unit: abs(np.log(step * unit * stated)))
    elif abs(step - 1) < 0.05:
        raise _no_rate(path, "has times in steps of 1, which may be samples, ms or seconds")
    else:
        unit = 1.0 if step < 0.12 else 1e-3 if step < 120 else 1e-6
    if unit != 1:
        notes.append(f"The times are taken to be in {_UNIT_NAMES[unit]}.")
    return unit


def _stamps(spool: Spool, seconds: float, clock: bool) -> Iterator[np.ndarray]:
    last = np.empty(0)
    for start, stop in spans(spool.count, spool.width):
        stamps = spool.rows(start, stop)[:, -1] * seconds
        if clock and (known := np.isfinite(stamps)).any():
            stamps[known] = np.unwrap(np.append(last, stamps[known]), period=_DAY)[len(last) :]
            last = stamps[known][-1:]
        yield stamps


def _counted(
    spool: Spool, place: int, stride: int, stamps: Iterator[np.ndarray], sfreq: float
) -> Iterator[np.ndarray]:
    """Exact stamps from a packet counter. The real ones only tell how often it went round."""
    cycle, index, last = 256 // stride, -1.0, None
    for (start, stop), block in zip(spans(spool.count, spool.width), stamps, strict=True):
        now = np.column_stack([spool.rows(start, stop)[:, place], block])
        moved, waited = np.diff(now, axis=0, prepend=now[:1] if last is None else last).T
        steps = np.fmax(moved % 256 // stride, 1)
        turns = np.fmax(np.round((waited * sfreq - steps) / cycle), 0)
        steps += cycle * turns * ((steps > 1) | (turns > 2))
        indices = index + np.cumsum(steps)
        index, last = indices[-1], now[-1:]
        yield indices / sfreq
