"""Make a recorder for each pipeline of a live session, and raise its alarms."""

import asyncio
from functools import partial
from pathlib import Path
from typing import Any

from rtinv.inputs.clock import SampleClock
from rtinv.inputs.units import Scaling
from rtinv.live.status import Status
from rtinv.live.threads import call_from_thread
from rtinv.pipeline.model.plan import Plan
from rtinv.pipeline.steps import Steps
from rtinv.results import recorder
from rtinv.transport.sink import Sink


class SessionRecording:
    """A stream that returns with other channels or another rate gets a new file."""

    def __init__(self, path: Path, sink: Sink, status: Status) -> None:
        self._path = recorder.target(path)
        self._sink = sink
        self._status = status
        self._recorder: recorder.Recorder | None = None

    @property
    def path(self) -> str:
        return str(self._recorder.path if self._recorder else self._path)

    def begin(self, plan: Plan, scaling: Scaling, steps: Steps) -> recorder.Recorder:
        clock, calibration = steps.clock, steps.swaps.recipe.calibration
        if self._recorder is not None:
            self._recorder.close(wait=False)
            self._status.warn(f'The recording goes on in a new file beside "{self.path}".')
        report = partial(call_from_thread, asyncio.get_running_loop(), self._alarm, clock)
        self._recorder = recorder.Recorder(
            self._path, plan.description, _settings(plan, scaling), clock.sample, report
        )
        if calibration is not None and plan.config.calibration.file is None:
            self._recorder.calibration(calibration.packed())
        return self._recorder

    def stop(self) -> None:
        """Without waiting for the disk."""
        if self._recorder is not None:
            self._recorder.close(wait=False)
        self._status.warn(f'The recording "{self.path}" has ended.')

    def close(self) -> None:
        if self._recorder is not None:
            self._recorder.close(wait=True)

    def _alarm(self, clock: SampleClock, problem: str | None) -> None:
        message = f'Recording to "{self.path}" works again.'
        if problem:
            message = (
                f'Cannot record to "{self.path}": {problem}. The stream goes on; free some space.'
            )
        self._status.warn(message)
        alarm: dict[str, Any] = {
            "source": "recorder",
            "state": "raised" if problem else "cleared",
            "channels": [],
        }
        place = {"time": clock.time, "sample": clock.sample}
        self._sink.send("alarm", alarm | place | {"cause": "recording", "message": message})


def _settings(plan: Plan, scaling: Scaling) -> dict[str, Any]:
    """What `rtinv invert` needs to repeat the session, from any folder."""
    config = plan.config
    left_out: Any = {
        "input": {"stream", "board", "board_options", "wait"},
        "output": {"publish", "record"},
    }
    settings = _plain(config.model_dump(exclude_unset=True, exclude=left_out))
    settings.setdefault("signal", {})["clean"] = plan.cleans
    source = settings.setdefault("input", {})
    if scaling.doubtful and config.input.unit is None:
        source["unit"] = scaling.unit
    if config.input.montage and Path(config.input.montage).is_file():
        source["montage"] = _plain(Path(config.input.montage))
    return dict(settings)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return str(value.absolute()) if isinstance(value, Path) else value
