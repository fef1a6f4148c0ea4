"""Every setting of a session, with its default and its range (see docs/reference/settings.md)."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from rtinv.base.settings import Settings
from rtinv.errors import suggest
from rtinv.head import fsaverage
from rtinv.inputs.devices import DEVICES
from rtinv.inputs.units import volts_per
from rtinv.signal.cleaning.kinds import Kind
from rtinv.signal.filters import FilterSettings
from rtinv.transport import wire

FORMAT_VERSION = 1


class InputSettings(Settings):
    stream: str | None = None
    """The name or source id of the stream. By default, the only EEG stream is taken."""
    board: str | None = None
    """A BrainFlow board to read in place of LSL."""
    board_options: dict[str, str | int] = Field(default_factory=dict)
    """The board's `BrainFlowInputParams`, such as `serial_port`."""
    wait: float = Field(default=15.0, gt=0, allow_inf_nan=True)
    """Seconds to wait for the stream, or `inf`."""
    unit: str | None = None
    """The unit of the stored values, if the declared one is missing or wrong."""
    channels: tuple[str, ...] | None = None
    """Electrode names in order, in place of the declared ones; `-` skips a channel."""
    exclude: tuple[str, ...] = ()
    """Channels to leave out."""
    device: str | None = None
    """A preset for the labels and unit of a device's default wiring."""
    montage: str | None = None
    """Electrode positions: a file, an MNE montage's name, or `recording`. The default is 10-05."""
    sfreq: float | None = Field(default=None, gt=0)
    """The rate of a table that states none."""
    markers: bool | tuple[str, ...] = True
    """`true`, `false` or the names of marker streams. On a server, the default is the stream's name
    with `-markers`."""

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, values: Any) -> Any:
        """A device's wiring fills in whatever is not set."""
        if not isinstance(values, dict) or values.get("device") is None:
            return values
        name = str(values["device"]).lower()
        if name not in DEVICES:
            raise ValueError(f'there is no device "{name}". {suggest(name, DEVICES)[:-1]}')
        channels, unit, montage = DEVICES[name]
        return {"channels": channels.split() or None, "unit": unit, "montage": montage} | values

    @field_validator("board_options", mode="before")
    @classmethod
    def _as_table(cls, value: object) -> object:
        if not isinstance(value, list):
            return value
        if not all("=" in str(item) for item in value):
            raise ValueError("give each as KEY=VALUE, such as serial_port=COM3")
        return dict(str(item).split("=", 1) for item in value)

    @field_validator("stream", "board", "unit", mode="before")
    @classmethod
    def _as_text(cls, value: object) -> object:
        return str(value) if type(value) in (int, float) else value

    @field_validator("channels", "exclude", "markers", mode="before")
    @classmethod
    def _as_list(cls, value: object) -> object:
        return value.split(",") if isinstance(value, str) else value

    @field_validator("unit")
    @classmethod
    def _a_voltage(cls, value: str | None) -> str | None:
        if value is not None and volts_per(value) is None:
            raise ValueError("it should be V, mV, uV or nV, or a step such as 0.1uV")
        return value


class SignalSettings(FilterSettings):
    clean: bool | None = None
    """Remove noise, blinks, muscle and hum, and publish `quality`. It is on, except for epochs,
    with a given noise and without a band-pass."""
    keep: tuple[Kind, ...] = ()
    """What cleaning is to leave in. It is still found and reported."""

    @field_validator("keep", mode="before")
    @classmethod
    def _split_kinds(cls, value: object) -> object:
        """Takes "eyes", "eyes,pops", and lists of such."""
        items = [value] if isinstance(value, str) else value
        if not isinstance(items, list | tuple) or not all(isinstance(k, str) for k in items):
            return value
        return list(dict.fromkeys(",".join(items).replace(",", " ").split()))


class HeadSettings(Settings):
    sources: Literal[1284, 5124, 20484] = 5124
    """The size of the template's grid."""
    orientation: Literal["free", "fixed"] | None = None
    """`fixed` is along the cortical normal. The template's default is `free`."""
    skull_conductivity: float = Field(default=fsaverage.SKULL_CONDUCTIVITY, ge=0.003, le=0.04)
    """The template's skull, in S/m."""
    file: Path | None = None
    """Your own head model, in place of the template."""
    positions: Path | None = None
    """Source positions, for a bare lead field."""
    electrodes: Path | None = None
    """Electrodes, for a bare lead field."""
    regions: Path | None = None
    """A FreeSurfer annotation, in place of the Desikan-Killiany regions."""
    noise_cov: Path | None = None
    """A file with the noise covariance."""

    @field_validator("sources", mode="before")
    @classmethod
    def _as_number(cls, value: object) -> object:
        return (
            int(value) if isinstance(value, str) and value.isdecimal() and len(value) < 9 else value
        )


class OutputSettings(Settings):
    publish: str = wire.DEFAULT_ENDPOINT
    """The ZeroMQ endpoint of the results."""
    power_window: float = Field(default=0.25, ge=0.01, le=3600)
    """Seconds in each `power` message."""
    record: Path | None = None
    """Record to this file or folder. On a server it must be a folder that exists."""


class EngineSettings(Settings):
    threads: Literal[1, 2] = 2
    """Threads for the expansion of a large operator; 1 on a server."""
    max_lag: float = Field(default=0.5, gt=0, le=10)
    """Seconds of backlog before `sources` is skipped."""
    share: float = Field(default=1.0, gt=0, le=1)
    """The part of the loop's time past which a session skips `sources`, and then waits; 0.25 on a
    server."""
    transform_wait: float = Field(default=0.1, gt=0, le=10)
    """Seconds to wait for a plugin's `transform`; 0.005 on a server."""
    stage_timeout: float = Field(default=10.0, gt=0)
    """Seconds before a plugin's call counts as hung."""


class CalibrationSettings(Settings):
    file: Path | None = None
    """A stored calibration."""
    seconds: float | None = Field(default=None, ge=3, le=600)
    """Calibrate on this many of the session's first seconds."""
    blinks: bool = False
    """Make a projector that removes blinks."""
    noise: Literal["sensor", "baseline"] = "sensor"
    """What counts as noise: each electrode's own, or the whole baseline."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file is not None and self.seconds is not None:
            raise ValueError("give a calibration file or the seconds to calibrate on, not both")
        return self


class Config(Settings):
    version: int = FORMAT_VERSION
    """The format of the file. Later releases read it."""
    session: str = wire.DEFAULT_SESSION
    """The first part of every topic."""
    input: InputSettings = InputSettings()
    signal: SignalSettings = SignalSettings()
    head: HeadSettings = HeadSettings()
    inverse: dict[str, Any] = Field(default_factory=dict)
    """`method`, which is `sloreta` by default, and that method's options."""
    calibration: CalibrationSettings = CalibrationSettings()
    output: OutputSettings = OutputSettings()
    engine: EngineSettings = EngineSettings()
    plugins: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """A table for each plugin. Its key `use` names the class, if the table's name does not."""

    @field_validator("version")
    @classmethod
    def _readable(cls, value: int) -> int:
        if not 1 <= value <= FORMAT_VERSION:
            raise ValueError(f"this rtinv reads configs up to version {FORMAT_VERSION}")
        return value

    @field_validator("session", mode="before")
    @classmethod
    def _a_name(cls, value: object) -> object:
        return wire.check_name(str(value), "session") if isinstance(value, str | int) else value

    def with_changes(self, group: str, **values: Any) -> Self:
        """The config with other values in one table. They are not validated."""
        return self.model_copy(update={group: getattr(self, group).model_copy(update=values)})

    @property
    def method(self) -> str:
        return str(self.inverse.get("method", "sloreta")).lower()

    @property
    def options(self) -> dict[str, Any]:
        """The method's options. TOML has no null, so the reference may be "none"."""
        options = {key: value for key, value in self.inverse.items() if key != "method"}
        if options.get("reference") == "none":
            options["reference"] = None
        return options
