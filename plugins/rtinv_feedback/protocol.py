"""A protocol's settings: where, which band, which measure, and what earns a reward."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

import rtinv

Measure = Literal[
    "power",
    "envelope",
    "phase",
    "ratio",
    "asymmetry",
    "imaginary-coherence",
    "envelope-correlation",
]
CONNECTIVITY = ("imaginary-coherence", "envelope-correlation")

_WINDOWS = {"envelope": 0.25, "imaginary-coherence": 2.0, "envelope-correlation": 5.0}  # s
_OF_ONE_BAND = ("power", "envelope", "phase")
_LEAST_FITTED = 3.0  # s of baseline
_TRIGGER_RATE = 100.0
_OSC_TARGET = re.compile(r"(?:([\w.-]+):)?(\d{1,5})", re.ASCII)


class Sphere(rtinv.Settings):
    mni: tuple[float, float, float]
    """The centre, in metres."""
    radius: float = 0.015
    """In metres."""

    @model_validator(mode="after")
    def _in_metres(self) -> Self:
        if max(map(abs, self.mni)) > 0.2 or not 0 < self.radius <= 0.2:
            raise ValueError("give mni and a positive radius in metres, so 40 mm is 0.04")
        return self


def _places(value: Any) -> Any:
    items = value if isinstance(value, list | tuple) else [value]
    return [
        item if isinstance(item, str | Sphere) else Sphere.parse(item, "sphere.") for item in items
    ]


def _ordered(band: tuple[float, float]) -> tuple[float, float]:
    if not (band[0] >= 0.1 and band[1] - band[0] >= 0.5):
        raise ValueError("give [LOW, HIGH] in Hz, from 0.1 Hz up and at least 0.5 Hz wide")
    return band


Places = Annotated[tuple[str | Sphere, ...], BeforeValidator(_places)]
Band = Annotated[tuple[float, float], AfterValidator(_ordered)]


class Inhibit(rtinv.Settings):
    band: Band
    """In Hz."""
    regions: Places = ()
    """The default is the protocol's."""
    z: float = 2.0
    """There is no reward while this power's z-score is higher."""


class Period(rtinv.Settings):
    name: str = Field(min_length=1, max_length=100)
    """The block's start is a marker, such as `feedback/rest`."""
    seconds: float = Field(ge=0.1, le=86400)
    """Its length."""
    train: bool = True
    """Whether it gives rewards."""


class Trigger(rtinv.Settings):
    phase: float = Field(default=180.0, ge=-360, le=360)
    """In degrees: 0 is the peak, and 180 the trough."""
    lead: float = Field(default=0.02, ge=0, le=1)
    """The least number of seconds from the newest sample to `due`."""
    refractory: float = Field(default=0.5, ge=0, le=3600)
    """The least number of seconds between triggers."""


class Protocol(rtinv.Settings):
    regions: Places = Field(default=("occipital",), min_length=1)
    """One place, or a list of them."""
    band: Band = (8.0, 13.0)
    """A causal Butterworth band-pass in Hz. It is refused if most of it lies outside the session's
    band, and reported if a part does."""
    measure: Measure = "power"
    """What is trained."""
    over: Band | None = None
    """For `ratio`, the band to divide by."""
    partner: Places = ()
    """For connectivity, the other place."""
    window: float | None = Field(default=None, ge=0.02, le=30)
    """In seconds. The default depends on the measure."""
    order: int = Field(default=3, ge=1, le=8)
    """The band-pass's order."""
    rate: float = Field(default=30.0, ge=30, le=250)
    """The least number of values a second; they are a whole number of samples apart. With
    `trigger`, the default is 100."""
    delay: float | None = Field(default=None, ge=0, le=2)
    """The seconds by which the value may lag, for `power`, `envelope` and `phase`. For `phase`, the
    default is 0."""
    spatial: Literal["standard", "personal"] = "standard"
    """`personal` fits weights for the electrodes on the baseline, within the place."""
    peak: bool = False
    """Centre the band on the person's own peak, which is sought up to 1 Hz outside it."""
    trigger: Trigger | None = None
    """A table that turns phase triggers on."""

    baseline: float = Field(default=30.0, ge=0, le=600)
    """Seconds of clean values. 0 needs `threshold`."""
    autostart: bool = True
    """`false` waits for the operator to start the baseline."""
    save_baseline: Path | None = None
    """Store a live session's baseline in this `.npz` file. `{session}` is the session's name."""
    load_baseline: Path | None = None
    """Begin training at once, from a stored baseline. `{session}` is the session's name."""
    direction: Literal["up", "down"] = "up"
    """`down` rewards values below the threshold."""
    percentile: float | None = Field(default=None, gt=0, lt=100)
    """The threshold, as a percentile of the baseline's values; 50 by default."""
    adapt: float | None = Field(default=None, ge=1, le=600)
    """Take that percentile of the last so many seconds of clean training."""
    z: float | None = Field(default=None, ge=-20, le=20)
    """The threshold as a z-score, in place of `percentile`."""
    threshold: float | None = None
    """The threshold in the value's unit, in place of `percentile`."""
    dwell: float = Field(default=0.0, ge=0, le=60)
    """Seconds beyond the threshold before a reward begins."""
    inhibit: tuple[Inhibit, ...] = Field(default=(), max_length=8)
    """Up to 8 tables of bands that withhold the reward."""
    blocks: tuple[Period, ...] = Field(default=(), max_length=1000)
    """Tables of the blocks that follow the baseline. The default is endless training."""
    repeat: int = Field(default=1, ge=1, le=1000)
    """How often the blocks run."""

    sham: Path | None = None
    """A log or an `--events` file to replay in place of the true feedback."""
    sham_protocol: str | None = None
    """Which protocol of that file to replay."""
    log: Path | None = None
    """Write a live session's messages to this file as JSON lines. `{session}` is its name."""
    lsl: bool = False
    """Publish the values as an LSL stream."""
    osc: str | None = None
    """Send the values as OSC to this port, or to `HOST:PORT`."""

    @model_validator(mode="before")
    @classmethod
    def _triggers_look_often(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("trigger") is not None:
            return {"rate": _TRIGGER_RATE, "measure": "phase"} | values
        return values

    @field_validator("osc", mode="before")
    @classmethod
    def _host_and_port(cls, value: object) -> object:
        if value is None:
            return None
        match = _OSC_TARGET.fullmatch(str(value))
        if not match or not 0 < int(match[2]) < 65536:
            raise ValueError('give a port such as 9000, or "HOST:PORT"')
        return f"{match[1] or '127.0.0.1'}:{match[2]}"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.measure == "ratio") != (self.over is not None):
            raise ValueError('measure = "ratio" and over = [LOW, HIGH] go together')
        if (self.measure in CONNECTIVITY) != bool(self.partner):
            raise ValueError("a measure of connectivity and its partner regions go together")
        rules = [key for key in ("percentile", "z", "threshold") if getattr(self, key) is not None]
        if len(rules) > 1:
            raise ValueError(f"{rules[0]} and {rules[1]} both set the threshold; keep one")
        if self.adapt and rules not in ([], ["percentile"]):
            raise ValueError(f"adapt moves a percentile, so remove it or {rules[0]}")
        if self.baseline < 1 and (self.baseline or self.threshold is None or self.inhibit):
            raise ValueError("baseline must be at least 1 s, or 0 with a threshold and no inhibit")
        if self.threshold is not None and self.threshold <= 0 and self.logarithmic:
            raise ValueError(f"{self.measure} is positive, so its threshold must be too")
        if self.sham_protocol and not self.sham:
            raise ValueError("sham_protocol names a protocol in the file sham, which is not set")
        return self

    @model_validator(mode="after")
    def _can_be_fitted(self) -> Self:
        personal = self.spatial == "personal"
        if (personal or self.delay is not None) and self.measure not in _OF_ONE_BAND:
            raise ValueError("delay and a personal filter are for power, envelope and phase")
        if self.trigger and self.measure != "phase":
            raise ValueError('a trigger needs measure = "phase"')
        if self.measure == "phase" and (self.window or self.sham):
            raise ValueError("phase has no window and no sham, so remove that")
        if self.delay is not None and self.seconds > 2 * self.delay:
            raise ValueError("a window delays by half its length. Shorten it, or raise delay")
        if (personal or self.peak) and self.baseline < _LEAST_FITTED:
            raise ValueError(f"a personal filter or peak needs a baseline of {_LEAST_FITTED:g} s")
        if (self.save_baseline or self.load_baseline) and not self.baseline:
            raise ValueError("baseline is 0, so there is none to save or load")
        return self

    @property
    def allowed_delay(self) -> float | None:
        """None for the plain band-pass and window."""
        return (self.delay or 0.0) if self.measure == "phase" else self.delay

    @property
    def on_scalp(self) -> bool:
        """Whether the signal comes straight from the electrodes, in volts."""
        return self.spatial == "personal" or self.measure == "phase"

    @property
    def fitted(self) -> bool:
        """Whether the baseline shapes the band or the filters."""
        return self.on_scalp or self.peak or self.delay is not None

    @property
    def seconds(self) -> float:
        """The window's length."""
        if self.allowed_delay is not None:
            return self.window or 0.0
        return self.window or _WINDOWS.get(self.measure, 1.0)

    @property
    def logarithmic(self) -> bool:
        """Whether the measure is skewed, so that z-scores are those of its logarithm."""
        return self.measure in (*_OF_ONE_BAND, "ratio")

    def hop(self, sfreq: float) -> int:
        """Samples between two values."""
        return max(1, int(sfreq / self.rate))

    def unit(self, source_unit: str) -> str:
        """That of the threshold, and of the value unless it is a phase."""
        if self.on_scalp:
            source_unit = "V"
        if self.measure == "power" and source_unit != "1":
            return f"({source_unit})²"
        return source_unit if self.measure in ("envelope", "phase") else "1"

    def check_bands(self, context: rtinv.Context) -> None:
        """Refuse a band that the session mostly filters out, and say if it does so in part."""
        first, last = context.band
        bands = [self.band, *(rule.band for rule in self.inhibit)]
        for low, high in bands + ([self.over] if self.over else []):
            if high >= context.sfreq / 2:
                raise rtinv.InputError(
                    f"the band {low:g} to {high:g} Hz must stay below {context.sfreq / 2:g} Hz, "
                    "half the sampling rate. Lower it."
                )
            text = (
                f"band {low:g} to {high:g} Hz reaches outside the session's filter, {first:g} to "
                f"{last:g} Hz. Change it, or widen the filter with --band."
            )
            if min(high, last) - max(low, first) < (high - low) / 2:
                raise rtinv.InputError(f"the {text}")
            if low < first or high > last:
                context.report(f"The {text}")
