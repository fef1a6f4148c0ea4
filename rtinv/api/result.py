"""What `rtinv.invert` returns."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rtinv.api.output import Collector, Rows
from rtinv.base.storage import atomic_write
from rtinv.errors import InputError
from rtinv.results.page import join, picture, readable_unit, tag
from rtinv.results.stc import vertices_of
from rtinv.results.totals import Totals, as_array, epoch_entries
from rtinv.transport.wire import is_quality

MAX_STC_BYTES = 4 << 30


class Result:
    """A recording's estimates. It has the entries of the `.npz`, as attributes and by key.

    Attributes
    ----------
    times : array, (samples,)
        Seconds from the first sample, or from the event in epochs and averages.
    regions : array, (samples, regions)
        Signed, in the order of `region_names`.
    power, region_power : array, (sources,) and (regions,)
        Mean squares over the recording, without its `rejected` samples.
    positions : array, (sources, 3)
        Metres. `sources` has the head model's index of each.
    alarm, rejected : array, (samples,)
        Whether a plugin's alarm stood, and whether an annotation marks the sample as bad.
    epoch : array, (samples,), or None
        The number of each row's epoch. Epochs lie end to end.
    messages : list of dict
        Those of the plugins, alarms and `quality`.
    markers : list of Marker
    notes : list of str
        What the command would print. Each also went to the logger "rtinv".
    operator : Operator
        The last one in use.
    """

    def __init__(self, collector: Collector, bad_spans: Sequence[tuple[float, float]]) -> None:
        self._rows, self._info, self.operator = collector.rows, collector.info, collector.operator
        output = collector.take(self.operator)
        self.messages, self.markers, self.notes = output.messages, output.markers, collector.notes
        self.times, self.regions, self.alarm = output.times, output.regions, output.alarm
        self.rejected = _within(self.times, bad_spans, 0.5 / self._info["sfreq"])
        self._entries = self._totals().entries(self.operator, self._info["sfreq"])
        self.epoch: np.ndarray | None = None
        self._many_epochs = "epochs" in self._info and not self._info["epochs"]["average"]
        if "epochs" in self._info:
            self._entries |= epoch_entries(self._info, self.times)
            self.epoch, self.times = self._entries["epoch"], self._entries["times"]
        self._entries |= {"times": self.times, "regions": self.regions, "alarm": self.alarm}

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_entries"][name]
        except KeyError:
            raise AttributeError(f"A Result has no {name!r}.") from None

    def __getitem__(self, name: str) -> Any:
        return self._entries[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._entries})

    def __repr__(self) -> str:
        span = f"{self.times[0]:.4g} to {self.times[-1]:.4g} s"
        if self._many_epochs and self.epoch is not None:
            span = f"{self.epoch[-1] + 1} epochs of {span}"
        parts = [
            f"{self.method} on {len(self.power)} sources",
            f"{len(self.channels)} electrodes at {self.sfreq:g} Hz",
            span,
        ]
        if len(self.region_power):
            parts.append(f"strongest in {self.region_names[self.region_power.argmax()]}")
        return f"<Result {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        return str(join([tag("p", repr(self)), picture(self.png(), "The cortex from four sides")]))

    def png(self) -> bytes:
        """A picture of each source's RMS on the cortex."""
        from rtinv.results.cortex import CortexMap, cortex_png

        factor, unit = readable_unit(self.unit)
        some = self.sources if len(self.power) != self.operator.head.n_sources else None
        rms = CortexMap("RMS over the recording", factor * np.sqrt(self.power), unit)
        return cortex_png(self.operator.head, [rms], sources=some)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the `.npz` of `rtinv invert` to exactly this path."""
        arrays: dict[str, Any] = {name: as_array(entry) for name, entry in self._entries.items()}
        with atomic_write(Path(path)) as file:
            np.savez(file, **arrays)

    def to_stc(self, tmin: float = -np.inf, tmax: float = np.inf) -> Any:
        """All sources from `tmin` to `tmax`, as an `mne.SourceEstimate`; for epochs, a list.

        On the template its subject is "fsaverage". Lost samples are zeros.
        """
        slack = 0.01 / self.sfreq
        wanted = (self.times >= tmin - slack) & (self.times <= tmax + slack)
        if not wanted.any():
            raise InputError(
                f"No sample lies from {tmin:g} to {tmax:g} s. The times go from "
                f"{self.times.min():g} to {self.times.max():g} s."
            )
        vertices = vertices_of(self.operator)
        index = np.concatenate([h["sample"] + np.arange(len(m)) for _, h, m in self._rows])[wanted]
        count = len(index) if self._many_epochs else index[-1] - index[0] + 1
        if 4 * count * len(vertices) > MAX_STC_BYTES:
            raise InputError(
                f"{count:,} samples of {len(vertices):,} sources are over the limit of "
                f"{MAX_STC_BYTES >> 30} GiB. Give tmin and tmax, or use `rtinv invert -o OUT.stc`."
            )
        sources, times = self._sources(wanted), self.times[wanted]
        if not self._many_epochs or self.epoch is None:
            return self._stc(sources, index, times[0], vertices)
        starts = np.flatnonzero(np.diff(self.epoch[wanted])) + 1
        epochs = zip(*(np.split(rows, starts) for rows in (sources, index, times)), strict=True)
        return [self._stc(rows, own, at[0], vertices) for rows, own, at in epochs]

    def _stc(
        self, sources: np.ndarray, index: np.ndarray, tmin: float, vertices: np.ndarray
    ) -> Any:
        import mne

        if (count := index[-1] - index[0] + 1) > len(index):
            sources, measured = np.zeros((count, len(vertices)), np.float32), sources
            sources[index - index[0]] = measured
        order = np.lexsort(vertices.T[::-1])
        sides = [vertices[order][vertices[order, 0] == side, 1] for side in (0, 1)]
        subject = "fsaverage" if self.operator.head.frame == "mni" else None
        return mne.SourceEstimate(sources.T[order], sides, tmin, 1 / self.sfreq, subject)

    def _sources(self, wanted: np.ndarray) -> np.ndarray:
        sources, row = np.empty((wanted.sum(), len(self.power)), np.float32), 0
        for operator, _, modes in self._only(wanted):
            sources[row : row + len(modes)] = operator.kernel(modes)
            row += len(modes)
        return sources

    def _totals(self) -> Totals:
        if self.rejected.all():
            raise InputError("The annotations mark every sample as bad. Remove some of them.")
        totals = Totals()
        for rows in self._only(~self.rejected):
            totals.add(*rows)
        for message in self.messages:
            if is_quality(message.kind, message):
                totals.add_quality(message)
        return totals

    def _only(self, wanted: np.ndarray) -> list[Rows]:
        masks = np.split(wanted, np.cumsum([len(rows.modes) for rows in self._rows])[:-1])
        pairs = zip(self._rows, masks, strict=True)
        return [rows._replace(modes=rows.modes[mask]) for rows, mask in pairs if mask.any()]


def _within(times: np.ndarray, spans: Sequence[tuple[float, float]], half: float) -> np.ndarray:
    """Whether each time lies in a span, both rounded to the nearest sample."""
    inside = np.zeros(len(times), bool)
    for span in spans:
        first, end = np.searchsorted(times + half, span)
        inside[first:end] = True
    return inside
