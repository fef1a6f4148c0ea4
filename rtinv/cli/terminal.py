"""Output to the terminal. Users' text is never read as markup or control codes."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.table import Table
from rich.text import Text

from rtinv.base.text import printable


def console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def tell(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


class _Teller(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


def tell_of_compiling() -> None:
    log = logging.getLogger("rtinv.compiling")
    log.setLevel(logging.INFO)
    log.handlers, log.propagate = [_Teller()], False


def table(rows: Iterable[Iterable[object]], header: Iterable[str] = ()) -> Table:
    names = list(header)
    result = Table(*names, box=None, show_header=bool(names), pad_edge=False)
    for row in rows:
        result.add_row(*(Text(printable(cell), overflow="fold") for cell in row))
    return result


@contextmanager
def progress(label: str, total: int | None) -> Iterator[Callable[[int], object]]:
    """A progress bar on standard error. Yields the function that advances it."""
    from rich.progress import Progress

    with Progress(console=console(stderr=True)) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)
