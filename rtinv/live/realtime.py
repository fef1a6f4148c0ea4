"""Settings of the whole process that keep the data path prompt."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from rtinv.system.clocks import fine_timers


@contextmanager
def realtime() -> Iterator[None]:
    sys.setswitchinterval(0.0002)  # a busy plugin must hand the interpreter back quickly
    gc.set_threshold(20_000)  # a batch's messages in flight are no sign of garbage
    gc.freeze()  # a full collection over the libraries' objects would stall the data path
    # The live products are small, and idle BLAS threads spin on the cores that LSL needs.
    with threadpool_limits(1, "blas"), fine_timers():
        yield
