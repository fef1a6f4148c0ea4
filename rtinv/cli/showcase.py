"""The demo: simulator → LSL → engine → ZeroMQ → terminal and dashboard, beside the truth."""

import asyncio
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from rtinv.cli.live import Actions, first_to_end, serve_session
from rtinv.cli.monitor import KINDS, Monitor, Rows, millimetres
from rtinv.cli.terminal import tell
from rtinv.config.schema import CalibrationSettings, Config, InputSettings
from rtinv.errors import InputError
from rtinv.inputs.lsl import streams as lsl
from rtinv.inputs.lsl.outlet import Player
from rtinv.inputs.simulated.evoked import LABELS, EvokedSimulator
from rtinv.inputs.simulated.moving import Simulator
from rtinv.inputs.stream import Recording
from rtinv.live.threads import in_thread
from rtinv.pipeline import offline
from rtinv.system.clocks import clock
from rtinv.transport.channel import Channel
from rtinv.transport.listening import is_local
from rtinv.transport.publisher import Publisher
from rtinv.transport.subscriber import Frame, Subscriber
from rtinv.transport.wire import Header
from rtinv.web import launch

_CHUNK = 5
_TRUTH_RATE = 10.0


async def showcase(
    config: Config, duration: float | None, skulls: dict[str, float] | None, browser: bool
) -> None:
    """`skulls` holds the evoked scenario's conductivities, and is None for moving sources."""
    lsl.configure(lsl.LOOPBACK_CONFIG)
    publisher = _publisher(config)
    tell(f"Publishing on {publisher.endpoint}; `rtinv watch` or your own code can subscribe.")
    with ExitStack() as stack:
        actions = Actions()
        stack.enter_context(
            launch.beside(publisher.endpoint, config.session, browser, tell, actions.deliver)
        )
        if skulls is None:
            moving = await in_thread(partial(Simulator, "rtinv-demo"))
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            config = await in_thread(partial(_calibrated, config, moving, folder / "lap.cal"))
            player, chunks = Player(moving.description), moving.chunks
            monitor = Monitor("starting", partial(_compare, moving, player))
            truth = partial(_moving_truth, moving)
        else:
            evoked = await in_thread(lambda: EvokedSimulator("rtinv-demo", **cast(Any, skulls)))
            player, chunks = Player(evoked.description, evoked.markers()), evoked.chunks
            monitor = Monitor("starting", lambda power: _compare_evoked(evoked, player, monitor))
            truth = partial(_evoked_truth, evoked)
        threading.Thread(target=player.play, args=(chunks, _CHUNK), daemon=True).start()
        stack.callback(player.stop.set)
        config = config.model_copy(update={"input": InputSettings(stream=player.source_id)})
        async with (
            Subscriber(publisher.endpoint, KINDS) as frames,
            Subscriber(publisher.endpoint, "regions") as timed,
        ):
            await first_to_end(
                serve_session(config, publisher, duration, lambda line: None, actions),
                monitor.follow(frames),
                _time(timed, monitor),
                _publish_truth(publisher.channel(config.session), player, truth),
                monitor.show(),
            )


def _calibrated(config: Config, simulator: Simulator, path: Path) -> Config:
    """Calibrate on a whole lap, made ahead. A part of one would make the rest raise alarms."""
    size = round(simulator.lap * simulator.description.sfreq)
    lap = next(simulator.chunks(size))
    recording = Recording(simulator.description, size, lambda: iter([lap]))
    offline.calibrate(recording, config, simulator.lap, lambda line: None).save(path)
    return config.model_copy(update={"calibration": CalibrationSettings(file=path)})


async def _publish_truth(
    channel: Channel, player: Player, truth: Callable[[float], Header]
) -> None:
    while True:
        await asyncio.sleep(1 / _TRUTH_RATE)
        if channel.wants("truth"):
            now = clock()
            channel.send("truth", {"time": now, "sfreq": _TRUTH_RATE} | truth(now - player.start))


def _moving_truth(simulator: Simulator, time: float) -> Header:
    return {"positions": simulator.truth(time), "skull": simulator.skull}


def _evoked_truth(simulator: EvokedSimulator, time: float) -> Header:
    return {"positions": simulator.positions, "skull": simulator.skull(time)}


def _publisher(config: Config) -> Publisher:
    if not is_local(config.output.publish):
        raise InputError("The demo stays on this machine. Use --publish tcp://127.0.0.1:PORT.")
    try:
        return Publisher(config.output.publish)
    except InputError:
        if "publish" in config.output.model_fields_set:
            raise
        return Publisher("tcp://127.0.0.1:*")


async def _time(frames: Subscriber, monitor: Monitor) -> None:
    async for frame in frames:
        monitor.delays.append(clock() - frame.times[-1])


def _compare_evoked(simulator: EvokedSimulator, player: Player, monitor: Monitor) -> Rows:
    """The truth, which the monitor follows with the plugin's estimate."""
    rows = []
    if (dipole := monitor.latest.get("dipole")) is not None and dipole["label"] in LABELS:
        truth = simulator.positions[LABELS.index(dipole["label"])]
        error = 1000 * np.linalg.norm(dipole["position"] - truth)
        rows += [
            ("dipole, true", f"{millimetres(truth)}   {dipole['label']}"),
            ("dipole, estimated", f"{millimetres(dipole['position'])}   error {error:2.0f} mm"),
        ]
    return [*rows, ("skull, true", f"{simulator.skull(clock() - player.start):.4f} S/m")]


def _compare(simulator: Simulator, player: Player, power: Frame) -> Rows:
    """Each hemisphere's true dipole, and that hemisphere's strongest source."""
    assert power.info is not None
    middle = power["time"] + power["n_samples"] / power.info["sfreq"] / 2 - power.info["delay"]
    positions = np.array(power.info["positions"])
    rows = []
    for side, truth in zip(("left", "right"), simulator.truth(middle - player.start), strict=True):
        peak = np.where(positions[:, 0] * truth[0] > 0, power.data[0], -1).argmax()
        error = 1000 * np.linalg.norm(positions[peak] - truth)
        rows += [
            (f"{side}, true", millimetres(truth)),
            (f"{side}, estimated", f"{millimetres(positions[peak])}   error {error:2.0f} mm"),
        ]
    return rows
