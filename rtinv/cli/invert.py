"""`rtinv invert`"""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from rtinv.base.callbacks import Warn
from rtinv.cli import options
from rtinv.cli.terminal import progress, tell
from rtinv.errors import InputError, listed

if TYPE_CHECKING:
    from rtinv.config.schema import Config


def invert(
    file: Annotated[Path, Argument(metavar="FILE", help="A recording.")],
    out: Annotated[
        Path | None,
        Option(
            "--out",
            "-o",
            help="OUT.npz, OUT.stc (all sources) or OUT.html (a report).",
            metavar="FILE",
            rich_help_panel=options.OUTPUT,
        ),
    ] = None,
    events: Annotated[
        Path | None,
        Option(
            metavar="OUT.jsonl",
            help="Write plugins' messages as JSON lines.",
            rich_help_panel=options.OUTPUT,
        ),
    ] = None,
    plugins: options.Plugins = None,
    method: options.Method = None,
    band: options.Band = None,
    clean: options.Clean = None,
    keep: options.Keep = None,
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
    alarms: Annotated[
        bool,
        Option(
            help="Run the consistency plugin for a report, if no plugin is set up.",
            rich_help_panel=options.OUTPUT,
        ),
    ] = True,
) -> None:
    """Run the live pipeline on a recording, as fast as it can go."""
    settings = options.configure(config, locals())

    from rtinv.base.storage import atomic_write, check_writable
    from rtinv.inputs.files.formats import open_recording
    from rtinv.pipeline import offline
    from rtinv.results.events import EventsFile
    from rtinv.results.formats import open_result
    from rtinv.results.report import ReportFile

    if out is None and events is None:
        raise InputError("Name a file to write, with -o OUT.npz or --events OUT.jsonl.")
    if out == events:
        raise InputError("-o and --events name the same file. Give each its own.")
    for path in filter(None, (out, events)):
        check_writable(path, source=file)
    with ExitStack() as stack:
        result = open_result(out, stack) if out else None
        sink = EventsFile(stack.enter_context(atomic_write(events)), result) if events else result
        assert sink is not None
        recording = open_recording(file, settings.input.sfreq, settings.input.stream)
        warn: Warn = tell
        if isinstance(result, ReportFile):
            if alarms and not recording.description.epochs:
                settings = _with_alarms(settings, recording.n_samples / recording.description.sfreq)
            warn = result.begin(file.name, settings.model_dump(mode="json"), tell)
        with progress("Inverting", recording.n_samples) as advance:
            offline.invert(recording, settings, sink, warn, advance)
        if result:
            result.finish()
    tell(f"Wrote {listed(filter(None, [*(result.paths if result else ()), events]))}.")


def _with_alarms(settings: "Config", seconds: float) -> "Config":
    """`consistency` learns from the first third, or 30 s at most.

    It is not added to other plugins, since its alarms would change what they do.
    """
    if settings.plugins:
        return settings
    default = {"consistency": {"baseline": min(30, max(3, int(seconds / 3)))}}
    return settings.model_copy(update={"plugins": default})
