"""Attach a recorder to each pipeline of a live session, and raise its alarms."""

import asyncio
from functools import partial
from pathlib import Path
from typing import Any

from rtinv.engine.background import call_from_thread
from rtinv.engine.pipeline import Pipeline
from rtinv.engine.status import Status
from rtinv.outputs import recorder
from rtinv.outputs.sink import Sink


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

    def attach(self, pipeline: Pipeline) -> None:
        if self._recorder is not None:
            self._recorder.close(wait=False)
            self._status.warn(f'The recording goes on in a new file beside "{self.path}".')
        report = partial(call_from_thread, asyncio.get_running_loop(), self._alarm, pipeline)
        self._recorder = pipeline.recorder = recorder.Recorder(
            self._path, pipeline.setup.description, _settings(pipeline), pipeline.sample, report
        )

    def close(self) -> None:
        if self._recorder is not None:
            self._recorder.close(wait=True)

    def _alarm(self, pipeline: Pipeline, problem: str | None) -> None:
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
        place = {"time": pipeline.time, "sample": pipeline.sample}
        self._sink.send("alarm", alarm | place | {"cause": "recording", "message": message})


def _settings(pipeline: Pipeline) -> dict[str, Any]:
    """What `rtinv invert` needs to repeat the session, from any folder."""
    config = pipeline.setup.config
    left_out: Any = {"input": {"stream", "wait"}, "output": {"publish", "record"}}
    settings = _plain(config.model_dump(exclude_unset=True, exclude=left_out))
    source = settings.setdefault("input", {})
    if pipeline.scaling.doubtful and config.input.unit is None:
        source["unit"] = pipeline.scaling.unit
    if config.input.montage and Path(config.input.montage).is_file():
        source["montage"] = _plain(Path(config.input.montage))
    return dict(settings)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return str(value.absolute()) if isinstance(value, Path) else value
