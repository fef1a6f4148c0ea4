"""`rtinv.Imager`: the pipeline, on chunks that the caller pushes."""

import bisect
import weakref
from collections import deque
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rtinv.api.keywords import ConfigSource, configure
from rtinv.api.output import Collector, Output
from rtinv.errors import InputError
from rtinv.head.labels import in_order
from rtinv.inputs import units
from rtinv.inputs.stream import Channel, Chunk, Description, Marker
from rtinv.inputs.timing.timeline import Timeline
from rtinv.inverse.operator import Operator, checked_shape
from rtinv.pipeline.model.plan import plan_session
from rtinv.pipeline.offline import play
from rtinv.pipeline.pipeline import Pipeline
from rtinv.pipeline.steps import Surroundings, make_steps

_PROBE = 0.25  # s of samples that the unit is judged on
_MARKER_SOURCE = "imager"


class Imager:
    """The whole pipeline, plugins included, with no loop, socket or LSL.

    Any chunking gives the numbers of `rtinv invert`. Only a baseline cannot be read ahead: as in
    a live session, it applies once it is complete. Use it from one thread at a time.

    Parameters
    ----------
    channels : list of str
        A label for each column. Those that are not electrodes are left out, as in a stream.
    sfreq : float
        Samples a second.
    unit : str
        Of the values: "V", "mV", "uV", "nV", or a step such as "0.1uV". Without it, the unit is
        judged on the first quarter of a second, which is held back until then.
    config : path or dict
        A TOML config, or its tables.
    **flags
        Those of `rtinv invert`, such as `method`, `band`, `sources`, `montage` and `plugins`.

    Attributes
    ----------
    notes : list of str
        What the commands would print. Each also goes to the logger "rtinv".
    """

    def __init__(
        self,
        channels: Sequence[str],
        sfreq: float,
        unit: str | None = None,
        *,
        config: ConfigSource = None,
        **flags: Any,
    ) -> None:
        settings = configure(config, flags | {"unit": unit}, without=("stream", "sfreq"))
        self._plan = plan_session(_described(channels, sfreq), settings)
        self._collector = Collector()
        self.notes = self._collector.notes
        self._steps = make_steps(self._plan, Surroundings(self._collector, self._collector.note))
        self._end_stages = weakref.finalize(self, self._steps.stages.close)
        self._end_stages.atexit = False
        self._pipeline: Pipeline | None = None
        self._timeline = Timeline(self._plan.description.sfreq)
        self._stamped: bool | None = None
        self._count = 0
        self._probe: np.ndarray | None = np.empty((0, len(self._plan.description.channels)))
        self._held: deque[Chunk] = deque()
        self._markers: deque[Marker] = deque()
        self._labels: list[str] = []  # markers for the next sample

    def __repr__(self) -> str:
        operator = self.operator
        return (
            f"<Imager {operator.method}, {len(operator.channels)} electrodes at "
            f"{self._plan.description.sfreq:g} Hz, {len(operator.expansion)} sources>"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def operator(self) -> Operator:
        """The one in use. It has the `channels` that are imaged, and the sources' `positions`."""
        return self._steps.swaps.operator

    @property
    def region_names(self) -> list[str]:
        return self.operator.regions.names

    def push(self, chunk: ArrayLike, stamps: ArrayLike | None = None) -> Output:
        """Image `(samples, channels)`, and return the rows and messages that this completes.

        `stamps` are the samples' times in seconds, such as LSL's. They are steadied, and lost
        samples are found by them. Without them, times count from 0. A table's columns, such as a
        DataFrame's, go by their names.
        """
        self._check_open()
        data = self._checked_chunk(chunk)
        if len(data):
            times = self._checked_stamps(stamps, len(data))
            self._judge_unit(data)
            self._stamped = times is not None
            self._play(self._on_axis(data, times))
        return self._collector.take(self.operator)

    def mark(self, label: str, time: float | None = None) -> None:
        """Add a marker at the next sample to be pushed, or at a `time` on the samples' clock."""
        self._check_open()
        if time is None:
            self._labels.append(str(label))
        elif isinstance(time, Real) and np.isfinite(time):
            bisect.insort(self._markers, Marker(float(time), str(label), _MARKER_SOURCE))
        else:
            raise InputError(f"A marker's time must be a number of seconds, not {time!r:.40}.")

    def close(self) -> Output:
        """End the plugins. Returns their last messages, and the rows that were held back."""
        try:
            if self._end_stages.alive and self._count:
                self._finish()
        finally:
            self._end_stages()
        return self._collector.take(self.operator)

    def _finish(self) -> None:
        if self._pipeline is None and self._probe is not None:
            self._pipeline = Pipeline(self._steps, self._plan.scaling(self._probe))
        assert self._pipeline is not None
        self._play(self._timeline.flush())
        self._place_labels(self._steps.clock.time)
        for marker in self._markers:
            self._pipeline.mark(marker)
        self._pipeline.flush()

    def _judge_unit(self, data: np.ndarray) -> None:
        """Begin as soon as the unit is known, and check a given one on the first signal."""
        if self._probe is None:
            return
        plan, given = self._plan, self._plan.config.input.unit
        wanted = max(16, round(_PROBE * plan.description.sfreq))
        probe = np.concatenate([self._probe, data[: 8 * wanted]])
        enough = len(probe) >= wanted
        if enough and given is not None:
            units.refuse_absurd(probe[:, plan.layout.columns], given)
        if self._pipeline is None and (enough or given is not None):
            self._pipeline = Pipeline(self._steps, plan.scaling(probe if enough else probe[:0]))
        self._probe = None if enough else probe

    def _on_axis(self, data: np.ndarray, stamps: np.ndarray | None) -> list[Chunk]:
        first, self._count = self._count, self._count + len(data)
        if stamps is not None:
            self._place_labels(float(stamps[0]))
            return self._timeline.push(data, stamps)
        times = np.arange(first, self._count) / self._plan.description.sfreq
        self._place_labels(float(times[0]))
        return [Chunk(data, times)]

    def _place_labels(self, time: float) -> None:
        for label in self._labels:
            bisect.insort(self._markers, Marker(time, label, _MARKER_SOURCE))
        self._labels = []

    def _play(self, chunks: list[Chunk]) -> None:
        self._held += chunks
        while self._pipeline is not None and self._held:
            play(self._pipeline, self._held.popleft(), self._markers, self._pipeline.mark)

    def _check_open(self) -> None:
        if not self._end_stages.alive:
            raise InputError("This Imager is closed. Make a new one.")

    def _checked_chunk(self, chunk: ArrayLike) -> np.ndarray:
        labels = [channel.label for channel in self._plan.description.channels]
        values = _numbers(in_order(chunk, labels), "A chunk")
        if values.shape == (0,):  # as pylsl gives it when nothing has come
            values = values.reshape(0, len(labels))
        return checked_shape(values, len(labels))

    def _checked_stamps(self, stamps: ArrayLike | None, count: int) -> np.ndarray | None:
        if self._stamped not in (None, stamps is not None):
            raise InputError("Give stamps with every chunk, or with none.")
        if stamps is None:
            return None
        times = _numbers(stamps, "stamps")
        if times.shape != (count,) or not np.isfinite(times).all():
            raise InputError(
                f"stamps must be one finite time for each of the {count} samples, in seconds. "
                f"These have the shape {times.shape}."
            )
        return times


def _numbers(values: ArrayLike, what: str) -> np.ndarray:
    """A copy, since the caller may fill its array again while samples are held."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{what} must have rows of one length.") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{what} must be an array of real numbers, not of {array.dtype}.")
    return array.astype(float)


def _described(channels: Sequence[str], sfreq: float) -> Description:
    is_list = isinstance(channels, Iterable) and not isinstance(channels, str | dict)
    labels = list(channels) if is_list else []
    if not labels or not all(isinstance(label, str) for label in labels):
        raise InputError('channels must be a list of labels, such as ["Fp1", "Fp2", "Cz"].')
    if not (isinstance(sfreq, Real) and sfreq >= 8):
        raise InputError(f"sfreq must be the samples a second, 8 or more, not {sfreq!r:.40}.")
    return Description("Imager", float(sfreq), tuple(Channel(str(label)) for label in labels))
