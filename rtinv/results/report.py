"""A recording's report: cortex views, strongest regions, quality, alarms and settings."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from rtinv.base.storage import atomic_write
from rtinv.errors import InputError, listed
from rtinv.inverse.operator import Operator
from rtinv.results.page import Html, bar, figures, join, page, picture, readable_unit, table, tag
from rtinv.results.report_feedback import KINDS as FEEDBACK_KINDS
from rtinv.results.report_feedback import ProtocolSection, is_of_a_protocol
from rtinv.results.report_peaks import peaks_section
from rtinv.results.report_quality import QualitySection
from rtinv.results.result_file import ResultFile
from rtinv.results.totals import PowerTotal
from rtinv.transport.wire import Header, is_quality

MAX_ROWS = 500  # of a list that grows with the recording
_STRONGEST = 12
_IN_TABLES = re.compile(r", alarm (raised|cleared): | has recovered\.$|^Quality: ")


@dataclass
class _Spell:
    """A time for which an electrode was left out, or an alarm stood."""

    subject: str
    why: str
    start: float
    end: float | None = None

    def row(self) -> tuple[str, ...]:
        end = "the end" if self.end is None else f"{self.end:.1f} s"
        return self.subject, f"{self.start:.1f} s", end, self.why


class _Spells:
    """Counts them all, and keeps the first `MAX_ROWS`."""

    def __init__(self) -> None:
        self.count = 0
        self.open: dict[str, _Spell] = {}
        self._kept: list[_Spell] = []

    def begin(self, key: str, spell: _Spell) -> None:
        self.end(key, spell.start)
        self.open[key] = spell
        self.count += 1
        if self.count <= MAX_ROWS:
            self._kept.append(spell)

    def end(self, key: str, time: float) -> None:
        if spell := self.open.pop(key, None):
            spell.end = time

    def html(self, subject: str) -> Html:
        rows = table((subject, "From", "Until", "Why"), (spell.row() for spell in self._kept))
        if self.count > MAX_ROWS:
            return join([rows, tag("p", f"These are the first {MAX_ROWS} of {self.count}.")])
        return rows if self.count else Html()


class ReportFile(ResultFile):
    kinds = ("modes", "eeg", "alarm", "consistency", "quality", *FEEDBACK_KINDS)

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.paths = [path]
        self._file = stack.enter_context(atomic_write(path))
        self._title = path.stem
        self._settings: Mapping[str, Any] = {}
        self._total = PowerTotal()
        self._squares: Any = 0.0
        self._counts: Counter[str] = Counter()
        self._notes: dict[str, None] = {}
        self._faults: dict[str, str] = {}
        self._left_out, self._alarms = _Spells(), _Spells()
        self._ever_bad: set[str] = set()
        self._quality = QualitySection()
        self._protocols: dict[str, ProtocolSection] = {}
        self._average: list[np.ndarray] = []

    def begin(
        self, title: str, settings: Mapping[str, Any], tell: Callable[[str], None]
    ) -> Callable[[str], None]:
        """Returns what takes the engine's notes, which it also hands to `tell`."""
        self._title, self._settings = title, settings

        def note(line: str) -> None:
            tell(line)
            name, _, fault = line.removesuffix(", and is left out until it recovers.").rpartition(
                " is "
            )
            if line.endswith("left out until it recovers."):
                self._faults[name] = fault
            elif len(self._notes) < MAX_ROWS and not _IN_TABLES.search(line):
                self._notes[line] = None

        return note

    def announce(self, operator: Operator, info: Header) -> None:
        super().announce(operator, info)
        for name in self._left_out.open.keys() - set(info["bads"]):
            self._left_out.end(name, info["time"])
        for name in info["bads"]:
            if name not in self._left_out.open:
                why = self._faults.get(name, "marked bad by the settings or the calibration")
                self._left_out.begin(name, _Spell(name, why, info["time"]))
        self._ever_bad.update(info["bads"])

    def send(self, kind: str, header: Header, data: np.ndarray | None = None) -> None:
        if kind == "modes" and data is not None:
            self._total.add(self.operator, data)
            self._counts.update(samples=len(data), lost=header["gap"])
            if header["alarms"]:
                self._counts["alarmed"] += len(data)
        elif kind == "eeg" and data is not None:
            self._squares = self._squares + np.square(data, dtype=float).sum(axis=0)
            if self.info.get("epochs", {}).get("average"):
                self._average.append(data.astype(float))
        elif is_quality(kind, header):
            self._quality.add(header)
        elif is_of_a_protocol(kind, header, self._protocols):
            self._protocols.setdefault(header["source"], ProtocolSection()).add(kind, header, data)
        elif kind == "consistency":
            self._counts.update(tested=1, flagged=int(header["flagged"]))
        elif kind == "alarm" and header["state"] == "raised":
            spell = _Spell(header["cause"], header["message"], header["time"])
            self._alarms.begin(header["source"], spell)
        elif kind == "alarm":
            self._alarms.end(header["source"], header["time"])

    def finish(self) -> None:
        if not self._total.count:
            raise InputError("No sample was imaged, so there is nothing to report. Check the file.")
        sources, regions = map(np.sqrt, self._total.means())
        factor, unit = readable_unit(self.operator.unit)
        sections = {
            "Cortex": self._cortex(factor * sources, unit),
            "Strongest regions": self._regions(factor * regions, unit),
            "Signal quality": self._quality.html(self.info),
            "Channel health": self._health(),
            "Alarms": self._alarm_list(),
            "Notes": tag(
                "ul", *(tag("li", n) for n in self._notes | {self.info["resolution"]: None})
            ),
            "Settings": table(("Key", "Value"), self._all_settings()),
        }
        for name, protocol in reversed(self._protocols.items()):
            sections = {f"Feedback: {name}": protocol.html(self.operator)} | sections
        if self._average:
            peaks = peaks_section(self.operator, self.info, np.concatenate(self._average))
            sections = {"Peaks": peaks} | sections
        body = [join([tag("h2", name), content]) for name, content in sections.items()]
        footer = f"Made by rtinv {version('rtinv')}. Research software, not a medical device."
        heading = tag("h1", self._title)
        self._file.write(page(self._title, heading, self._summary(), *body, tag("footer", footer)))

    def _summary(self) -> Html:
        info, counts = self.info, self._counts
        return figures(
            {
                "Duration": f"{counts['samples'] / info['sfreq']:.1f} s",
                "Electrodes": f"{len(info['channels'])} at {info['sfreq']:g} Hz",
                "Method": info["method"],
                "Sources": f"{info['n_sources']:,}",
                "Quality": self._quality.headline(),
                "Samples lost": f"{counts['lost']:,}",
                "Electrodes left out": len(self._ever_bad),
                "Alarms": self._alarms.count or (0 if counts["tested"] else "not tested"),
            }
        )

    def _cortex(self, rms: np.ndarray, unit: str) -> Html:
        from rtinv.results.cortex import CortexMap, cortex_png

        operator = self.operator
        maps = [
            CortexMap(f"RMS over {self._total.count / self.info['sfreq']:.1f} s", rms, unit),
            CortexMap("The strongest tenth", rms, unit, threshold=float(np.quantile(rms, 0.9))),
        ]
        some = operator.sources if len(rms) != operator.head.n_sources else None
        x, y, z = 1000 * operator.positions[rms.argmax()]
        peak = (
            f"The peak is at ({x:+.0f}, {y:+.0f}, {z:+.0f}) mm in the {operator.head.frame} frame."
        )
        png = cortex_png(operator.head, maps, sources=some)
        return join([picture(png, "Each hemisphere from both sides"), tag("p", peak)])

    def _regions(self, rms: np.ndarray, unit: str) -> Html:
        if not len(rms):
            return tag("p", "This head model has no regions.")
        names, top = self.operator.regions.names, rms.max() or 1
        rows = [(names[k], f"{rms[k]:.3g}", bar(rms[k] / top)) for k in np.argsort(-rms)]
        return table(("Region", f"RMS, {unit}", ""), rows[:_STRONGEST])

    def _health(self) -> Html:
        names = self.info["channels"]
        rms = 1e6 * np.sqrt(self._squares / self._counts["samples"])
        rows = [
            (
                name,
                f"{size:.3g}",
                bar(size / (rms.max() or 1)),
                "left out" if name in self._ever_bad else "",
            )
            for name, size in zip(names, rms, strict=True)
        ]
        used = (
            f"{len(names) - len(self._ever_bad)} of {len(names)} electrodes were used throughout."
        )
        if noisy := [name for name, state in self._quality.poor().items() if state == "noisy"]:
            used += f" Much of what {listed(noisy)} measured was noise."
        every = table(("Electrode", "RMS as imaged, µV", "", ""), rows)
        details = tag("details", tag("summary", "Every electrode"), every)
        return join([tag("p", used), self._left_out.html("Electrode"), details])

    def _alarm_list(self) -> Html:
        counts = self._counts
        if counts["tested"]:
            verdict = f"The τ² test flagged {counts['flagged']:,} of {counts['tested']:,} windows. "
        elif "consistency" in self.info["plugins"]:
            verdict = "The consistency plugin tested nothing; the notes say why. "
        else:
            verdict = "The consistency plugin did not run, so the data was not tested. "
        if self._alarms.count:
            verdict += (
                f"An alarm stood for {counts['alarmed'] / counts['samples']:.0%} of the time."
            )
        elif counts["tested"]:
            verdict += "No alarm was raised."
        return join([tag("p", verdict), self._alarms.html("Cause")])

    def _all_settings(self) -> Iterator[tuple[str, str]]:
        understood = ("model", "parameters", "input_unit", "ignored", "skull_conductivity")
        yield from _flat({key: self.info[key] for key in understood})
        yield from _flat({k: v for k, v in self._settings.items() if k not in ("output", "engine")})


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield (
                f"{prefix}{key}",
                f"{value:.6g}" if isinstance(value, float) else f"{value!s:.300}",
            )
