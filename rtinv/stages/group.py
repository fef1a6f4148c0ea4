"""All the stages of one pipeline, and the marks that they put on its estimates."""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rtinv.inputs import stream
from rtinv.stages.alarms import Alarms
from rtinv.stages.context import SessionContext
from rtinv.stages.facilities import Facilities
from rtinv.stages.loading import Plugin
from rtinv.stages.protocol import Block, Marker
from rtinv.stages.runner import Runner
from rtinv.transport.wire import Header

_CLOSING = 0.3  # s for all live stages to close


class Stages:
    """Making one constructs the stages. What they ask for is carried out from `start` on."""

    def __init__(self, plugins: Sequence[Plugin], facilities: Facilities) -> None:
        self._facilities = facilities
        self._alarms = Alarms(facilities.clock, facilities.sink, facilities.warn)
        self._runners: dict[str, Runner] = {}
        self._contexts: dict[str, SessionContext] = {}
        try:
            for plugin in plugins:
                runner = Runner(plugin, facilities, partial(self._stopped, plugin.name))
                context = SessionContext(runner, facilities, self._alarms, self.mark)
                self._runners[plugin.name], self._contexts[plugin.name] = runner, context
                runner.build(context)
        except BaseException:
            self.close()
            raise
        self.exist = bool(self._runners)
        self.transforming = [runner for runner in self._runners.values() if runner.transforms]
        self.observing = [runner for runner in self._runners.values() if runner.observes]

    @property
    def alarms(self) -> tuple[str, ...]:
        """The stages whose alarm stands."""
        return self._alarms.names

    @property
    def repaired(self) -> tuple[str, ...]:
        return self._alarms.repaired

    def start(self) -> None:
        for runner in self._runners.values():
            runner.start()

    def transform(self, eeg: np.ndarray) -> np.ndarray:
        for runner in self.transforming:
            eeg = runner.transform(eeg, self._facilities.clock.sample)
        return eeg

    def missing(self, sample: int) -> list[str]:
        """The transforms that rows from this sample on may lack."""
        return [runner.name for runner in self.transforming if sample < runner.missing_until]

    def room(self, sample: int, most: int) -> int:
        """How many rows from this sample on end the first of the stages' windows."""
        return min([most, *(runner.room(sample) or most for runner in self.observing)])

    def observe(self, block: Block) -> None:
        for runner in self.observing:
            runner.observe(block)

    def mark(self, marker: stream.Marker) -> None:
        """Publish a marker, and hand it to each stage."""
        clock = self._facilities.clock
        sample = clock.sample_at(marker.time)
        header = marker._asdict() | {"sample": sample, "sfreq": clock.sfreq}
        self._facilities.sink.send("markers", header)
        for runner in self._runners.values():
            runner.marker(Marker(marker.time, sample, marker.label, marker.source))

    def gap(self, count: int) -> None:
        for runner in self._runners.values():
            runner.gap(count)

    def status(self) -> Header:
        return {name: runner.status() for name, runner in self._runners.items()}

    def clear_alarms(self, message: str) -> None:
        for name in self.alarms:
            self._alarms.clear(name, message)

    def end(self) -> Callable[[], None] | None:
        """Tell the stages that a live session is over.

        If there are any, returns a call that waits a moment for their last messages.
        """
        deadline = time.monotonic() + _CLOSING
        ends = [(runner.thread, runner.end()) for runner in self._runners.values()]

        def wait() -> None:
            for thread, ended in ends:
                thread.wait(ended, deadline - time.monotonic())

        return wait if ends else None

    def close(self) -> None:
        for name, runner in self._runners.items():
            runner.close()
            self._contexts[name].close()

    def _stopped(self, name: str) -> None:
        runner = self._runners[name]
        self._contexts[name].close()
        self._alarms.clear(name, "The plugin that raised it has stopped.")
        without = "Estimates now lack its transform" if runner.transforms else "The rest goes on"
        message = runner.status()["message"]
        self._facilities.warn(f'The plugin "{name}" has stopped. {without}. {message}')
