"""Numba's decorator, without the wrappers that nothing calls: they cost a third of compiling."""

from typing import Any

import numba


def compiled(**options: Any) -> Any:
    """For a function that Python calls, or that compiled code in several modules does."""
    return numba.njit(cache=True, no_cfunc_wrapper=True, **options)


def part(**options: Any) -> Any:
    """For one that only the compiled code of its own module calls, and is cached with."""
    return numba.njit(no_cfunc_wrapper=True, no_cpython_wrapper=True, **options)
