"""The part of a report that shows how each neurofeedback protocol went."""

from collections import defaultdict
from collections.abc import Container

import numpy as np

from rtinv.inverse.operator import Operator
from rtinv.results.page import (
    Html,
    figures,
    join,
    picture,
    png_of,
    readable_unit,
    table,
    tag,
    wide_figure,
)
from rtinv.transport.wire import Header

KINDS = ("feedback", "trigger", "trigger-error", "pattern")

_BIN = 5.0  # s of the learning curve
_MOST_BLOCKS = 100
_SPOILT = ("alarm", "gap")
_BLUE, _GOLD, _GREY = "#2a7fb8", "#e0a800", "#9aa5b1"


def is_of_a_protocol(kind: str, header: Header, known: Container[str]) -> bool:
    """Another plugin may publish under the same kinds."""
    if kind == "feedback":
        return header.keys() >= {"block_number", "reward", "provisional"}
    return kind in KINDS and header["source"] in known


class _Tally:
    """Of one stretch of a session."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)  # in each state, and in "reward"
        self._sum, self._count = 0.0, 0

    def add(self, message: Header, value: float) -> None:
        step = 1 / message["sfreq"]
        self.seconds[message["state"]] += step
        if message["reward"]:
            self.seconds["reward"] += step
        if message["state"] in ("baseline", "training", "rest") and not message["provisional"]:
            self._sum += value
            self._count += 1

    @property
    def mean(self) -> float:
        return self._sum / self._count if self._count else np.nan

    @property
    def training(self) -> float:
        """Seconds in which the participant could have earned a reward, inhibited ones too."""
        return self.seconds["training"] + self.seconds["inhibited"]

    @property
    def rewarded(self) -> float:
        return self.seconds["reward"] / (self.training or np.nan)


class ProtocolSection:
    def __init__(self) -> None:
        self._whole = _Tally()
        self._bins: defaultdict[int, _Tally] = defaultdict(_Tally)
        self._blocks: defaultdict[tuple[int, str], _Tally] = defaultdict(_Tally)
        self._last: Header = {}
        self._triggers = 0
        self._errors: list[float] = []
        self._pattern: tuple[Header, np.ndarray] | None = None

    def add(self, kind: str, header: Header, data: np.ndarray | None) -> None:
        if kind == "trigger":
            self._triggers += 1
        elif kind == "trigger-error":
            self._errors.append(header["error"])
        elif kind == "pattern" and data is not None:
            self._pattern = header, data[0]
        elif kind == "feedback":
            if self._last and self._last["unit"] != header["unit"]:
                self._bins.clear()  # values in two units make no curve
                self._blocks.clear()
            self._last = header
            value = next(header[k] for k in ("amplitude", "own_value", "value") if k in header)
            stretch = self._bins[int(header["time"] // _BIN)]
            for tally in (
                self._whole,
                stretch,
                self._blocks[header["block_number"], header["block"]],
            ):
                tally.add(header, value)

    def html(self, operator: Operator) -> Html:
        last, seconds = self._last, self._whole.seconds
        phase = last["measure"] == "phase"
        factor, unit = readable_unit("V" if phase else last["unit"])
        measure = "amplitude" if phase else last["measure"]
        title = measure if last["unit"] == "1" else f"{measure}, {unit}"
        lost = sum(seconds[state] for state in _SPOILT) / (
            sum(seconds.values()) - seconds["reward"]
        )
        summary: dict[str, object] = {
            "Band": "{:.1f} to {:.1f} Hz".format(*last["band"]),
            "Delay": f"{1e3 * last['delay']:.0f} ms",
            "Training": f"{self._whole.training:.0f} s",
            "In reward": f"{seconds['reward']:.0f} s, {_percent(self._whole.rewarded)}",
            "Lost to artifacts and gaps": _percent(lost),
        }
        if seconds["inhibited"]:
            summary["Inhibited"] = _percent(seconds["inhibited"] / self._whole.training)
        if self._triggers:
            summary["Triggers"] = self._triggers
        if self._errors:
            summary["Their mean phase error"] = f"{np.mean(np.abs(self._errors)):.0f}°"
        rows = [
            (f"{number} {name}", f"{factor * tally.mean:.3g}", _percent(tally.rewarded))
            for (number, name), tally in list(self._blocks.items())[:_MOST_BLOCKS]
            if not np.isnan(tally.mean)
        ]
        parts = [figures(summary), picture(self._curve(factor, title), "The learning curve")]
        parts.append(table(("Block", f"Mean {title}", "In reward"), rows))
        if "own_value" in last:
            parts.append(tag("p", "A sham: the values are the person's own, and the rewards not."))
        if self._pattern:
            parts.append(_pattern(operator, *self._pattern))
        return join(parts)

    def _curve(self, factor: float, title: str) -> bytes:
        figure = wide_figure(3.2)
        axes = figure.add_subplot(1, 4, (1, 3 if self._errors else 4))
        times, tallies = _BIN * (np.array(list(self._bins)) + 0.5), self._bins.values()
        shares = axes.twinx()
        shares.bar(
            times, [100 * tally.rewarded for tally in tallies], 0.9 * _BIN, color=_GOLD, alpha=0.25
        )
        shares.set(ylim=(0, 100), ylabel="% in reward (bars)")
        axes.plot(
            times, [factor * tally.mean for tally in tallies], "o-", color=_BLUE, markersize=3
        )
        baseline = self._blocks.get((0, "baseline"))
        if baseline and not np.isnan(baseline.mean):
            axes.axhline(factor * baseline.mean, color=_GREY, linestyle="--", label="baseline")
            axes.legend(frameon=False, loc="upper left")
        axes.set(xlabel="s", ylabel=title)
        if self._errors:
            circle = figure.add_subplot(1, 4, 4, projection="polar", theta_offset=np.pi / 2)
            circle.hist(np.radians(self._errors), np.linspace(-np.pi, np.pi, 25), color=_BLUE)
            circle.set_thetagrids([0, 90, 180, 270], ["on time", "90° late", "", "90° early"])
            circle.set(yticks=[], theta_direction=-1)
        return png_of(figure)


def _pattern(operator: Operator, header: Header, cortex: np.ndarray) -> Html:
    from rtinv.results.cortex import CortexMap, cortex_png

    title = f"The personal filter's pattern, at {header['frequency']:.1f} Hz"
    some = operator.sources if len(cortex) != operator.head.n_sources else None
    png = cortex_png(operator.head, [CortexMap(title, cortex, threshold=0.6)], sources=some)
    if operator.head.electrodes is None:
        return picture(png, title)
    scalp = _scalp_png(operator.head.electrodes, np.array(header["scalp"]), header["channels"])
    return join([picture(png, title), picture(scalp, "The pattern on the scalp, from above")])


def _scalp_png(electrodes: np.ndarray, values: np.ndarray, names: list[str]) -> bytes:
    x, y, z = (electrodes - [0, -0.015, 0]).T
    across = np.hypot(x, y).clip(1e-9)
    x, y = np.array([x, y]) * np.arctan2(across, z) / across
    figure, top = wide_figure(4.2), np.abs(values).max()
    figure.set_figwidth(5.2)
    axes = figure.add_subplot(aspect="equal", title="On the scalp, from above")
    dots = axes.scatter(x, y, 330, values, cmap="RdBu_r", vmin=-1.5 * top, vmax=1.5 * top)
    for name, *place in zip(names, x, y, strict=True) if len(names) <= 80 else ():
        axes.text(*place, name[:5], size=6, ha="center", va="center", parse_math=False)
    axes.set_axis_off()
    figure.colorbar(dots, shrink=0.7, pad=0.01)
    return png_of(figure)


def _percent(share: float) -> str:
    return "–" if np.isnan(share) else f"{share:.0%}"
