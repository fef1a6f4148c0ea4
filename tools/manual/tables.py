"""Markdown tables whose cells may hold any text."""

from collections.abc import Iterable, Sequence

from tools.reproduce.offline import markdown


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return markdown(header, [[_cell(text) for text in row] for row in rows])


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")
