"""What each column of a table holds, by its label or by the program that wrote it."""

import re
from dataclasses import dataclass, field

import numpy as np

from rtinv.errors import listed
from rtinv.inputs.channels import TRIGGER, purpose
from rtinv.inputs.files.tables import cells
from rtinv.inputs.files.tables.dialect import Dialect
from rtinv.inputs.files.tables.titles import stated_rate
from rtinv.inputs.stream import Channel
from rtinv.inputs.units import volts_per

SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3}
SECONDS |= {"millis": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "μs": 1e-6, "microseconds": 1e-6}
SECONDS |= {"ns": 1e-9}

_TIME = re.compile(
    r"(?:(?:lsl|unix|elapsed|sample|date|system)?(?:time(?:stamp)?s?|t|zeit|temps|date|elapsed))?"
    rf"(?:in)?({'|'.join(SECONDS)})?(?:(\d+)hz)?"
)
_EVENTS = re.compile(r"(?i)marker|event|trigger|stim|elements|annot|label|comment|condition|note")
_ABOUT_AN_EVENT = re.compile(r"(?i)(event|marker)\W?(date|duration|onset|time\w*)")
_ENOBIO = (32, 20, 8)  # electrodes
_BRAINFLOW = {13: 4, 22: 8, 30: 16}  # OpenBCI's EEG channels, by the column of the stamps
_MUSE = {"tp9", "af7", "af8", "tp10"}


@dataclass
class Columns:
    """Attributes
    ----------
    channels : dict
        The numeric columns by their place, in the order in which they are handed on.
    events : dict
        The labels of the columns whose text gives markers.
    time, seconds : optional
        The place of the stamps, and their unit if it is known.
    counter : optional
        The place of an OpenBCI packet counter.
    rates : tuple
        The rates at which the device can run.
    """

    channels: dict[int, Channel] = field(default_factory=dict)
    events: dict[int, str] = field(default_factory=dict)
    time: int | None = None
    clock: bool = False  # the stamps are times of day
    seconds: float | None = None
    counter: int | None = None
    sfreq: float | None = None
    rates: tuple[float, ...] = ()


def interpret(dialect: Dialect, ending: str, notes: list[str]) -> Columns:
    sample = list(zip(*dialect.sample, strict=True))
    labels = dialect.header or [""] * len(sample)
    found, clocks, texts = Columns(), [], []
    for place, (label, column) in enumerate(zip(labels, sample, strict=True)):
        filled = [cell for cell in column if not cells.is_missing(cell)]
        channel = _channel(label)
        if filled and sum(map(cells.is_clock, filled)) > len(filled) / 2:
            clocks.append(place)
            continue
        if _ABOUT_AN_EVENT.fullmatch(label):
            continue
        if _EVENTS.search(label) or purpose(channel) == TRIGGER:
            found.events[place] = label
        padding = not label and (any(labels) or not any(map(any, sample[place:])))
        if not filled and (padding or place in found.events):
            continue
        if sum(map(cells.is_number, filled)) >= len(filled) / 2:
            found.channels[place] = channel
        elif place not in found.events:
            texts.append(label or f"column {place + 1}")
    if texts:
        notes.append(f"Left out because they hold text: {listed(texts)}.")
    values = {
        place: np.array([cells.number(cell, dialect.decimal) for cell in sample[place]], float)
        for place in found.channels
    }
    for place in found.events.keys() & values.keys():
        codes = values[place][np.isfinite(values[place])]
        if not purpose(found.channels[place]) and (codes == codes.round()).all():
            found.channels[place] = Channel(labels[place], "trigger")
    found.sfreq = stated_rate(dialect.preamble, notes)
    _find_time(found, labels, values, clocks, notes)
    if ending == ".easy" and not dialect.header:
        _neuroelectrics(found)
    else:
        _recognise(found, dialect, values, notes)
    return found


def _channel(label: str) -> Channel:
    """`Fp1 (uV)`, `Fp1 [µV]` and `Fp1_uV` are all Fp1."""
    if match := re.fullmatch(r"(.+?)\s*[(\[（]([^()\[\]]*)[)\]）]", label):
        if volts_per(match[2]) and not match[2].lstrip("-").isdigit():
            return Channel(match[1], "", match[2].strip())
    elif match := re.fullmatch(r"(.+?)(?:[\s_/,]+|\s+in\s+)([uµμmn]?V|microvolts?)", label):
        return Channel(match[1].removesuffix(" in"), "", match[2])
    if re.match(r"(CQ|EQ|POW|PM|MOT|MC|FE)\.", label):  # Emotiv's quality and derived values
        return Channel(label, "misc")
    return Channel("" if re.fullmatch(r"Unnamed: \d+", label) else label)


def _find_time(
    found: Columns,
    labels: list[str],
    values: dict[int, np.ndarray],
    clocks: list[int],
    notes: list[str],
) -> None:
    for place in found.channels:
        key = re.sub(r"[\W_]", "", labels[place].casefold())
        if key and (match := _TIME.fullmatch(key)):
            moves = len(np.unique(values[place])) > 1
            if moves or (found.time is None and not clocks):
                found.time, found.seconds = place, SECONDS.get(match[1])
                if match[2]:  # OpenViBE's "Time:512Hz"
                    found.sfreq, found.seconds = float(match[2]), found.seconds or 1.0
            if moves:
                break
    for place, channel in list(found.channels.items()):
        column = values[place]
        steps = np.diff(column)
        if channel.label or len(steps) < 4:
            continue
        if place == 0 and _counts(steps):
            found.channels[place] = Channel("Index", "counter")
        elif found.time is None and not any(labels):
            even = place == 0 and (np.abs(steps - np.median(steps)) < np.median(steps) / 2)
            if is_unix(column[-1]) or (np.mean(even) > 0.95 and (steps > 0).all()):
                found.time = place
                notes.append(f"Column {place + 1} is taken for the time.")
    if found.time is not None:
        del found.channels[found.time]
    elif clocks:
        found.time, found.clock, found.seconds = clocks[0], True, 1.0


def _counts(steps: np.ndarray) -> bool:
    """Up by one, but for wrapping round and a few lost packets."""
    return bool((steps == steps.round()).all() and np.mean(steps == 1) > 0.8)


def _neuroelectrics(found: Columns) -> None:
    """Nanovolts, perhaps other sensors, and a marker before the stamps."""
    *places, marker = found.channels
    count = next((count for count in _ENOBIO if count <= len(places)), len(places))
    found.channels = dict.fromkeys(places[:count], Channel("", "EEG", "nV"))
    found.channels |= {place: Channel(f"Other {place + 1}", "misc") for place in places[count:]}
    found.channels[marker] = Channel("Marker", "trigger")
    found.rates = (500,)


def is_unix(stamp: float) -> float | None:
    """The unit in which this is a Unix time of this era, if there is one."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 9e8 < stamp * unit < 4e9), None)


def _recognise(
    found: Columns, dialect: Dialect, values: dict[int, np.ndarray], notes: list[str]
) -> None:
    channels = found.channels
    keys = {place: channel.label.casefold() for place, channel in channels.items()}
    if exg := [place for place, key in keys.items() if re.fullmatch(r"exg channel \d+", key)]:
        _openbci(found, exg)
    elif not dialect.header and "openbci" in dialect.preamble.casefold():
        stated = re.search(r"(?i)number of channels\D*(\d+)", dialect.preamble)
        _openbci(found, list(channels)[1 : 1 + int(stated[1]) if stated else -3])
    elif not dialect.header and found.time in _BRAINFLOW and _is_counter(values.get(0)):
        count = _BRAINFLOW[found.time]
        notes.append(f"Taken for a BrainFlow file of an OpenBCI board with {count} channels.")
        if found.time + 1 in channels:
            channels[found.time + 1] = Channel("Marker")
        _openbci(found, list(range(1, 1 + count)))
    elif {f"raw_{name}" for name in _MUSE} <= set(keys.values()):  # Mind Monitor
        found.rates = (220, 256)
        for place, key in keys.items():
            kind, unit = ("", "µV") if key.startswith(("raw_", "aux_")) else ("misc", "")
            channels[place] = channels[place]._replace(type=kind, unit=unit)
    elif set(keys.values()) >= _MUSE and "timestamps" in map(str.casefold, dialect.header):
        found.rates = (256,) if len(keys) < 8 else ()  # muselsl
        for place, key in keys.items():
            if found.rates and (key in _MUSE or "aux" in key) and not channels[place].unit:
                channels[place] = channels[place]._replace(unit="µV")


def _is_counter(column: np.ndarray | None) -> bool:
    return column is not None and bool(np.isin(column, np.arange(256)).all())


def _openbci(found: Columns, eeg: list[int]) -> None:
    others = {}
    for place, channel in found.channels.items():
        label = channel.label or ("Sample Index" if place == 0 else f"Other {place + 1}")
        if re.match(r"(?i)marker", label):
            others[place] = Channel(label, "trigger")
        elif place not in eeg:
            others[place] = Channel(label, "misc")
        if label.casefold() in ("sample index", "index") and len(eeg) >= 8:
            found.counter = place
    found.channels = dict.fromkeys(eeg, Channel("", "EEG", "µV")) | others
    found.rates = (125, 200, 250)
