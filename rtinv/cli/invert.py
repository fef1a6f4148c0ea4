"""`rtinv invert`"""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rtinv.cli import options
from rtinv.cli.terminal import progress, tell
from rtinv.errors import listed


def invert(
    file: Annotated[Path, Argument(metavar="FILE", help="A recording.")],
    out: Annotated[Path, Option("--out", "-o", help="OUT.npz, or OUT.stc for all sources.")],
    method: options.Method = None,
    band: options.Band = None,
    sources: options.Sources = None,
    unit: options.Unit = None,
    channels: options.Channels = None,
    device: options.Device = None,
    montage: options.Montage = None,
    sfreq: options.Sfreq = None,
    stream: options.FileStream = None,
    head: options.Head = None,
    calibration: options.Calibration = None,
    calibrate: options.Calibrate = None,
    config: options.ConfigFile = None,
    sets: options.Sets = None,
) -> None:
    """Run the live pipeline on a recording, as fast as it can go."""
    settings = options.configure(config, locals())

    from rtinv.engine import offline
    from rtinv.inputs.files import open_recording
    from rtinv.outputs.files import open_result

    with ExitStack() as stack:
        result = open_result(out, stack)
        recording = open_recording(file, settings.input.sfreq, settings.input.stream)
        with progress("Inverting", recording.n_samples) as advance:
            offline.invert(recording, settings, result, tell, advance)
        result.finish()
    tell(f"Wrote {listed(result.paths)}.")
