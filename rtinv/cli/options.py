"""Options that several commands share, and the settings that they stand for."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from rtinv.errors import InputError

if TYPE_CHECKING:
    from rtinv.config.schema import Config
    from rtinv.inputs.stream import Recording

# The groups of flags in --help.
INPUT = "Input"
IMAGING = "Imaging"
OUTPUT = "Output"
NETWORK = "Network"
SETTINGS = "Other settings"

Method = Annotated[
    str | None,
    Option(
        help="The inverse method.", show_default="sloreta", metavar="NAME", rich_help_panel=IMAGING
    ),
]
Band = Annotated[
    tuple[float, float] | None,
    Option(
        metavar="LOW HIGH",
        help="Band-pass in Hz; 0 leaves an edge open.",
        show_default="1 40",
        rich_help_panel=IMAGING,
    ),
]
Clean = Annotated[
    bool | None,
    Option(
        "--clean/--no-clean",
        help="Remove noise, blinks, muscle and hum.",
        show_default="on",
        rich_help_panel=IMAGING,
    ),
]
Keep = Annotated[
    list[str] | None,
    Option(
        metavar="KIND",
        help="Do not remove this: noise, eyes, muscle, pops or mains. Repeatable.",
        rich_help_panel=IMAGING,
    ),
]
Sources = Annotated[
    int | None,
    Option(
        help="1284, 5124 or 20484.", show_default="5124", metavar="COUNT", rich_help_panel=IMAGING
    ),
]
Unit = Annotated[
    str | None,
    Option(
        help="Unit of the stored values: V, mV, uV, nV, or a step such as 0.1uV.",
        metavar="UNIT",
        rich_help_panel=INPUT,
    ),
]
Channels = Annotated[
    str | None,
    Option(
        metavar="A,B,...",
        help='Electrode names in order; "-" skips a channel.',
        rich_help_panel=INPUT,
    ),
]
Device = Annotated[
    str | None,
    Option(
        help="A preset for default wiring, such as openbci-cyton.",
        metavar="NAME",
        rich_help_panel=INPUT,
    ),
]
Montage = Annotated[
    str | None,
    Option(
        help='Electrode positions: a file, an MNE montage\'s name, or "recording".',
        metavar="FILE|NAME",
        rich_help_panel=INPUT,
    ),
]
Sfreq = Annotated[
    float | None,
    Option(
        help="Samples a second, for a table that does not say.", metavar="HZ", rich_help_panel=INPUT
    ),
]
Head = Annotated[
    Path | None,
    Option(
        help="Your own head model, in place of the template.",
        metavar="FILE",
        rich_help_panel=IMAGING,
    ),
]
Calibration = Annotated[
    Path | None, Option(metavar="FILE", help="From `rtinv calibrate`.", rich_help_panel=IMAGING)
]
Calibrate = Annotated[
    float | None,
    Option(metavar="SECONDS", help="Calibrate on the first seconds.", rich_help_panel=IMAGING),
]
Stream = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="A stream's name or id.",
        show_default="the only EEG",
        rich_help_panel=INPUT,
    ),
]
Board = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Read a BrainFlow board, such as cyton, in place of LSL.",
        rich_help_panel=INPUT,
    ),
]
BoardOptions = Annotated[
    list[str] | None,
    Option(
        "--board-option",
        metavar="KEY=VALUE",
        help="Such as serial_port=COM3. Repeatable.",
        rich_help_panel=INPUT,
    ),
]
Wait = Annotated[
    float | None,
    Option(
        metavar="SECONDS",
        help="How long to wait for the stream, or inf.",
        show_default="15",
        rich_help_panel=INPUT,
    ),
]
FileStream = Annotated[
    str | None, Option(metavar="NAME", help="Which stream of the file.", rich_help_panel=INPUT)
]
Sets = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Any config key, such as inverse.snr=5. Repeatable.",
        rich_help_panel=SETTINGS,
    ),
]
Plugins = Annotated[
    list[str] | None,
    Option(
        "--plugin",
        metavar="NAME",
        help="A plugin, or module:Class. Repeatable.",
        rich_help_panel=IMAGING,
    ),
]
Insecure = Annotated[
    bool,
    Option(
        "--insecure",
        help="Allow listening beyond this machine without keys.",
        rich_help_panel=NETWORK,
    ),
]
Engine = Annotated[str, Argument(metavar="ADDRESS", help="Where the engine publishes.")]
Key = Annotated[
    Path | None,
    Option(metavar="FILE", help="Your .key_secret, for a keyed server.", rich_help_panel=NETWORK),
]
ServerKey = Annotated[
    Path | None, Option(metavar="FILE", help="That server's .key.", rich_help_panel=NETWORK)
]
ConfigFile = Annotated[
    Path | None, Option("--config", help="A TOML config.", metavar="FILE", rich_help_panel=SETTINGS)
]
ConfigArgument = Annotated[
    Path | None, Argument(metavar="CONFIG.toml", help="A TOML config.", show_default=False)
]
Duration = Annotated[
    float | None, Option(min=0, metavar="SECONDS", help="Stop this long after the stream starts.")
]
Publish = Annotated[
    str | None,
    Option(
        metavar="ENDPOINT",
        help="Where to publish.",
        show_default="tcp://127.0.0.1:5566",
        rich_help_panel=NETWORK,
    ),
]


def configure(path: Path | None, arguments: Mapping[str, Any]) -> "Config":
    """The config from a file and a command's arguments, by their names."""
    from rtinv.config.flags import KEYS
    from rtinv.config.loading import load_config, recorded_settings

    flags = {key: arguments.get(name) for name, key in KEYS.items()}
    recorded = recorded_settings(arguments.get("file"))
    if recorded and "plugins" not in arguments:  # this command runs none
        recorded.pop("plugins", None)
    sets, plugins = (arguments.get(name) or () for name in ("sets", "plugins"))
    return load_config(path, flags, sets, recorded, plugins)


def check_files(config: "Config", calibration: bool = True) -> None:
    """Refuse a mistyped file or montage at once, and not only when a stream has appeared."""
    from rtinv.head.electrodes.files import open_montage

    paths = {f"head.{key}": value for key, value in config.head if isinstance(value, Path)}
    if calibration and config.calibration.file is not None:
        paths["calibration.file"] = config.calibration.file
    for key, path in paths.items():
        if not os.path.exists(path):
            raise InputError(f'There is no file "{path}" for {key}. Check the name and the folder.')
    montage = config.input.montage
    if montage is not None and montage.strip().lower() != "recording":
        open_montage(montage)


def recording(file: Path | None, config: "Config", seconds: float) -> "Recording":
    """The file, or without one, this many seconds of the live stream."""
    source = config.input
    if file is not None:
        from rtinv.inputs.files.formats import open_recording

        return open_recording(file, source.sfreq, source.stream)
    if source.board is not None:
        from rtinv.inputs import board

        return board.capture(source.board, source.board_options, seconds)
    from rtinv.inputs.lsl import capture
    from rtinv.inputs.lsl import streams as lsl
    from rtinv.pipeline.model.plan import plan_session

    check_files(config, calibration=False)
    lsl.configure()
    return capture.capture(source.stream, source.wait, seconds, lambda d: plan_session(d, config))
