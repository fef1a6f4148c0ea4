"""`rtinv streams`"""

import time
from typing import Annotated

from typer import Option

from rtinv.cli.terminal import console, table, tell


def streams(
    wait: Annotated[
        float, Option(min=0.1, max=60, help="Seconds to listen.", metavar="SECONDS")
    ] = 1.5,
) -> None:
    """List the LSL streams in reach."""
    from rtinv.inputs.lsl import streams as lsl

    lsl.configure()
    resolver = lsl.Search(forget_after=5.0)
    time.sleep(wait)  # a blocking resolve would hold up Ctrl-C
    rows = [
        (
            s.name(),
            s.type(),
            s.channel_count(),
            f"{s.nominal_srate():g}",
            s.source_id(),
            s.hostname(),
        )
        for s in resolver.results()
    ]
    if rows:
        console().print(table(sorted(rows), ("name", "type", "channels", "Hz", "id", "host")))
    else:
        tell("No LSL streams found. Start the headset's LSL app, or `rtinv replay FILE`.")
