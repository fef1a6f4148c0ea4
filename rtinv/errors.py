"""The one exception that users are meant to read, and help with wording it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something given to rtinv cannot be used. The message names the cause and the fix."""


class MissingLibrary(InputError):
    """What was asked for needs a library that this machine lacks."""


def listed(names: Iterable[object], most: int = 8) -> str:
    """Join names with commas, and cut a long list short."""
    items = [str(name) for name in names]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known words, or else all of them."""
    choices = list(known)
    if near := difflib.get_close_matches(word, choices, n=1):
        return f'Did you mean "{near[0]}"?'
    return f"Choose from: {listed(choices, 40)}."
