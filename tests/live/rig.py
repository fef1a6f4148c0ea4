"""A real session on a thread of the test's own process, which starts faster than the command."""

import asyncio
import contextlib
import threading
import time

import numpy as np

import rtinv
from rtinv.config.loading import load_config
from rtinv.live.loop import LendingLoop
from rtinv.live.lsl_session import LslSession
from tests.support import PATIENCE, Collector

SOURCE = np.array([-0.05, -0.02, 0.05])  # left sensorimotor


def dipole_signal(names, sfreq, moment=100e-9):
    """Microvolts from a 10 Hz dipole that is off the inverse's grid, with sensor noise."""
    head = rtinv.HeadModel.template(names, 5124, skull_conductivity=0.008)
    source = 642 + np.linalg.norm(head.positions[642:2562] - SOURCE, axis=1).argmin()
    pattern = head.leadfield[:, source] @ [-0.7, 0, 0.7] * moment * 1e6
    rng = np.random.default_rng(0)
    return lambda rows: (
        np.outer(np.sin(2 * np.pi * 10 * rows / sfreq), pattern)
        + rng.normal(0, 1.5, (len(rows), len(names)))
    )


class Live(Collector):
    def __init__(self, stream, *sets, kinds=("modes", "power", "status", "markers", "alarm")):
        super().__init__(*kinds)
        self.lines = []
        self.error = None
        flags = {"input.stream": stream, "head.sources": 1284, "engine.max_lag": 10}
        self._config = load_config(None, flags | {"input.wait": PATIENCE}, sets)
        self._loop = LendingLoop()
        self._task = self._loop.create_task(self._run())
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=(self._task,))
        self._thread.start()

    async def _run(self):
        with contextlib.suppress(asyncio.CancelledError):
            try:
                self.session = LslSession(self._config, self, self.lines.append)
                await self.session.run()
            except Exception as error:
                self.error = error

    @property
    def status(self):
        return (self.headers("status") or [{"state": None}])[-1]

    @property
    def count(self):
        return sum(len(data) for kind, _, data in self.messages if kind == "modes")

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if self.error:
                raise self.error
            assert time.monotonic() < deadline, (self.status, self.lines)
            time.sleep(0.02)

    def wait_for_state(self, state):
        self.wait(lambda: self.status["state"] == state)

    def wait_for_samples(self, count):
        wanted = self.count + count
        self.wait(lambda: self.count >= wanted)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()
        self._loop.close()
