"""The stage that publishes `evoked` and `location`. Stages that feed on events build on it."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

import rtinv
from rtinv_evoked.epochs import Average, Cutter, Epoch
from rtinv_evoked.locator import Locator
from rtinv_evoked.moments import Moments

MAX_CONDITIONS = 64
MAX_EPOCH_VALUES = 1 << 21
_MAX_FRAME_VALUES = 1 << 20
_LATE_MARKER = 5.0  # s
_QUIET = 10.0  # s without a marker, after which "auto" looks for moments
_NOISE_MEMORY = 200  # epochs


class Evoked(rtinv.Stage):
    """Subclasses override `event`.

    Attributes
    ----------
    averages : dict
        An `Average` for each condition.
    noise_cov : array, (channels, channels)
        Of single epochs before their events, in V². Zero until there is one.
    noise_samples : int
        How many samples are behind it.
    """

    class Settings(rtinv.Settings):
        labels: tuple[str, ...] | None = None
        """The markers to use. The default is all, up to 64."""
        tmin: float = Field(default=-0.1, ge=-10, lt=0)
        """The epoch's start, in seconds from the marker."""
        tmax: float = Field(default=0.5, gt=0, le=10)
        """The epoch's end."""
        reject: float = Field(default=200e-6, gt=0, allow_inf_nan=True)
        """Volts from peak to peak, under the average reference. An epoch with a gap or an alarm is
        rejected too."""
        memory: float = Field(default=np.inf, ge=1, allow_inf_nan=True)
        """Beyond this many epochs, older ones fade."""
        moments: bool | Literal["auto"] = "auto"
        """Whether `conductivity` and `sofomore` also take peaks of the running EEG. `auto` does so
        after 10 s without a marker."""
        strength: float = Field(default=3.0, gt=1)
        """Times the usual field strength that makes such a peak."""

        @field_validator("labels", mode="before")
        @classmethod
        def _as_text(cls, value: object) -> object:
            values = value if isinstance(value, list | tuple) else str(value).split(",")
            return None if value is None else [str(label) for label in values]

        @model_validator(mode="after")
        def _in_volts(self) -> Self:
            if 1 <= self.reject < np.inf:
                raise ValueError("reject is in volts, so write 150 µV as 150e-6")
            return self

    window = 0.1

    def __init__(self, settings: Settings, context: rtinv.Context) -> None:
        super().__init__(settings, context)
        sfreq, count = context.sfreq, len(context.operator.channels)
        before, after = max(1, round(-settings.tmin * sfreq)), round(settings.tmax * sfreq) + 1
        if (before + after) * count > MAX_EPOCH_VALUES:
            raise rtinv.InputError("the epoch is too long for this rate. Set signal.decimate.")
        self.averages: dict[str, Average] = {}
        self.noise_cov = np.zeros((count, count))
        self.noise_samples = 0
        self._noise_epochs = 0
        self._cutter = Cutter(before, after, round(_LATE_MARKER * sfreq) + 1024, count)
        self._moments = Moments(sfreq, settings.strength, 2 * before)
        self._marked = -np.inf  # the time of the last marker
        self._operator: rtinv.Operator | None = None
        self._good = np.ones(count, bool)
        self._feeds_a_subclass = type(self).event is not Evoked.event
        self._locator = Locator(sfreq, before)
        self._said: set[str] = set()

    def event(self, epoch: Epoch, average: Average | None) -> None:
        """An epoch was accepted, with its baseline removed. A moment has no average."""

    def marker(self, marker: rtinv.Marker) -> None:
        labels, label = self.settings.labels, marker.label or "unnamed"
        if labels is None or label in labels:
            self._marked = marker.time
            self._cutter.add(label, marker.time, marker.sample)
            self._take()

    def observe(self, block: rtinv.Block) -> None:
        """Cleaning bends the pattern of a response a little, and averaging needs none."""
        if block.operator is not self._operator:
            self._operator = block.operator
            self._good = np.abs(block.operator.projection).sum(axis=0) > 0
        self._cutter.push(
            block.sample, block.uncleaned, not set(block.alarms) - {self.context.name}
        )
        if self._feeds_a_subclass and self.settings.moments:
            strength = np.linalg.norm(self._centred(block.uncleaned), axis=1)
            for time, sample in self._moments.push(block.sample, block.times, strength):
                self._cutter.add("", time, sample)
        self._take()

    def close(self) -> None:
        if not self.averages and not self._feeds_a_subclass:
            self.context.report("No epoch was made, because no marker had a wanted label.")

    def _take(self) -> None:
        for epoch, whole in self._cutter.ready():
            eeg = epoch.eeg - epoch.eeg[: epoch.onset].mean(axis=0)
            clean = whole and np.ptp(self._centred(eeg), axis=0).max() <= self.settings.reject
            if epoch.label:
                self._average(epoch._replace(eeg=eeg), clean)
            elif clean and (self.settings.moments is True or self._marked < epoch.time - _QUIET):
                # The rise to the peak is no baseline, and the band-pass has removed the level.
                self._learn_noise(epoch.eeg[: max(1, epoch.onset // 2)])
                self.event(epoch, None)

    def _average(self, epoch: Epoch, clean: bool) -> None:
        if epoch.label not in self.averages and len(self.averages) >= MAX_CONDITIONS:
            self._say_once(f"Only {MAX_CONDITIONS} conditions are averaged. Choose with `labels`.")
            return
        average = self.averages.setdefault(epoch.label, Average(np.zeros_like(epoch.eeg)))
        if not clean:
            average.rejected += 1
            if average.rejected >= 5 + 2 * average.count:
                self._say_once("Most epochs are rejected, for gaps, alarms or exceeding `reject`.")
            return
        self._locator.learn(epoch, average)
        average.add(epoch.eeg, self.settings.memory)
        self._learn_noise(epoch.eeg[: epoch.onset])
        if self.context.wants("evoked"):
            self._publish(epoch, average)
        if self.context.wants("location"):
            self._publish_location(epoch, average)
        self.event(epoch, average)

    def _learn_noise(self, eeg: np.ndarray) -> None:
        self._noise_epochs = min(self._noise_epochs + 1, _NOISE_MEMORY)
        self.noise_samples = self._noise_epochs * len(eeg)
        self.noise_cov = (
            self.noise_cov + (eeg.T @ eeg / len(eeg) - self.noise_cov) / self._noise_epochs
        )

    def _publish(self, epoch: Epoch, average: Average) -> None:
        operator, sfreq = self.context.operator, self.context.sfreq
        modes = operator.modes(average.eeg).astype(np.float32)
        step = -(-len(modes) * len(operator.expansion) // _MAX_FRAME_VALUES)
        peak = epoch.onset + int(self._centred(average.eeg[epoch.onset :]).var(axis=1).argmax())
        strongest = int(abs(operator.expand(modes[peak : peak + 1])).argmax())
        region = operator.regions.index[strongest]
        header = {
            "time": epoch.time,
            "sample": epoch.sample,
            "sfreq": sfreq / step,
            "unit": operator.unit,
            "model": operator.model,
            "label": epoch.label,
            "tmin": -epoch.onset / sfreq,
            "n_epochs": average.count,
            "n_rejected": average.rejected,
            "peak": (peak - epoch.onset) / sfreq,
            "location": operator.positions[strongest],
            "region": operator.regions.names[region] if region >= 0 else None,
        }
        self.context.publish("evoked", header, operator.expand(modes[::step]))

    def _publish_location(self, epoch: Epoch, average: Average) -> None:
        try:
            fields = self._locator.fields(self.context.operator.head, self._good, average)
        except rtinv.InputError as error:
            self._say_once(f"No `location` is published for now. {error}")
            return
        about = {"time": epoch.time, "sample": epoch.sample, "label": epoch.label}
        self.context.publish("location", about | {"n_epochs": average.count} | fields)

    def _centred(self, eeg: np.ndarray) -> np.ndarray:
        good = eeg[:, self._good]
        return np.asarray(good - good.mean(axis=1, keepdims=True))

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self.context.report(message)
