"""The thread of one stage, which keeps the stage's faults from the data path."""

import ctypes
import queue
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rtinv.errors import InputError

_PACKAGE = Path(__file__).parents[1]
_LOOK = 0.1  # s between checks for a hang, while a call is waited for


class StageThread:
    """Runs calls in order, until one raises or takes over `timeout` seconds.

    Attributes
    ----------
    fault : (state, message) or None
        Why it has stopped for good.
    """

    def __init__(self, timeout: float, stopped: Callable[[], object]) -> None:
        self.timeout = timeout
        self.fault: tuple[str, str] | None = None
        self._stopped = stopped
        self._calls: queue.SimpleQueue[tuple[Future[Any], Callable[..., Any], Any] | None]
        self._calls = queue.SimpleQueue()
        self._since: float | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def waiting(self) -> int:
        return self._calls.qsize()

    def submit(self, call: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        if self.fault is None:
            self._calls.put((future, call, arguments))
        return future

    def wait(self, future: Future[Any], most: float = float("inf")) -> bool:
        """Whether the call has ended well, after at most so many seconds."""
        deadline = time.monotonic() + most
        while self.working():
            try:
                return future.exception(min(_LOOK, max(0, deadline - time.monotonic()))) is None
            except TimeoutError:
                if time.monotonic() >= deadline:
                    break
        return False

    def working(self) -> bool:
        since = self._since
        if self.fault is None and since is not None and time.monotonic() - since > self.timeout:
            self._stop("hung", f"A call took over {self.timeout:g} s.")
            # A loop in Python would go on taking the interpreter from the data path.
            ident, stop = ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(SystemExit)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, stop)
        return self.fault is None

    @contextmanager
    def untimed(self) -> Iterator[None]:
        self._since = None
        yield
        self._since = time.monotonic()

    def close(self) -> None:
        self._calls.put(None)

    def _run(self) -> None:
        try:
            while self.fault is None and (job := self._calls.get()):
                future, call, arguments = job
                self._since = time.monotonic()
                try:
                    result = call(*arguments)
                except BaseException as error:
                    future.set_exception(error)
                    self._stop("failed", explain(error))
                else:
                    self._since = None
                    future.set_result(result)
        except SystemExit:
            return  # the hung call had just ended

    def _stop(self, state: str, message: str) -> None:
        if self.fault is None:
            self.fault = state, message
            self.close()
            self._stopped()


def explain(error: BaseException) -> str:
    """An exception in one line, with the place that its author needs."""
    if isinstance(error, InputError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not _is_library(Path(frame.filename))]
    places = [f" ({Path(f.filename).name}:{f.lineno})" for f in (own or frames)[-1:]]
    return f"{type(error).__name__}: {error!s:.500}{''.join(places)}"


def _is_library(file: Path) -> bool:
    return file.is_relative_to(_PACKAGE) or bool({"numpy", "scipy"} & set(file.parts))
