"""Numba's decorator, with a cache whose faults cost only time, and word of what it compiles."""

import logging
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from rtinv.base import kernel_cache

log = logging.getLogger("rtinv.compiling")

_LOCK = threading.RLock()  # Numba compiles one function at a time anyway


def compiled(signatures: Sequence[str] = (), **options: Any) -> Any:
    """For a function that Python calls, or that several callers would each compile anew."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(no_cfunc_wrapper=True, **options)(function)
        dispatcher.compile = _Compiler(dispatcher)
        for signature in signatures:
            dispatcher.compile(signature)
        if signatures:
            dispatcher.disable_compile()
        return dispatcher

    return decorate


def part(**options: Any) -> Any:
    """For one that only compiled code calls, and that is cached with its callers."""
    return numba.njit(no_cfunc_wrapper=True, no_cpython_wrapper=True, **options)


def leaf(**options: Any) -> Any:
    """A `part` that makes no array, and so need not count references to those that it is given."""
    return part(_nrt=False, **options)


class _Compiler:
    """Stands in for a dispatcher's `compile`, and turns its cache on when it is first needed."""

    def __init__(self, dispatcher: Any) -> None:
        function = dispatcher.py_func
        self._dispatcher, self._compile = dispatcher, dispatcher.compile
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._key = kernel_cache.key_of(Path(function.__code__.co_filename))
        self._folder: Path | None = None

    def __call__(self, signature: Any) -> Any:
        with _LOCK:
            if not self._dispatcher.signatures:
                self._enable_caching()
            before = len(self._dispatcher.signatures), self._dispatcher.stats.cache_misses.total()
            try:
                return self._compile(signature)
            except OSError:
                if len(self._dispatcher.signatures) == before[0]:
                    raise
                return self._compile(signature)  # it is compiled, and only could not be saved
            finally:
                if self._folder and self._dispatcher.stats.cache_misses.total() > before[1]:
                    kernel_cache.seal(self._folder)

    def _enable_caching(self) -> None:
        if folder := kernel_cache.opened(self._name, self._key):
            usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            try:
                self._dispatcher.enable_caching()
            finally:
                numba.config.CACHE_DIR = usual
            self._folder = folder


class _Progress(event.Listener):
    """Logs each of rtinv's kernels that is really compiled, and not found in the cache."""

    def __init__(self) -> None:
        self._count = 0

    def on_start(self, compiling: Any) -> None:
        if not isinstance(compiling.data["dispatcher"].compile, _Compiler):
            return
        if not self._count:
            log.info("Compiling for this machine. That takes up to a minute, and is done once.")
        self._count += 1
        log.info(f"Compiling kernel {self._count}: {compiling.data['dispatcher'].__name__}")

    def on_end(self, compiling: Any) -> None:
        """The next start is progress enough."""


event.register("numba:compile", _Progress())
