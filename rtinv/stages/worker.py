"""A process of low priority for slow work. Calls travel over its pipes as msgpack, not pickle."""

import contextlib
import importlib
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

from rtinv.base.packing import pack, unpack
from rtinv.errors import InputError
from rtinv.stages.loading import import_file
from rtinv.stages.thread import explain
from rtinv.system.processes import LOW_PRIORITY, begin_helper

_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class Worker:
    """The process starts with the first call, and takes one call at a time."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._closed = False

    def call(self, work: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
        module = sys.modules[work.__module__]
        if getattr(module, work.__name__, None) is not work:
            raise InputError("in_process takes a function from the top level of a module.")
        with self._lock:
            process = self._process = self._process or self._start()
            assert process.stdin is not None
            assert process.stdout is not None
            try:
                _write(process.stdin, [module.__name__, module.__file__, work.__name__, arguments])
                problem, result = unpack(process.stdout)
            except (OSError, EOFError, ValueError):
                problem = "The worker process ended, perhaps for lack of memory."
        if problem:
            raise InputError(problem)
        return result

    def close(self) -> None:
        self._closed = True
        if (process := self._process) is not None:
            process.kill()
            threading.Thread(target=self._reap, args=(process,), daemon=True).start()

    def _reap(self, process: "subprocess.Popen[bytes]") -> None:
        with self._lock, contextlib.suppress(OSError), process:
            pass  # leaving closes its pipes and waits for it

    def _start(self) -> "subprocess.Popen[bytes]":
        if self._closed:
            raise InputError("The stage has closed.")
        command = [sys.executable, "-P", "-m", __name__]
        env = os.environ | dict.fromkeys(_THREADS, "1") | {"PYTHONPATH": os.pathsep.join(sys.path)}
        pipe = subprocess.PIPE
        return subprocess.Popen(
            command, stdin=pipe, stdout=pipe, env=env, creationflags=LOW_PRIORITY
        )


def _write(pipe: IO[bytes], message: Any) -> None:
    for part in pack(message):
        pipe.write(part)
    pipe.flush()


def _serve() -> None:
    requests = begin_helper()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that the work may print
    calls: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        with contextlib.suppress(EOFError, ValueError):
            while True:
                calls.put(unpack(requests))
        os._exit(0)  # the engine is gone, so stop even in the middle of a call

    threading.Thread(target=listen, daemon=True).start()
    while True:
        name, file, function, arguments = calls.get()
        try:
            own = name.startswith("rtinv_plugin_")
            module = import_file(Path(file)) if own else importlib.import_module(name)
            _write(replies, [None, getattr(module, function)(**arguments)])
        except Exception as error:
            _write(replies, [explain(error), None])


if __name__ == "__main__":
    _serve()
