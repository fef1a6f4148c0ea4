"""Options that several commands share, and the settings that they stand for."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from rtinv.engine.config import Config

KEYS = {
    "method": "inverse.method",
    "band": "signal.band",
    "sources": "head.sources",
    "unit": "input.unit",
    "channels": "input.channels",
    "stream": "input.stream",
    "wait": "input.wait",
    "session": "session",
    "publish": "output.publish",
}

Method = Annotated[str | None, Option(help="The inverse method.", show_default="sloreta")]
Band = Annotated[
    tuple[float, float] | None,
    Option(metavar="LOW HIGH", help="Band-pass in Hz; 0 leaves an edge open.", show_default="1 40"),
]
Sources = Annotated[int | None, Option(help="1284, 5124 or 20484.", show_default="5124")]
Unit = Annotated[
    str | None, Option(help="Unit of the stored values: V, mV, uV, nV, or a step such as 0.1uV.")
]
Channels = Annotated[
    str | None, Option(metavar="A,B,...", help='Electrode names in order; "-" skips a channel.')
]
Sets = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Any config key, such as inverse.snr=5. Repeatable."),
]
ConfigFile = Annotated[Path | None, Option("--config", help="A TOML config.")]
Duration = Annotated[
    float | None, Option(min=0, metavar="SECONDS", help="Stop this long after the stream starts.")
]
Publish = Annotated[
    str | None,
    Option(metavar="ENDPOINT", help="Where to publish.", show_default="tcp://127.0.0.1:5566"),
]


def configure(path: Path | None, arguments: Mapping[str, Any]) -> "Config":
    """The config from a file and a command's arguments, by their names."""
    from rtinv.engine.config import load_config

    flags = {key: arguments.get(name) for name, key in KEYS.items()}
    return load_config(path, flags, arguments.get("sets") or ())
