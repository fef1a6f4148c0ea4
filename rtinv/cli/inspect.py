"""`rtinv inspect`"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from rtinv.cli import options
from rtinv.cli.terminal import console, table

if TYPE_CHECKING:
    from rtinv.config.schema import Config
    from rtinv.inputs.stream import Recording

_LISTEN = 2.5  # s of a live stream


def inspect(
    file: Annotated[Path | None, Argument(metavar="FILE", help="A recording.")] = None,
    stream: options.Stream = None,
    board: options.Board = None,
    board_options: options.BoardOptions = None,
    unit: options.Unit = None,
    channels: options.Channels = None,
    device: options.Device = None,
    montage: options.Montage = None,
    sfreq: options.Sfreq = None,
    head: options.Head = None,
    config: options.ConfigFile = None,
    sets: options.Sets = None,
    wait: options.Wait = None,
    as_json: Annotated[
        bool, Option("--json", help="Print JSON.", rich_help_panel=options.OUTPUT)
    ] = False,
) -> None:
    """Show what rtinv understands of a file or a stream, and why."""
    settings = options.configure(config, locals())
    found = _findings(options.recording(file, settings, _LISTEN), settings, live=file is None)
    if as_json:
        print(json.dumps(found, indent=2))
        return
    rows = [("name", found["name"]), ("rate", f"{found['sfreq']:g} Hz")]
    if found["n_samples"] is not None:
        seconds = found["n_samples"] / found["sfreq"]
        rows.append(("length", f"{found['n_samples']:,} samples, {seconds:.1f} s"))
    rows += [
        ("unit", f"{found['unit']}. {found['unit_reason']}"),
        ("EEG", f"{len(found['eeg'])} electrodes: {' '.join(found['eeg'])}"),
        *(("ignored", f"{label}: {why}") for label, why in found["reasons"].items()),
        ("markers", str(found["n_markers"])),
        ("resolution", found["resolution"]),
        *(("note", note) for note in found["notes"]),
    ]
    console().print(table(rows))


def _findings(recording: "Recording", config: "Config", live: bool) -> dict[str, Any]:
    from rtinv.inputs.triggers import Triggers
    from rtinv.pipeline.model.info import resolution
    from rtinv.pipeline.model.plan import plan_session
    from rtinv.pipeline.offline import probe

    plan = plan_session(recording.description, config)
    scaling = plan.scaling(probe(recording))
    triggers = Triggers(plan.layout.triggers, plan.layout.impulses)
    chunks = recording.chunks() if plan.layout.triggers else ()
    pulses = sum(len(triggers.markers(chunk)) for chunk in chunks)
    return {
        "name": recording.description.name,
        "sfreq": float(recording.description.sfreq),
        "n_samples": None if live else int(recording.n_samples),
        "unit": scaling.unit,
        "unit_reason": scaling.reason,
        "eeg": plan.layout.names,
        "ignored": list(plan.layout.ignored),
        "reasons": plan.layout.ignored,
        "n_markers": len(recording.markers) + pulses,
        "resolution": resolution(len(plan.layout.names)),
        "notes": recording.notes + plan.layout.notes,
    }
