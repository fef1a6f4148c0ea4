"""Numba's decorator, set up to compile and to load quickly."""

import contextlib
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
from numba.extending import is_jitted

_KNOWN_NUMBA = (0, 68)  # the newest whose cache the shortcut below has been tested with


def compiled(signatures: Sequence[str] = (), **options: Any) -> Any:
    """For a function that Python calls, or that compiled code in several modules does."""

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba would not notice a change to code that it calls in other files, but names its cache
        # after the function.
        function.__qualname__ += f"_{_checksum(function.__globals__):08x}"
        dispatcher = numba.njit(cache=True, no_cfunc_wrapper=True, **options)(function)
        if numba.version_info.short <= _KNOWN_NUMBA:
            with contextlib.suppress(AttributeError, ImportError):
                _load_without_compiler(dispatcher)
        for signature in signatures:
            dispatcher.compile(signature)
        if signatures:
            dispatcher.disable_compile()
        return dispatcher

    return decorate


def part(**options: Any) -> Any:
    """For one that only the compiled code of its own module calls, and is cached with."""
    return numba.njit(no_cfunc_wrapper=True, no_cpython_wrapper=True, **options)


def leaf(**options: Any) -> Any:
    """A `part` that makes no array, and so need not count references to those that it is given."""
    return part(_nrt=False, **options)


def _checksum(namespace: dict[str, Any]) -> int:
    """Of the other modules whose compiled functions this one has imported, and of theirs."""
    functions = [value.py_func for value in namespace.values() if is_jitted(value)]
    others = {
        f.__code__.co_filename: f.__globals__ for f in functions if f.__globals__ is not namespace
    }
    total = 0
    for file, names in sorted(others.items()):
        total = zlib.crc32(Path(file).read_bytes(), total ^ _checksum(names))
    return total


def _load_without_compiler(dispatcher: Any) -> None:
    """Before it loads cached code Numba imports all of its compiler, which takes half a second.

    The code needs only the runtime.
    """
    from numba.core.runtime import rtsys

    cache = dispatcher._cache  # noqa: SLF001
    load, guard = cache._load_overload, cache._guard_against_spurious_io_errors  # noqa: SLF001

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with guard():
            return load(signature, context)

    cache.load_overload = load_overload
