"""The one path that live, replayed and offline data all take. It needs no loop or socket."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rtinv.config.schema import CalibrationSettings, Config
from rtinv.errors import InputError
from rtinv.inputs.stream import Change, Chunk, Marker
from rtinv.inputs.units import Scaling, volts_per
from rtinv.pipeline.filtering import Filtered, HealthChange
from rtinv.pipeline.model import changes
from rtinv.pipeline.model.baseline import BaselineCollector
from rtinv.pipeline.model.info import FEW_ELECTRODES, describe_operator, resolution
from rtinv.pipeline.model.recipe import DEFAULT_BASELINE, Recipe
from rtinv.pipeline.model.second_look import SecondLook
from rtinv.pipeline.samples import Estimates, Samples, split
from rtinv.pipeline.signal_notes import SignalNotes
from rtinv.pipeline.steps import Steps
from rtinv.results.recorder import Recorder
from rtinv.stages.actions import OPERATOR, checked_action
from rtinv.stages.protocol import Block


class Pipeline:
    """Takes chunks on a steady time axis through the steps. Making one begins the session."""

    def __init__(self, steps: Steps, scaling: Scaling, recorder: Recorder | None = None) -> None:
        self.steps = steps
        self.plan = steps.plan
        self.scaling = scaling
        self.factors = steps.plan.factors(scaling)
        self.recorder = recorder
        self._sink = steps.surroundings.sink
        self._warn = steps.surroundings.warn
        self._live = steps.surroundings.post is not None
        self._baseline = steps.first_baseline
        self.learn: Callable[[], object] = self.publish_quality  # a crowd does it in its own time
        self._notes = SignalNotes(steps.plan.config.signal.keep)
        self._second_look = SecondLook(steps.plan, self._warn)
        self._tell_how_it_begins()
        self._announce()
        steps.stages.start()

    @property
    def calibrating(self) -> bool:
        return self._baseline is not None

    def is_routine(self, count: int) -> bool:
        """Whether so many samples only pass the steps, with nothing to collect or to swap."""
        look = self._second_look
        return (
            self._baseline is None
            and (look.done or count <= look.room)
            and not self.steps.swaps.building
        )

    def look_again(self, stored: np.ndarray) -> None:
        """After samples have passed the steps: check what was inferred of the input."""
        if not self._second_look.done and (unit := self._second_look.push(stored, self.scaling)):
            self.act(f"unit {unit}")

    def push(self, chunk: Chunk, expand: bool = True) -> None:
        """Process samples of all channels, as stored. Without `expand`, skip `sources`."""
        look = self._second_look
        while not look.done and len(chunk.times):
            part, chunk = chunk.rows(0, look.room), chunk.rows(look.room)
            self._push(part, expand)
            self.look_again(part.data)
        if len(chunk.times) or chunk.gap:
            self._push(chunk, expand)

    def _push(self, chunk: Chunk, expand: bool) -> None:
        steps = self.steps
        if chunk.gap:
            self.skip(chunk.gap)
        # While an operator is on its way, the exact sample of each verdict on health matters.
        may_overrun = self._live and not steps.swaps.building and not self.calibrating
        for piece in steps.filtering.pieces(chunk, may_overrun):
            filtered = steps.filtering.push(piece, self.factors)
            if self._baseline is not None:
                self._calibrate(self._baseline, filtered)
            self._image(filtered.samples, expand)
            if steps.cleaning.has_news:
                self.learn()
            if change := steps.filtering.judge(filtered):
                self.follow_health(change)
            for marker in steps.triggers.markers(piece):
                steps.stages.mark(marker)
        if self.recorder:
            self.recorder.samples(chunk)

    def _image(self, samples: Samples, expand: bool) -> None:
        steps = self.steps
        if not len(samples.times):
            return
        if steps.stages.transforming:
            samples = samples._replace(eeg=steps.stages.transform(samples.eeg))
        rest: Samples | None = samples
        while rest is not None:
            self._swap_if_due()
            part, rest = split(rest, self._undisturbed(len(rest.times)))
            estimates = steps.projection.push(steps.cleaning.push(part))
            steps.clock.advance(len(part.times), float(part.times[-1]))
            self.publish(estimates, expand)

    def publish(self, estimates: Estimates | None, expand: bool) -> None:
        if estimates is None:
            return
        steps, stages = self.steps, self.steps.stages
        missing = stages.missing(estimates.sample)
        header = steps.results.header(estimates, stages.alarms, stages.repaired, missing)
        for kind, own_header, data in steps.results.messages(estimates, header, expand):
            self._sink.send(kind, own_header, data)
        if self._sink.wants("power"):
            steps.power_sender.send(steps.power.push(estimates, header))
        else:
            steps.power.flush()
        if stages.observing:
            sample, gap, (times, eeg, uncleaned, unrepaired), modes, operator = estimates
            marks = gap, stages.alarms, stages.repaired
            stages.observe(
                Block(sample, times, eeg, modes, operator, *marks, uncleaned, unrepaired)
            )

    def publish_quality(self, in_full: bool = True) -> None:
        steps = self.steps
        for header in steps.cleaning.judge(steps.filtering.defects, steps.clock, in_full):
            if in_full:
                self._sink.send("quality", header)
            for note in self._notes.of_quality(header, steps.clock.sample / steps.clock.sfreq):
                self._warn(note)

    def mark(self, marker: Marker) -> None:
        """Take a marker from outside the stream, on the EEG's clock."""
        if marker.source == OPERATOR:  # a stream of that name must not steer the session
            marker = marker._replace(source=f"{OPERATOR} (stream)")
        self._mark(marker)

    def act(self, action: str) -> None:
        """Do what the operator asks, after the newest sample. Stages learn of it as a marker."""
        verb, _, name = checked_action(action).partition(" ")
        clock = self.steps.clock
        if verb == "method":
            self.reconfigure(changes.with_method(self.plan.config, name))
        elif verb in ("exclude", "include"):
            changes.check_electrode(name, self.plan.layout.names)
            change = partial(changes.with_electrode, name, verb == "include")
            self.steps.swaps.change(clock.sample, change)
        elif verb == "unit":
            self._change_unit(name)
        self._mark(Marker(clock.time, action, OPERATOR))

    def _change_unit(self, unit: str) -> None:
        if (factor := volts_per(unit)) is None:
            raise InputError(f'"{unit}" is no unit. Give V, mV, uV or nV.')
        reason = f"The signal's size now shows that its unit is {unit}, not {self.scaling.unit}."
        scales = np.array([channel.scale for channel in self.plan.eeg_channels])
        declared = any(volts_per(channel.unit) == factor for channel in self.plan.eeg_channels)
        self.scaling = Scaling(scales * factor, unit, reason, not declared)
        self.factors = self.plan.factors(self.scaling)
        self.steps.filtering.restart()
        self._warn(f"{reason} The estimates so far had the wrong size. Set --unit to be sure.")
        self.flush()
        self._announce()

    def _mark(self, marker: Marker) -> None:
        self.steps.stages.mark(marker)
        if self.recorder:
            self.recorder.marker(marker)

    def skip(self, count: int) -> None:
        """Step over samples that were lost. Nothing is smoothed or averaged across them."""
        steps = self.steps
        self.flush()
        lost = steps.filtering.skip(count)
        steps.projection.skip(lost)
        steps.stages.gap(lost)
        steps.clock.skip(lost)
        if self.recorder:
            self.recorder.gap(count)

    def end_epoch(self) -> None:
        """What follows belongs to another event. Nothing is filtered or smoothed across."""
        self.flush()
        self.steps.filtering.restart()

    def flush(self) -> None:
        """Publish what is held back."""
        self.publish(self.steps.projection.flush(), expand=True)
        self.steps.power_sender.send(self.steps.power.flush())

    def recalibrate(self, seconds: float) -> None:
        """Take a baseline from now on, and use it when it is complete."""
        plan, head = self.plan, self.steps.swaps.operator.head
        self._baseline = BaselineCollector(plan.config, head, plan.description.sfreq, seconds)
        self._warn(f"Calibrating on the next {seconds:g} s.")

    def change(self, change: Change) -> None:
        """Do what a server's control asks for, after the newest sample. A recording repeats it."""
        if self.recorder:
            self.recorder.change(change)
        tables = {
            "inverse": change.inverse,
            "calibration": CalibrationSettings.parse(change.calibration),
        }
        self.reconfigure(self.plan.config.model_copy(update=tables))
        if change.forget:
            self._baseline, settings = None, self.plan.config.calibration
            self.steps.swaps.set(self.steps.clock.sample, calibration=None, settings=settings)
        if seconds := change.baseline:
            self.recalibrate(seconds)
        elif change.forget and replace(self.steps.swaps.recipe, calibration=None).needs_baseline:
            self.recalibrate(DEFAULT_BASELINE)

    def reconfigure(self, config: Config) -> None:
        """Take on another method, or other settings for calibrating."""
        swaps = self.steps.swaps
        before, self.plan = self.plan.config, replace(self.plan, config=config)
        if config.inverse != before.inverse:
            values: dict[str, Any] = {"method": config.method, "options": self.plan.options()}
            if replace(swaps.recipe, **values).needs_baseline and not self.calibrating:
                self.recalibrate(DEFAULT_BASELINE)
            swaps.set(self.steps.clock.sample, proposed=None, **values)

    def _undisturbed(self, count: int) -> int:
        """How many of the next samples pass before an operator is due or a stage may act.

        Offline, a stage's alarm or proposal then falls on the same sample in any chunking.
        """
        swaps, sample = self.steps.swaps, self.steps.clock.sample
        if swaps.due is not None:
            count = min(count, swaps.due - sample)
        if not self._live:
            count = self.steps.stages.room(sample - swaps.operator.lag, count)
        return count

    def _swap_if_due(self) -> None:
        swaps, sample = self.steps.swaps, self.steps.clock.sample
        while swaps.due is not None and swaps.due <= sample:
            self.flush()
            if self.recorder:
                self.recorder.swap(swaps.asked, sample)
            self.steps.projection.use(swaps.take(sample))
            self.steps.cleaning.use(swaps.recipe.good)
            self._announce()

    def _calibrate(self, baseline: BaselineCollector, filtered: Filtered) -> None:
        def calibrated(recipe: Recipe) -> Recipe:
            settings = self.plan.config.calibration
            return replace(recipe, calibration=baseline.finish(self._warn), settings=settings)

        taken = baseline.push(filtered.volts, filtered.samples.eeg, self.steps.filtering.bad)
        if not baseline.missing:
            self._baseline = None
            self.steps.swaps.change(self.steps.clock.sample + taken, calibrated)

    def follow_health(self, change: HealthChange) -> None:
        swaps, clock = self.steps.swaps, self.steps.clock
        sample = clock.sample - change.ago
        for note in self._notes.of_health(change, sample / clock.sfreq):
            self._warn(note)
        if change.bad.keys() != change.before.keys():
            if swaps.recipe.proposed:
                self._warn(
                    "A plugin's operator cannot follow that change, so the engine's is used."
                )
            swaps.set(sample, bads=tuple(change.bad), proposed=None)

    def _tell_how_it_begins(self) -> None:
        notes, count = self.plan.notes(self.scaling), len(self.plan.layout.names)
        if count <= FEW_ELECTRODES:
            notes.append(resolution(count))
        if self.steps.cleaning.limits:
            notes.append(self.steps.cleaning.limits)
        if self._baseline is not None:
            seconds = self._baseline.missing / self.steps.clock.sfreq
            notes.append(f"Calibrating on the first {seconds:g} s.")
        for note in notes:
            self._warn(note)

    def _announce(self) -> None:
        steps, plan, clock = self.steps, self.plan, self.steps.clock
        operator, recipe = steps.swaps.operator, steps.swaps.recipe
        info = describe_operator(operator) | {
            "sample": clock.sample,
            "time": clock.time,
            "sfreq": clock.sfreq,
            "stream": plan.description.name,
            "band": plan.config.signal.band,
            "delay": steps.filtering.design.delay + operator.lag / clock.sfreq,
            "clean": self.steps.plan.cleans,
            "keep": list(plan.config.signal.keep),
            "input_unit": self.scaling.unit,
            "input_unit_reason": self.scaling.reason,
            "ignored": plan.layout.ignored,
            "bads": recipe.left_out,
            "excluded": list(recipe.excluded),
            "calibrated": recipe.calibration is not None,
            "plugins": list(plan.config.plugins),
            "resolution": resolution(len(operator.channels) - len(recipe.left_out)),
        }
        if epochs := plan.description.epochs:
            duration = epochs.length / plan.description.sfreq
            info["epochs"] = {"tmin": epochs.tmin, "duration": duration, "average": epochs.average}
        self._sink.announce(operator, info)
