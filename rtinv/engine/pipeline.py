"""The one path that live, replayed and offline data all take. It needs no loop or socket."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rtinv.engine.background import Background
from rtinv.engine.calibration import Calibration
from rtinv.engine.calibrator import Calibrator
from rtinv.engine.config import Config
from rtinv.engine.imager import Imager
from rtinv.engine.info import FEW_ELECTRODES, describe_operator, resolution
from rtinv.engine.intake import Intake
from rtinv.engine.models import Recipe, Swaps
from rtinv.engine.setup import Setup
from rtinv.engine.stage import Marker as StageMarker
from rtinv.engine.stage_runner import Post
from rtinv.engine.stages import Stages
from rtinv.errors import InputError
from rtinv.inputs.stream import Chunk, Marker
from rtinv.inputs.units import Scaling
from rtinv.outputs.recorder import Recorder
from rtinv.outputs.sink import Sink

DEFAULT_BASELINE = 10.0  # s, for a method that needs one when no calibration is set


class Pipeline:
    """Making one builds the first operator, which is slow. Then call `start`, and `push`.

    `calibrate`, if given, is how a baseline can be had before the first sample, as in a file.
    `post`, in a live session, hands a call from any thread to the pipeline's.
    `calibration` is one that the session has taken before.

    Attributes
    ----------
    sample : int
        The index of the next filtered sample. Lost samples take up indices too.
    time : float
        When the last sample was measured.
    """

    def __init__(
        self,
        setup: Setup,
        sink: Sink,
        background: Background,
        warn: Callable[[str], None],
        calibrate: Callable[[Calibrator], Calibration] | None = None,
        post: Post | None = None,
        calibration: Calibration | None = None,
    ) -> None:
        self.setup = setup
        self.sample = 0
        self.time = 0.0
        self.recorder: Recorder | None = None
        self.intake = Intake(setup)
        self.sfreq = self.intake.filter.sfreq
        self.sink = sink
        self.warn = warn
        self._reported: dict[str, str] = {}
        recipe = self._first_recipe(calibration)
        seconds = recipe.settings.seconds or DEFAULT_BASELINE * recipe.needs_baseline
        self._calibrator = None
        if seconds and recipe.calibration is None:
            self._calibrator = Calibrator(
                setup.config, recipe.head, setup.description.sfreq, seconds
            )
        if self._calibrator and calibrate:
            recipe, self._calibrator = (
                replace(recipe, calibration=calibrate(self._calibrator)),
                None,
            )
        self.swaps = Swaps(recipe, background, warn)
        self.stages = Stages(self, post)
        self.imager = Imager(
            recipe.build(), self.sfreq, setup.config, sink, background, self.stages
        )
        self.stages.build()

    @property
    def calibrating(self) -> bool:
        return self._calibrator is not None

    def start(self, scaling: Scaling, sample: int = 0) -> None:
        self.scaling = scaling
        self.intake.factors = scaling.factors
        self.sample = self.imager.sample = sample
        notes = self.setup.layout.notes + [scaling.reason] * scaling.doubtful
        if len(scaling.factors) <= FEW_ELECTRODES:
            notes.append(resolution(len(scaling.factors)))
        if self._calibrator:
            notes.append(f"Calibrating on the first {self._calibrator.missing / self.sfreq:g} s.")
        for note in notes:
            self.warn(note)
        self._announce()
        self.stages.start()

    def push(self, chunk: Chunk, expand: bool = True) -> None:
        """Process samples of all channels, as stored. Without `expand`, skip `sources`."""
        if chunk.gap:
            self.skip(chunk.gap)
        intake = self.intake
        if 0 < len(chunk.times) <= intake.health.room:
            self._push_piece(chunk, expand)
        else:
            for piece in intake.pieces(chunk, self._settled):
                self._push_piece(piece, expand)
        for marker in intake.triggers.markers(chunk) if intake.triggers else ():
            self._publish_marker(marker)
        if self.recorder:
            self.recorder.samples(chunk)

    def mark(self, marker: Marker, record: bool = True) -> None:
        """Take a marker from outside the stream, on the EEG's clock.

        A stage's markers are not recorded, because it makes them again when a session is repeated.
        """
        self._publish_marker(marker)
        if self.recorder and record:
            self.recorder.marker(marker)

    def skip(self, count: int) -> None:
        """Step over samples that were lost."""
        lost = self.intake.filter.skip(count)
        self.imager.skip(lost)
        self.stages.gap(lost)
        self.sample += lost
        self.time += lost / self.sfreq
        if self.recorder:
            self.recorder.gap(count)

    def flush(self) -> None:
        """Publish what is held back, because the stream has ended."""
        self.imager.skip(0)

    def recalibrate(self, seconds: float) -> None:
        """Take a baseline from now on, and use it when it is complete."""
        setup, head = self.setup, self.imager.operator.head
        self._calibrator = Calibrator(setup.config, head, setup.description.sfreq, seconds)
        self.warn(f"Calibrating on the next {seconds:g} s.")

    def reconfigure(self, config: Config) -> None:
        """Take on another method, or other settings for calibrating."""
        before, self.setup = self.setup.config, replace(self.setup, config=config)
        if config.inverse != before.inverse:
            values: dict[str, Any] = {"method": config.method, "options": self.setup.options()}
            if replace(self.swaps.recipe, **values).needs_baseline and not self._calibrator:
                self.recalibrate(DEFAULT_BASELINE)
            self.swaps.set(self.sample, proposed=None, **values)

    def _first_recipe(self, calibration: Calibration | None) -> Recipe:
        config, head = self.setup.config, self.setup.head()
        conditions = head.channels, head.electrodes, self.sfreq, config.signal.band
        if calibration is not None:
            try:
                calibration = calibration.matched(*conditions)
            except InputError:
                calibration = None  # the stream has changed, so it is taken again
        if calibration is None and config.calibration.file is not None:
            calibration = Calibration.load(config.calibration.file).matched(*conditions)
        low, high = config.signal.band
        band = (low, high or self.sfreq / 2)
        options = self.setup.options()
        return Recipe(
            head, config.method, options, self.sfreq, band, config.calibration, calibration
        )

    def _push_piece(self, piece: Chunk, expand: bool) -> None:
        intake, health = self.intake, self.intake.health
        eeg, times = intake.filtered(piece)
        if self._calibrator:
            self._calibrate(self._calibrator, intake.volts(piece), eeg)
        if self.stages.transforming:
            eeg = self.stages.transform(eeg, self.sample)
        if self.swaps.due is None:
            self._advance(eeg, times, expand)
        else:
            self._image(eeg, times, expand)
        if health.advance(len(piece.times)):
            beyond = health.count and np.count_nonzero(times >= piece.times[-health.count])
            self._health_changed(self.sample - int(beyond))

    def _settled(self) -> bool:
        """Whether nothing waits on the exact sample at which a verdict on health falls."""
        return not self.swaps.building and self._calibrator is None

    def _image(self, eeg: np.ndarray, times: np.ndarray, expand: bool) -> None:
        swaps = self.swaps
        while swaps.due is not None and swaps.due < self.sample + len(eeg):
            before = max(0, swaps.due - self.sample)
            self._advance(eeg[:before], times[:before], expand)
            eeg, times = eeg[before:], times[before:]
            if self.recorder:
                self.recorder.swap(swaps.asked, self.sample)
            self.imager.swap(swaps.take(self.sample))
            self._announce()
        self._advance(eeg, times, expand)

    def _advance(self, eeg: np.ndarray, times: np.ndarray, expand: bool) -> None:
        if len(eeg):
            self.imager.push(eeg, times, expand)
            self.sample, self.time = self.sample + len(eeg), float(times[-1])

    def _calibrate(self, calibrator: Calibrator, volts: np.ndarray, eeg: np.ndarray) -> None:
        def apply(recipe: Recipe) -> Recipe:
            calibration = calibrator.finish()
            for note in calibrator.notes:
                self.warn(note)
            return replace(recipe, calibration=calibration, settings=self.setup.config.calibration)

        taken = calibrator.push(volts, eeg, self._reported)
        if not calibrator.missing:
            self._calibrator = None
            self.swaps.change(self.sample + taken, apply)

    def _health_changed(self, sample: int) -> None:
        bad = self.intake.bad
        if self.intake.health.silent:
            self.warn(
                f"No electrode has a signal at {sample / self.sfreq:.1f} s: all are flat, railed "
                "or not finite."
            )
        for name in self._reported.keys() - bad.keys():
            self.warn(f"{name} has recovered.")
        for name in bad.keys() - self._reported.keys():
            self.warn(f"{name} is {bad[name]}, and is left out until it recovers.")
        if bad.keys() != self._reported.keys():
            if self.swaps.recipe.proposed:
                self.warn("A plugin's operator cannot follow that change, so the engine's returns.")
            self.swaps.set(sample, bads=tuple(bad), proposed=None)
        self._reported = bad

    def _publish_marker(self, marker: Marker) -> None:
        sample = self.sample - 1 + round((marker.time - self.time) * self.sfreq)
        self.sink.send("markers", marker._asdict() | {"sample": sample, "sfreq": self.sfreq})
        self.stages.marker(StageMarker(marker.time, sample, marker.label, marker.source))

    def _announce(self) -> None:
        operator, setup, recipe = self.imager.operator, self.setup, self.swaps.recipe
        info = describe_operator(operator) | {
            "sample": self.imager.sample,
            "time": self.time,
            "sfreq": self.sfreq,
            "stream": setup.description.name,
            "band": setup.config.signal.band,
            "delay": self.intake.filter.delay + operator.lag / self.sfreq,
            "input_unit": self.scaling.unit,
            "input_unit_reason": self.scaling.reason,
            "ignored": setup.layout.ignored,
            "bads": recipe.left_out,
            "calibrated": recipe.calibration is not None,
            "plugins": list(setup.config.plugins),
            "resolution": resolution(len(operator.channels) - len(recipe.left_out)),
        }
        self.sink.announce(operator, info)
