"""`rtinv design`"""

import csv
import io
import json
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from rtinv.base.text import printable
from rtinv.cli import options
from rtinv.cli.terminal import console, table, tell
from rtinv.errors import InputError, listed

if TYPE_CHECKING:
    import numpy as np

    from rtinv.config.schema import Config
    from rtinv.head.model import HeadModel
    from rtinv.inverse.statistics.design import Assessment, Levels

_MAX_SNR = 1e4  # beyond this, rounding decides between electrodes
_VALUE_LIKE = re.compile(
    r"true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[-/. ]?\d+", re.I
)

# A row's field, its key in JSON and CSV, and in the terminal its heading, scale and decimals.
_COLUMNS = (
    ("error", "error", "error\n%", 100, 2),
    ("net_error", "net_error", "net error\n%", 100, 0),
    ("shift", "shift_m", "shift\nmm", 1e3, 0),
    ("spread", "spread_m", "spread\nmm", 1e3, 0),
    ("detectable", "detectable_Am", "smallest\nnA·m", 1e9, 0),
    ("probability", "probability", "found\n%", 100, 0),
)


def design(
    channels: Annotated[
        str | None,
        Option(
            metavar="A,B,...",
            help="The electrodes.",
            show_default="a 64 cap",
            rich_help_panel=options.INPUT,
        ),
    ] = None,
    device: options.Device = None,
    montage: Annotated[
        str | None,
        Option(
            help="Electrode positions: a file, or an MNE montage's name.",
            metavar="FILE|NAME",
            rich_help_panel=options.INPUT,
        ),
    ] = None,
    head: options.Head = None,
    sources: options.Sources = None,
    target: Annotated[
        list[str] | None,
        Option(metavar="REGION", help="The region for --best, such as precentral-lh. Repeatable."),
    ] = None,
    best: Annotated[int | None, Option(metavar="K", help="Pick the best K electrodes.")] = None,
    background: Annotated[
        float,
        Option(
            help="Ongoing activity in nA·m: the root sum of squares over all sources.",
            metavar="NAM",
        ),
    ] = 200.0,
    noise: Annotated[float, Option(help="Each electrode's noise in µV RMS.", metavar="UV")] = 1.0,
    moment: Annotated[
        float, Option(help="The unexpected source to detect, in nA·m.", metavar="NAM")
    ] = 200.0,
    trials: Annotated[
        int,
        Option(help="Averaging this many lowers the background and the noise.", metavar="COUNT"),
    ] = 1,
    alpha: Annotated[float, Option(help="The test's false-alarm rate.", metavar="RATE")] = 0.01,
    out: Annotated[
        list[Path] | None,
        Option(
            "-o",
            "--out",
            help="A .png of the cortex or a .csv of the table. Repeatable.",
            metavar="FILE",
            rich_help_panel=options.OUTPUT,
        ),
    ] = None,
    config: options.ConfigFile = None,
    sets: options.Sets = None,
    as_json: Annotated[
        bool, Option("--json", help="Print JSON.", rich_help_panel=options.OUTPUT)
    ] = False,
) -> None:
    """Show what a montage can resolve and detect, and pick the best electrodes for a region."""
    settings = options.configure(config, locals())
    from rtinv.base import storage
    from rtinv.inverse.statistics.design import POWER, assess, best_electrodes, target_sources

    levels = _levels(background, noise, moment, trials, alpha)
    if target and best is None:
        raise InputError("--target says what to pick electrodes for. Add --best K, their number.")
    for path in out or ():
        if path.suffix.lower() not in (".png", ".csv"):
            raise InputError(f'Cannot tell what to write to "{path}". End it in .png or .csv.')
        for source in (settings.input.montage, settings.head.electrodes, settings.head.positions):
            storage.check_writable(path, Path(source).expanduser() if source else None)
        storage.check_writable(path, settings.head.regions)
    model, notes = _head(settings)
    _check_ratio(model, levels)
    members, selection = target_sources(model, target or ()), None
    if best is not None:
        picked = best_electrodes(model, levels, members, best)
        selection = {"target": target or [], "candidates": model.channels, **picked._asdict()}
        model = model.pick(picked.channels)
    result = assess(model, levels)
    found = {
        "channels": model.channels,
        "sources": model.n_sources,
        "orientation": model.orientation,
        "background_Am": background / 1e9,
        "scalp_V": result.scalp * math.sqrt(trials),
        "noise_V": noise / 1e6,
        "moment_Am": levels.moment,
        "trials": trials,
        "alpha": alpha,
        "power": POWER,
        "selection": selection,
        "regions": _records(result),
        "notes": notes,
    }
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        _show(found, result)
    for path in out or ():
        if path.suffix.lower() == ".csv":
            content = _csv(found["regions"])
        else:
            content = _picture(model, result, found, members if target else None)
        with storage.atomic_write(path) as file:
            file.write(content)
        tell(f"Wrote {path}")


def _levels(background: float, noise: float, moment: float, trials: int, alpha: float) -> "Levels":
    from rtinv.inverse.statistics.design import Levels

    for flag, value, low, high, unit in (
        ("--background", background, 1e-3, 1e6, " nA·m"),
        ("--noise", noise, 1e-3, 1e4, " µV"),
        ("--moment", moment, 1e-3, 1e6, " nA·m"),
        ("--trials", trials, 1, 1e6, ""),
        ("--alpha", alpha, 1e-12, 0.5, ""),
    ):
        if not low <= value <= high:
            raise InputError(f"{flag} must be from {low:g} to {high:g}{unit}, not {value}.")
    root = math.sqrt(trials)
    return Levels(background / 1e9 / root, noise / 1e6 / root, moment / 1e9, alpha)


def _check_ratio(head: "HeadModel", levels: "Levels") -> None:
    ratio = math.sqrt(levels.variance(head) * head.leadfield.var(axis=0).sum()) / levels.noise
    if not 1 / _MAX_SNR <= ratio <= _MAX_SNR:
        raise InputError(
            f"The background is {ratio:.2g} times the noise at the electrodes, which no EEG is. "
            "Correct --background (nA·m) or --noise (µV); a lead field must be in V per A·m."
        )


def _head(config: "Config") -> tuple["HeadModel", list[str]]:
    """The model that a stream with these electrodes would get."""
    from rtinv.inputs.stream import Channel, Description
    from rtinv.pipeline.model.plan import plan_session

    if (config.input.montage or "").strip().lower() == "recording":
        raise InputError("design reads no recording. Give --montage a file or a cap's name.")
    labels = config.input.channels or _all_electrodes(config)
    description = Description("montage", 1000.0, tuple(Channel(label) for label in labels))
    plan = plan_session(description, config)
    notes = list(plan.layout.notes)
    if plan.layout.ignored:
        notes.append(f"Not counted as electrodes: {listed(plan.layout.ignored)}.")
    if plan.file_options:
        notes.append("The file's noise covariance and prior give way to --noise and --background.")
    return plan.head, notes


def _all_electrodes(config: "Config") -> list[str]:
    from rtinv.head.electrodes.files import open_montage
    from rtinv.head.files import read_head
    from rtinv.inputs.simulated.moving import CAP_64

    if config.input.montage is not None:
        return open_montage(config.input.montage).labels
    if config.head.file is None:
        return CAP_64
    beside = {key: getattr(config.head, key) for key in ("positions", "electrodes", "regions")}
    return [str(label) for label in read_head(config.head.file, beside).fields["channels"]]


def _records(result: "Assessment") -> list[dict[str, Any]]:
    """The rows in SI units. None stands for the infinite values of sources that are not seen."""
    return [
        {"region": row.region, "sources": row.sources, "eta_Am": row.eta}
        | {
            key: value if math.isfinite(value := getattr(row, field)) else None
            for field, key, *_ in _COLUMNS
        }
        for row in result.rows
    ]


def _assumptions(found: dict[str, Any]) -> str:
    trials = "single samples" if found["trials"] == 1 else f"means of {found['trials']:,} trials"
    return (
        f"{found['sources']:,} {found['orientation']} sources; background "
        f"{found['background_Am'] * 1e9:g} nA·m ({found['scalp_V'] * 1e6:.3g} µV RMS at the "
        f"scalp); noise {found['noise_V'] * 1e6:g} µV RMS; {trials}; false alarms "
        f"{found['alpha'] * 100:g}%"
    )


def _show(found: dict[str, Any], result: "Assessment") -> None:
    cells = (
        [row.region, *(f"{getattr(row, c[0]) * c[3]:,.{c[4]}f}" for c in _COLUMNS)]
        for row in result.rows
    )
    regions = table(cells, ["region", *(column[2] for column in _COLUMNS)])
    for column in regions.columns[1:]:
        column.justify, column.no_wrap = "right", True
    about = [
        ("error", "expected RMS error of one source among all, against its own RMS"),
        ("net error", "the same for the sum of the region's sources; 100 is no knowledge"),
        ("shift", "from a point source to the centre of its image"),
        ("spread", "RMS distance of that image from the source"),
        ("smallest", f"the extra source that is found in {found['power']:.0%} of τ² tests"),
        ("found", f"how often one of {found['moment_Am'] * 1e9:g} nA·m is found"),
        ("", ""),
        ("assumed", _assumptions(found)),
        *(("note", note) for note in found["notes"]),
    ]
    if selection := found["selection"]:
        resolved = (
            f"{selection['patterns']:.3g} independent patterns of "
            f"{', '.join(selection['target']) or 'the whole cortex'}; all "
            f"{len(selection['candidates'])} electrodes resolve {selection['patterns_of_all']:.3g}"
        )
        about += [(f"best {len(found['channels'])}", " ".join(found["channels"]))]
        about += [("resolve", resolved)]
    else:
        about += [("electrodes", f"{len(found['channels'])}: {' '.join(found['channels'])}")]
    console().print(regions, "", table(about))


def _csv(records: Any) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    for record in records:
        name = printable(record["region"])
        # A spreadsheet would run a formula, and turn "1-2" into a date or "007" into 7.
        plain = name[:1].isalpha() and not _VALUE_LIKE.fullmatch(name)
        writer.writerow(record | {"region": name if plain else f"'{name}"})
    return text.getvalue().encode("utf-8-sig")


def _picture(
    head: "HeadModel", result: "Assessment", found: dict[str, Any], target: "np.ndarray | None"
) -> bytes:
    import numpy as np

    from rtinv.results.cortex import CortexMap, cortex_png

    maps, power = [], f"{found['power']:.0%}"
    for title, values, unit in (
        ("Expected error, as a share of the source's own RMS", result.error * 100, "%"),
        ("Resolution: the spread of a point source's image", result.spread * 1e3, "mm"),
        (f"Smallest source found in {power} of tests", result.detectable * 1e9, "nA·m"),
    ):
        low, high = np.percentile(values[np.isfinite(values)], [2, 95])
        maps.append(CortexMap(title, values, unit, (low, high), reverse=True))
    names = f" ({' '.join(head.channels)})" if len(head.channels) <= 20 else ""
    caption = f"Brighter is better. {len(head.channels)} electrodes{names}; {_assumptions(found)}."
    if target is not None:
        caption += f" Outlined: {', '.join(found['selection']['target'])}."
    return cortex_png(head, maps, outline=target, caption=caption)
