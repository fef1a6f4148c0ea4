"""The kinds of callback that several folders share."""

from collections.abc import Callable

Warn = Callable[[str], None]  # takes a line for the user
Post = Callable[[Callable[[], object]], object]  # from any thread, has a call made on another


def ignore(*_: object) -> None:
    """Stands in where nobody wants to be called."""
