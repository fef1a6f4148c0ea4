"""The pieces of a self-contained HTML page. Any string that is not `Html` is escaped."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from rtinv.base.text import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { max-width: 70rem; margin: 2.5rem auto; padding: 0 1.5rem; color: #1f2933; background: #fff;
  font: 15px/1.5 Inter, "Segoe UI", Roboto, "Liberation Sans", sans-serif; }
h1 { margin: 0; font-size: 2rem; overflow-wrap: anywhere; }
h2 { margin: 2.4rem 0 0.6rem; padding-bottom: 0.3rem; border-bottom: 2px solid #1f2933; }
p, li, td { overflow-wrap: anywhere; }
td:first-child { min-width: 5rem; }
img { max-width: 100%; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th { color: #52606d; font-weight: 500; }
th, td { padding: 0.3rem 1rem 0.3rem 0; border-bottom: 1px solid #e4e7eb; text-align: left; }
dl { display: flex; flex-wrap: wrap; gap: 1rem 3rem; padding: 1rem 1.4rem; border-radius: 0.6rem;
  background: #f1f4f8; }
dt, footer { color: #52606d; font-size: 0.85rem; }
dd { margin: 0; font-size: 1.25rem; font-weight: 600; }
summary { margin: 0.8rem 0; color: #0b5f99; cursor: pointer; }
footer { margin-top: 3rem; }
.bar { display: block; width: 18rem; max-width: 30vw; }
.bar span { display: block; height: 0.7rem; border-radius: 2px; background: #2a7fb8; }
@media print { h2 { break-after: avoid; } tr, img { break-inside: avoid; } }
"""
_UNITS = {"A·m": (1e9, "nA·m"), "V": (1e6, "µV"), "1": (1, "standardised")}
_UNITS |= {"(A·m)²": (1e18, "(nA·m)²"), "(V)²": (1e12, "µV²")}


class Html(str):
    """Markup that is safe as it is."""


def readable_unit(unit: str) -> tuple[float, str]:
    """The factor to the unit that people read such values in, and its name."""
    return _UNITS.get(unit, (1, unit))


def join(parts: Iterable[object]) -> Html:
    return Html("".join(p if isinstance(p, Html) else escape(printable(p)) for p in parts))


def tag(name: str, *children: object) -> Html:
    return Html(f"<{name}>{join(children)}</{name}>\n")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("table", tag("tr", *(tag("th", name) for name in header)), *body)


def figures(values: dict[str, object]) -> Html:
    return tag("dl", *(tag("div", tag("dt", k), tag("dd", v)) for k, v in values.items()))


def bar(share: float) -> Html:
    return Html(f'<span class="bar"><span style="width:{share:.1%}"></span></span>')


def picture(png: bytes, description: str) -> Html:
    data = base64.b64encode(png).decode()
    return Html(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">')


def wide_figure(height: float) -> Any:
    """One of matplotlib's, as wide as the page and so many inches high."""
    from matplotlib.figure import Figure

    return Figure(figsize=(13.7, height), dpi=100, layout="constrained")


def png_of(figure: Any) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", metadata={"Software": "rtinv"})
    return buffer.getvalue()


def page(title: str, *body: Html) -> bytes:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}<style>{_STYLE}</style></head>\n{tag('body', *body)}</html>\n"
    ).encode(errors="replace")
