"""`rtinv demo`"""

from rtinv.cli import options
from rtinv.cli.live import until_signalled
from rtinv.cli.terminal import tell


def demo(
    duration: options.Duration = None,
    method: options.Method = None,
    sources: options.Sources = None,
    publish: options.Publish = None,
) -> None:
    """Track two simulated sources through real LSL and ZeroMQ. It needs no hardware."""
    tell("Starting the demo; Ctrl-C ends it. The very first start compiles for a few seconds.")
    config = options.configure(None, locals())

    from rtinv.cli.showcase import showcase

    until_signalled(showcase(config, duration))
