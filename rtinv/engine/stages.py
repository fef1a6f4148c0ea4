"""All the stages of one pipeline, and the marks that they put on its estimates."""

import time
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rtinv.engine.background import in_thread
from rtinv.engine.stage import Block, Marker
from rtinv.engine.stage_context import SessionContext
from rtinv.engine.stage_loading import load_plugins
from rtinv.engine.stage_runner import Post, Runner
from rtinv.wire import Header

if TYPE_CHECKING:
    from rtinv.engine.pipeline import Pipeline

_CLOSING = 0.3  # s for all live stages to close


class Stages:
    """Attributes
    ----------
    alarms : tuple of str
        The stages whose alarm stands.
    """

    def __init__(self, pipeline: "Pipeline", post: Post | None) -> None:
        self.alarms: tuple[str, ...] = ()
        self.runners: dict[str, Runner] = {}
        self._pipeline = pipeline
        self._post = post
        self._contexts: dict[str, SessionContext] = {}
        self.transforming: list[Runner] = []
        self._standing: dict[str, Header] = {}

    def build(self) -> None:
        config = self._pipeline.setup.config
        try:
            for plugin in load_plugins(config.plugins):
                stopped = partial(self._stopped, plugin.name)
                runner = Runner(plugin, config.engine, self._post, stopped)
                context = SessionContext(runner, self._pipeline, live=self._post is not None)
                self.runners[plugin.name], self._contexts[plugin.name] = runner, context
                self.transforming += [runner] * runner.transforms
                runner.build(context)
        except BaseException:
            self.close()
            raise

    def start(self) -> None:
        for runner in self.runners.values():
            runner.start()

    def transform(self, eeg: np.ndarray, sample: int) -> np.ndarray:
        for runner in self.transforming if len(eeg) else ():
            eeg = runner.transform(eeg, sample)
        return eeg

    def missing(self, sample: int) -> list[str]:
        """The transforms that rows from this sample on may lack."""
        return [runner.name for runner in self.transforming if sample < runner.missing_until]

    def observe(self, block: Block) -> None:
        for runner in self.runners.values():
            runner.observe(block)

    def marker(self, marker: Marker) -> None:
        for runner in self.runners.values():
            runner.marker(marker)

    def gap(self, count: int) -> None:
        for runner in self.runners.values():
            runner.gap(count)

    def status(self) -> Header:
        return {name: runner.status() for name, runner in self.runners.items()}

    def alarm(self, name: str, header: Header) -> None:
        """Raise or change a stage's alarm, or clear it if the header has no cause."""
        before = self._standing.pop(name, None)
        if header["cause"] is not None:
            self._standing[name] = header = header | {"state": "raised"}
        elif before is not None:
            header = header | {key: before[key] for key in ("cause", "channels")}
            header |= {"state": "cleared", "message": header["message"] or "The alarm has ended."}
        else:
            return
        self.alarms = tuple(self._standing)
        self._pipeline.sink.send("alarm", header)
        self._pipeline.warn(f"{name}, alarm {header['state']}: {header['message']}")

    def clear_alarm(self, name: str, message: str) -> None:
        place = {"time": self._pipeline.time, "sample": self._pipeline.sample}
        self.alarm(name, place | {"source": name, "cause": None, "message": message})

    async def finish(self) -> None:
        """Close, after a moment for the stages' last messages, in which the loop goes on."""
        deadline = time.monotonic() + _CLOSING
        ends = [(runner.thread, runner.end()) for runner in self.runners.values()]
        try:
            if ends:
                await in_thread(
                    lambda: [t.wait(end, deadline - time.monotonic()) for t, end in ends]
                )
        finally:
            self.close()

    def close(self) -> None:
        for name, runner in self.runners.items():
            runner.close()
            self._contexts[name].close()

    def _stopped(self, name: str) -> None:
        runner = self.runners[name]
        self._contexts[name].close()
        self.clear_alarm(name, "The plugin that raised it has stopped.")
        without = "Estimates now lack its transform" if runner.transforms else "The rest goes on"
        message = runner.status()["message"]
        self._pipeline.warn(f'The plugin "{name}" has stopped. {without}. {message}')
