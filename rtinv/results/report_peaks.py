"""The part of an average's report that shows its peaks, and where each comes from."""

import numpy as np

from rtinv.errors import InputError
from rtinv.head.model import HeadModel
from rtinv.inverse.operator import Operator
from rtinv.inverse.statistics.location import Location
from rtinv.inverse.statistics.peaks import Peak, locate_peaks
from rtinv.results.page import Html, join, picture, png_of, readable_unit, table, tag, wide_figure
from rtinv.transport.wire import Header

_COLUMNS = ("Latency", "Size", "Position, mm", "Radius", "Likeliest regions", "Caution")


def peaks_section(operator: Operator, info: Header, eeg: np.ndarray) -> Html:
    """`eeg` is the whole average, in volts."""
    sfreq, tmin = info["sfreq"], info["epochs"]["tmin"]
    good = np.array([name not in info["bads"] for name in operator.channels])
    head = operator.head.pick(np.array(operator.channels)[good].tolist())
    try:
        peaks = locate_peaks(head, eeg[:, good], sfreq, tmin)
    except InputError as error:
        return tag("p", f"No peak was located. {error}")
    times = tmin + np.arange(len(eeg)) / sfreq
    traces = picture(_traces_png(times, eeg[:, good], peaks), "All electrodes over time")
    if not peaks:
        return join([traces, tag("p", "No peak stands out from the noise before the event.")])
    meaning = (
        "If a peak has one source, it lies within the radius nine times in ten. The red line "
        "encloses the cortex within that radius. The colours are the estimate at the peak."
    )
    maps = [_map(operator, head, eeg[np.searchsorted(times, p.latency)], p) for p in peaks]
    return join([traces, table(_COLUMNS, map(_row, peaks)), tag("p", meaning), *maps])


def _row(peak: Peak) -> tuple[str, ...]:
    found = peak.location
    return (
        f"{1e3 * peak.latency:.1f} ms",
        f"{1e6 * peak.size:.3g} µV",
        "{:+.0f}, {:+.0f}, {:+.0f}".format(*1e3 * found.position),
        f"{1e3 * found.radius:.0f} mm",
        ", ".join(f"{name} {share:.0%}" for name, share in list(found.regions.items())[:3]),
        "" if found.one_source else found.message,
    )


def _map(operator: Operator, head: HeadModel, field: np.ndarray, peak: Peak) -> Html:
    from rtinv.results.cortex import CortexMap, cortex_png

    factor, unit = readable_unit(operator.unit)
    values = factor * np.abs(operator.apply(field[None])[0])
    title = f"{1e3 * peak.latency:.1f} ms. {peak.location.message}"
    png = cortex_png(
        head,
        [CortexMap(title, values, unit, threshold=values.max() / 2)],
        sources=operator.sources if len(values) != head.n_sources else None,
        outline=_within_radius(head, peak.location) if peak.location.one_source else None,
    )
    return picture(png, title)


def _within_radius(head: HeadModel, found: Location) -> np.ndarray:
    return np.flatnonzero(np.linalg.norm(head.positions - found.position, axis=1) <= found.radius)


def _traces_png(times: np.ndarray, eeg: np.ndarray, peaks: list[Peak]) -> bytes:
    figure = wide_figure(3.2)
    axes, microvolts = figure.subplots(), 1e6 * (eeg - eeg.mean(axis=1, keepdims=True))
    axes.plot(1e3 * times, microvolts, color="#9aa5b1", linewidth=0.5)
    axes.plot(1e3 * times, microvolts.std(axis=1), color="#1f2933", label="RMS of all electrodes")
    for peak in peaks:
        axes.axvline(1e3 * peak.latency, color="#d6331a", linewidth=0.8)
    axes.set(xlabel="ms from the event", ylabel="µV", xmargin=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    return png_of(figure)
