"""`rtinv serve` and `rtinv keygen`"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rtinv.cli import options
from rtinv.cli.live import configure_lsl, first_to_end, until_signalled
from rtinv.cli.terminal import tell


def serve(
    config: options.ConfigArgument = None,
    ray: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the sessions on this Ray cluster.")
    ] = None,
    publish: options.Publish = None,
    ingest: Annotated[
        str | None,
        Option(
            metavar="ENDPOINT",
            help="For senders.",
            show_default="tcp://127.0.0.1:5567",
            rich_help_panel=options.NETWORK,
        ),
    ] = None,
    control: Annotated[
        str | None,
        Option(
            metavar="ENDPOINT",
            help="For `rtinv sessions`.",
            show_default="tcp://127.0.0.1:5568",
            rich_help_panel=options.NETWORK,
        ),
    ] = None,
    http: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="For /health and /metrics.",
            show_default="127.0.0.1:5569",
            rich_help_panel=options.NETWORK,
        ),
    ] = None,
    insecure: options.Insecure = False,
    sets: options.Sets = None,
    duration: Annotated[
        float | None, Option(min=0, help="Stop after this many seconds.", metavar="SECONDS")
    ] = None,
) -> None:
    """Run a session for each matching LSL stream and each sender, on one endpoint."""
    from rtinv.config.loading import checked
    from rtinv.live.realtime import realtime
    from rtinv.server import main
    from rtinv.server.config import load_server_config
    from rtinv.server.log import Log
    from rtinv.system.processes import allow_many_files

    flags = {"output.publish": publish, "server.ingest": ingest}
    flags |= {"server.control": control, "server.http": http}
    settings = load_server_config(config, flags, sets or ())
    if ray is None:  # otherwise the files are the workers'
        for rule in settings.rules:
            options.check_files(checked(rule.config))
    configure_lsl(required=False)
    allow_many_files()
    log = Log(lambda line: sys.stderr.write(f"{line}\n"))
    with realtime():
        until_signalled(first_to_end(main.serve(settings, log, insecure, ray), limit=duration))


def keygen(
    name: Annotated[Path, Argument(metavar="NAME", help="Such as keys/server or keys/phone-17.")],
) -> None:
    """Make a CurveZMQ key pair: NAME.key to hand out, and NAME.key_secret to keep."""
    from rtinv.transport.keys import generate

    tell("Wrote {} (public) and {} (secret).".format(*generate(name)))
