"""The sampling rate that a table's title lines state."""

import re

from rtinv.inputs.files.tables import cells

_RATE = re.compile(
    r"(?i)\b(?:sampl\w*[ _]?(?:rate|freq\w*)\D{0,12}?|(?:[sf]freq|srate|fs)(?:\W|k?hz){0,8}?)"
    r"(\d[\d.,]*\d|\d)[\s,;]*(khz)?"
)
_OTHER_SENSOR = re.compile(
    r"(?i)acc(el|\b)|gyr|magnet|motion|\b(imu|ppg|aux|ecg|emg|gsr|eda|mems)\b"
)


def stated_rate(preamble: str, notes: list[str]) -> float | None:
    """The EEG's. If the titles leave that open, there is none."""
    named, unnamed = set(), set()
    for line in preamble.splitlines():
        start = 0
        for found in _RATE.finditer(line):
            about, start = line[start : found.start()], found.end()
            rate = cells.number(found[1], ".") or cells.number(found[1], ",") or 0
            if "khz" in found[0].casefold():
                rate *= 1000
            if re.search(r"(?i)e[ex]g", about):
                named.add(rate)
            elif not _OTHER_SENSOR.search(about):
                unnamed.add(rate)
    rates = (named or unnamed) - {0}
    if len(rates) > 1:
        notes.append("The titles state several rates, so none of them is used.")
    return rates.pop() if len(rates) == 1 else None
