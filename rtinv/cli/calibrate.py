"""`rtinv calibrate`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rtinv.cli import options
from rtinv.cli.terminal import console, table, tell
from rtinv.errors import listed

_LIVE, _FILE = 30.0, 120.0  # s


def calibrate(
    out: Annotated[
        Path,
        Option(
            "--out",
            "-o",
            help="The calibration file to write.",
            metavar="FILE",
            rich_help_panel=options.OUTPUT,
        ),
    ],
    file: Annotated[Path | None, Argument(metavar="FILE", help="A baseline recording.")] = None,
    stream: options.Stream = None,
    board: options.Board = None,
    board_options: options.BoardOptions = None,
    duration: Annotated[
        float | None,
        Option(
            min=3,
            max=600,
            metavar="SECONDS",
            help="Of the baseline.",
            show_default="30 live, up to 120 of a file",
            rich_help_panel=options.INPUT,
        ),
    ] = None,
    blinks: Annotated[
        bool | None,
        Option(
            "--blinks",
            help="Also make a projector that removes blinks.",
            rich_help_panel=options.IMAGING,
        ),
    ] = None,
    band: options.Band = None,
    unit: options.Unit = None,
    channels: options.Channels = None,
    device: options.Device = None,
    montage: options.Montage = None,
    sfreq: options.Sfreq = None,
    head: options.Head = None,
    sources: options.Sources = None,
    config: options.ConfigFile = None,
    sets: options.Sets = None,
    wait: options.Wait = None,
) -> None:
    """Take a baseline, and store its bad channels, covariance and regularisation."""
    settings = options.configure(config, locals())

    from rtinv.base.storage import check_writable
    from rtinv.pipeline import offline

    check_writable(out, source=file)
    seconds = duration or (_FILE if file else _LIVE)
    if file is None:
        tell(f"Taking {seconds:g} s of baseline.")
    found = offline.calibrate(options.recording(file, settings, seconds), settings, seconds, tell)
    found.save(out)
    good = found.sensor_noise > 0
    rows = [
        ("baseline", f"{len(found.baseline) / found.sfreq:.1f} s on {len(good)} electrodes"),
        ("bad channels", listed(f"{name} ({why})" for name, why in found.bads.items()) or "none"),
        ("sensor noise", f"{found.sensor_noise[good].mean() ** 0.5 * 1e6:.2g} µV RMS"),
        ("with the brain", f"{found.covariance.diagonal()[good].mean() ** 0.5 * 1e6:.2g} µV RMS"),
        ("snr", f"{found.snr:.1f}"),
        ("projectors", str(len(found.projectors))),
    ]
    console().print(table(rows))
    tell(f"Wrote {out}. Use it with --calibration.")
