"""The report's section on the signal's quality: verdicts over time, and noise on the head."""

import re
from collections import Counter
from html import escape
from itertools import groupby

import numpy as np

from rtinv.base.text import printable
from rtinv.errors import listed
from rtinv.head.electrodes.flat import flattened
from rtinv.results.page import Html, join, table, tag
from rtinv.transport.wire import Header

_COLOURS = {"good": "#2a7fb8", "doubtful": "#e8b630", "unusable": "#d9480f"}
_NOISE_COLOURS = ((10e-6, "#cfe6f5"), (20e-6, "#ffe9a8"), (np.inf, "#ffa46b"))  # up to so many V
_CAUSES = {
    "noise": "the electrodes' lasting noise",
    "eyes": "blinks and glances",
    "muscle": "muscle",
    "pops": "pops and other slow transients of an electrode",
    "mains": "mains hum",
}
_WHAT_WAS_FOUND = re.compile(" (Repaired|Kept as asked): .*")
_DEAD = ("flat", "railed", "not finite", "left out")
_OFTEN = 0.25  # of the seconds
_MESSAGES = 6
_MAX_MESSAGES = 1000
_NAMED = 80  # electrodes, beyond which only the poor ones' labels fit


class QualitySection:
    def __init__(self) -> None:
        self._verdicts: list[str] = []
        self._noise: list[np.ndarray] = []
        self._states: Counter[tuple[str, str]] = Counter()
        self._messages: Counter[tuple[str, str]] = Counter()
        self._removed: Counter[str] = Counter()
        self._shares: Counter[str] = Counter()

    def add(self, quality: Header) -> None:
        self._verdicts.append(quality["verdict"])
        self._noise.append(np.array(quality["noise"], np.float32))
        self._states.update(zip(quality["channels"], quality["state"], strict=True))
        self._removed.update({cause: size**2 for cause, size in quality["removed"].items()})
        self._shares.update(quality["removed_share"])
        said = quality["verdict"], _WHAT_WAS_FOUND.sub("", quality["message"])
        if said in self._messages or len(self._messages) < _MAX_MESSAGES:
            self._messages[said] += 1

    def headline(self) -> str:
        if not self._verdicts:
            return "not judged"
        verdict, count = Counter(self._verdicts).most_common(1)[0]
        return f"{verdict}, {count / len(self._verdicts):.0%}"

    def poor(self) -> dict[str, str]:
        """The electrodes that were often in another state than good, and that state."""
        least = _OFTEN * len(self._verdicts)
        often = [key for key, count in reversed(self._states.most_common()) if count > least]
        return {name: state for name, state in often if state not in ("good", "reference")}

    def html(self, info: Header) -> Html:
        if not self._verdicts:
            why = "The recording is under a second long" if info["clean"] else "Cleaning was off"
            return tag("p", f"{why}, so the signal was not judged.")
        count, poor = len(self._verdicts), self.poor()
        said = [(v, f"{n / count:.0%}", text) for (v, text), n in self._messages.most_common()]
        caption = "Each electrode's own noise in µV, as the median over the seconds."
        if poor:
            caption += f" Outlined: {listed((f'{n} ({state})' for n, state in poor.items()), 12)}."
        head = _head(info, np.median(self._noise, axis=0), poor)
        return join(
            [
                self._strip(),
                table(("Verdict", "Seconds", "Why"), said[:_MESSAGES]),
                head,
                tag("p", caption),
                self._removal(info["keep"]),
            ]
        )

    def _removal(self, keep: list[str]) -> Html:
        count, rows = len(self._verdicts), []
        for kind, text in _CAUSES.items():
            share = "kept as asked" if kind in keep else f"{self._shares[kind] / count:.0%}"
            rows.append((text, share, f"{1e6 * np.sqrt(self._removed[kind] / count):.1f}", kind))
        header = "Removed", "Share of the power", "RMS over all electrodes, µV", "Name for --keep"
        whole = sum(self._shares.values()) / count
        caption = f"On average, cleaning removed {whole:.0%} of a second's power."
        return join([table(header, rows), tag("p", caption)])

    def _strip(self) -> Html:
        start, spans = 0, []
        for verdict, seconds in groupby(self._verdicts):
            width = len(list(seconds))
            spans.append(
                f'<rect x="{start}" width="{width}" height="1" fill="{_COLOURS[verdict]}">'
                f"<title>{verdict}, {start} to {start + width} s</title></rect>"
            )
            start += width
        return Html(
            f'<svg role="img" aria-label="The verdict of each second" viewBox="0 0 {start} 1" '
            f'preserveAspectRatio="none" width="100%" height="18">{"".join(spans)}</svg>'
        )


def _head(info: Header, noise: np.ndarray, poor: dict[str, str]) -> Html:
    names = info["channels"]
    radius = min(20, 125 / np.sqrt(len(names)))
    parts = [
        '<g fill="none" stroke="#9aa5b1" stroke-width="2">',
        '<circle r="250"/><path d="M-18 -249 0 -270 18 -249"/></g>',
    ]
    places = 225 * flattened(info["electrodes"], len(names))
    for name, size, (x, y) in zip(names, noise, places, strict=True):
        colour = next(colour for most, colour in _NOISE_COLOURS if not size >= most)
        outline = ' stroke="#1f2933" stroke-width="2"' if name in poor else ""
        value = "×" if poor.get(name) in _DEAD else f"{size * 1e6:.0f}"
        label = escape(printable(name))
        parts.append(f'<g transform="translate({x:.0f} {y:.0f})"><title>{label}</title>')
        parts.append(f'<circle r="{radius:.0f}" fill="{colour}"{outline}/>')
        parts.append(f'<text y="{radius / 3:.0f}" font-size="{0.9 * radius:.0f}">{value}</text>')
        if len(names) <= _NAMED or name in poor:
            parts.append(f'<text y="{radius + 9:.0f}" font-size="9" fill="#52606d">{label}</text>')
        parts.append("</g>")
    return Html(
        '<svg role="img" aria-label="The noise of each electrode" viewBox="-260 -275 520 535" '
        f'text-anchor="middle" style="display:block;width:34rem;max-width:100%;margin:1rem auto">'
        f"{''.join(parts)}</svg>"
    )
