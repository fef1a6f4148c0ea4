"""`rtinv replay`"""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rtinv.cli import options
from rtinv.cli.terminal import progress, tell


def replay(
    file: Annotated[Path, Argument(metavar="FILE", help="A recording.")],
    name: Annotated[
        str | None,
        Option(
            help="The stream's name.", show_default="the file's, without its ending", metavar="NAME"
        ),
    ] = None,
    speed: Annotated[
        float, Option(min=0.01, max=1000, help="Times real time.", metavar="FACTOR")
    ] = 1.0,
    chunk: Annotated[
        int | None,
        Option(min=1, help="Samples in each push.", show_default="20 ms", metavar="SAMPLES"),
    ] = None,
    loop: Annotated[bool, Option("--loop", help="Start again at the end.")] = False,
    wait: Annotated[bool, Option(help="Begin only when something connects.")] = True,
    sfreq: options.Sfreq = None,
    stream: options.FileStream = None,
) -> None:
    """Play a recording as an LSL stream, with its markers."""
    from rtinv.inputs.files.formats import open_recording
    from rtinv.inputs.lsl import streams as lsl
    from rtinv.inputs.lsl.outlet import Player

    lsl.configure()
    recording = open_recording(file, sfreq, stream)
    about = replace(recording.description, name=name or file.stem)
    player = Player(about, recording.markers)
    tell(f'Stream "{about.name}": {len(about.channels)} channels at {about.sfreq:g} Hz.')
    with contextlib.suppress(KeyboardInterrupt):
        if wait:
            tell("Waiting for a consumer, such as `rtinv run`.")
            player.wait_for_consumer()
        with progress("Playing", None if loop else recording.n_samples) as advance:
            size = chunk or max(1, round(0.02 * about.sfreq))
            player.play(recording.chunks, size, speed, loop, advance)
