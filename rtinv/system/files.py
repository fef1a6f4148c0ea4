"""Names, replacement and privacy of files."""

import ctypes
import os
import re
import sys
import time
from pathlib import Path

import platformdirs

_RETRIES, _PAUSE = 10, 0.05  # s; a virus scanner holds a new file for a moment
_DEVICES = re.compile(r"(?i)(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\..*)?")
# Full access for the owner, the system and administrators, and none inherited from the folder.
_PRIVATE = "D:P(A;;FA;;;OW)(A;;FA;;;SY)(A;;FA;;;BA)"


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME")  # on every system
    return Path(base, "rtinv") if base else platformdirs.user_cache_path("rtinv", appauthor=False)


def name_problem(path: Path) -> str | None:
    """Why no file can have this name here. Windows would write to a device or a hidden stream."""
    return windows_name_problem(path.name) if sys.platform == "win32" else None


def windows_name_problem(name: str) -> str | None:
    if found := re.search(r'[<>:"|?*\x00-\x1f]', name):
        return f"Windows allows no {found[0]!r} in a file's name"
    if _DEVICES.fullmatch(name):
        return "Windows keeps that name for a device"
    return "Windows allows no dot or space at a name's end" if name.endswith((".", " ")) else None


def replace(source: Path, target: Path) -> None:
    """Windows raises `PermissionError` for as long as any program has either file open."""
    for _ in range(_RETRIES if sys.platform == "win32" else 0):
        try:
            source.replace(target)
        except PermissionError:
            time.sleep(_PAUSE)
        else:
            return
    source.replace(target)


def create_new(path: Path, private: bool = False) -> int:
    """A descriptor for writing bytes, or `FileExistsError`. Only its owner reads a private file."""
    if sys.platform == "win32" and private:
        return _create_private(path)
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    return os.open(path, flags, 0o600 if private else 0o666)


if sys.platform == "win32":
    import msvcrt
    from ctypes import wintypes

    class _Security(ctypes.Structure):
        _fields_ = (
            ("length", wintypes.DWORD),
            ("descriptor", wintypes.LPVOID),
            ("inherit", wintypes.BOOL),
        )

    def _create_private(path: Path) -> int:
        """Modes mean nothing on Windows, so the file is born with an access list of its own."""
        kernel, advapi = (ctypes.WinDLL(n, use_last_error=True) for n in ("kernel32", "advapi32"))
        kernel.CreateFileW.restype = wintypes.HANDLE
        descriptor = wintypes.LPVOID()
        parse = advapi.ConvertStringSecurityDescriptorToSecurityDescriptorW
        if not parse(_PRIVATE, 1, ctypes.byref(descriptor), None):
            raise ctypes.WinError(ctypes.get_last_error())
        security = _Security(ctypes.sizeof(_Security), descriptor, False)
        write, only_if_new, normal = 0x40000000, 1, 0x80
        handle = kernel.CreateFileW(
            str(path), write, 0, ctypes.byref(security), only_if_new, normal, None
        )
        error = ctypes.get_last_error()
        kernel.LocalFree(descriptor)
        if handle == wintypes.HANDLE(-1).value:
            raise ctypes.WinError(error)
        return msvcrt.open_osfhandle(handle, os.O_WRONLY | os.O_NOINHERIT)
