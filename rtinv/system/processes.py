"""Signals, priority, limits and the standard streams of rtinv's processes."""

import codecs
import contextlib
import ctypes
import io
import os
import signal
import subprocess
import sys
import unicodedata
from collections.abc import Callable
from functools import cache
from typing import BinaryIO

# Ctrl-C, a service manager's request, and Windows' Ctrl-Break.
STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, n)]
LOW_PRIORITY = getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0)  # as `creationflags`

_NICE = 10  # it yields to the stream, and still gets on when the machine is busy
_MOST_FILES = (65536, 10240)  # the second is macOS's limit
_PLAIN = {"→": "->", "−": "-", "≤": "<=", "≥": ">=", "…": "...", "×": "x", "²": "2", "µ": "u"}


def begin_helper() -> BinaryIO:
    """Set up a child process of low priority that its parent ends. Returns its input.

    Loading NumPy's BLAS on Windows hangs while a thread reads descriptor 0 (NumPy issue 24290).
    So the input moves to another descriptor.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    own = os.fdopen(os.dup(0), "rb")
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    with contextlib.suppress(OSError):
        if sys.platform != "win32":  # where the parent gives LOW_PRIORITY
            os.nice(_NICE)
        if sys.platform == "linux":
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    return own


def allow_many_files() -> None:
    """Each client takes a descriptor, and a process starts with 1,024, or 256 on macOS."""
    if sys.platform != "win32":
        import resource

        now, limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in _MOST_FILES:
            count = wanted if limit == resource.RLIM_INFINITY else min(wanted, limit)
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (max(now, count), limit))
                return


def spell_out_unencodable() -> None:
    """A pipe on Windows has a code page, which lacks τ and the characters of a bar chart."""
    codecs.register_error("rtinv", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="rtinv")


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    words = unicodedata.name(character, "?").split()
    text = character.encode("ascii", "backslashreplace").decode()
    if words[0] == "GREEK":
        text = words[-1].lower()
    elif words[-1] == "BLOCK":
        text = "#"
    return _PLAIN.get(character, text), error.start + 1


def has_screen() -> bool:
    if sys.platform in ("win32", "darwin"):
        return "SSH_CONNECTION" not in os.environ
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def current_core() -> int | None:
    """Of the calling thread, where a thread can be kept off a core."""
    return _getcpu()() if sys.platform == "linux" else None


def keep_off_core(thread: int, core: int) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.sched_setaffinity(thread, os.sched_getaffinity(0) - {core})


@cache
def _getcpu() -> Callable[[], int]:
    return ctypes.PyDLL(None).sched_getcpu
