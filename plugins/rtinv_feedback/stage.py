"""The stage `feedback`: read the gauge at each hop, apply the rule, and publish."""

import cmath
import math
from pathlib import Path
from typing import Any

import rtinv
from rtinv_feedback.baseline import Baseline
from rtinv_feedback.delay import measure_delay
from rtinv_feedback.fitted import stored
from rtinv_feedback.fitted.triggers import Triggers
from rtinv_feedback.log import Sham, for_session, free_name
from rtinv_feedback.protocol import Protocol
from rtinv_feedback.rule import Verdict
from rtinv_feedback.schedule import Phase, Schedule
from rtinv_feedback.sending.outputs import Outputs

_ALARM_ONSET = 0.5  # s by which an alarm may come after its cause
_SILENCE = 1e-9  # V
_STEP = 0.25  # standard deviations by which the operator moves the threshold
_PATTERN_EVERY = 5.0  # s, for a subscriber that comes late
_DEGREES = "°"
_REPLAYED = {"value", "z", "threshold", "level", "measure", "unit", "direction"}


class Feedback(rtinv.Stage):
    """One neurofeedback protocol. See docs/guides/feedback.md."""

    Settings = Protocol

    def __init__(self, settings: Protocol, context: rtinv.Context) -> None:
        super().__init__(settings, context)
        settings.check_bands(context)
        self._hop = settings.hop(context.sfreq)
        self.window = self._hop / context.sfreq  # so every value falls at the end of a block
        self._baseline = Baseline(settings, context)
        if settings.load_baseline:
            path = for_session(settings.load_baseline, context.session)
            self._baseline.restore(stored.load(path, settings, context))
        self._delay = measure_delay(settings, context)
        self._schedule = Schedule(settings)
        self._sham = settings.sham and Sham(settings.sham, settings.sham_protocol, context.name)
        self._triggers = Triggers(settings.trigger, self.window) if settings.trigger else None
        self._paused = not settings.autostart
        self._seen = 0
        self._end = 0  # the sample after the last one seen
        self._alarm_until = self._gap_until = 0  # the last ends of windows that hold such samples
        self._elapsed = 0  # samples since the baseline
        self._held = self._rewarded = 0  # hops
        self._learnt = 0  # readings in a row that the rule has taken
        self._missed = 0  # triggers
        self._pattern_at = 0  # the sample at which it is next published
        self._saved: Path | None = None
        self._phase: Phase | None = None
        unit = _DEGREES if settings.measure == "phase" else self._unit
        self._outputs = Outputs(settings, context, unit, self._delay)

    @property
    def _unit(self) -> str:
        return str(self.settings.unit(self._baseline.operator.unit))

    def observe(self, block: rtinv.Block) -> None:
        baseline, end = self._baseline, block.sample + len(block.times)
        if not self._seen:
            self._end = block.sample
        if block.operator.model != baseline.operator.model or block.sample != self._end:
            self._break_at(block)
        training = self._phase is not None and self._phase.number and baseline.rule.ready
        if training and not self._paused and not baseline.refusal:
            self._elapsed += end - self._end
        self._seen, self._end = self._seen + len(block.times), end
        block = baseline.as_measured(block)
        self._vet(block)
        baseline.push(block)
        if end % self._hop == 0 and self._seen >= baseline.gauge.size:
            self._read(float(block.times[-1]))

    def marker(self, marker: rtinv.Marker) -> None:
        if not marker.is_action:
            return
        action, _, name = marker.label.partition(" ")
        if action == "baseline":
            self._baseline.begin()
            self._paused, self._learnt, self._saved = False, 0, None
        elif action in ("pause", "resume"):
            self._paused = action == "pause"
        elif action in ("raise", "lower") and name == self.context.name:
            self._baseline.rule.shift += _STEP if action == "raise" else -_STEP
            if self._saved:
                self._save()

    def close(self) -> None:
        self._outputs.close()
        if not self._baseline.rule.ready:
            self.context.report(
                "The data ended within the baseline. Shorten it with "
                f"--set plugins.{self.context.name}.baseline=SECONDS."
            )

    def _break_at(self, block: rtinv.Block) -> None:
        """The block follows lost samples, or has a new operator."""
        baseline, before, unit = self._baseline, self._baseline.operator, self._unit
        baseline.tape.cut()
        if block.sample != self._end:
            baseline.interrupt()
        if block.operator.model != before.model:
            baseline.follow(block.operator)
            self._learnt = self._pattern_at = 0
            if before.lag != block.operator.lag:
                self._delay = measure_delay(self.settings, self.context)
            if unit != self._unit and self.settings.threshold is not None:
                self.context.report(
                    f'The unit was "{unit}", and the threshold is now read in "{self._unit}".'
                )
        if self._seen:
            self._gap_until = block.sample + baseline.gauge.memory

    def _vet(self, block: rtinv.Block) -> None:
        """Keep what cannot be trusted out of the baseline, and note how long it will show."""
        rule, tape, gauge = self._baseline.rule, self._baseline.tape, self._baseline.gauge
        if not block.trusted:
            onset = round(_ALARM_ONSET * self.context.sfreq)
            rule.forget(min(self._learnt, onset // self._hop))
            self._learnt = 0
            tape.cut(0 if rule.ready else onset)
            self._alarm_until = self._end + gauge.memory
        elif abs(block.eeg).max() < _SILENCE:  # no signal must not pass for low power
            tape.cut()
            self._gap_until = self._end + gauge.memory
        elif self._paused:
            tape.cut()
        elif not rule.ready and block.sample >= self._alarm_until - gauge.size:
            tape.add(block)

    def _read(self, time: float) -> None:
        baseline, rule = self._baseline, self._baseline.rule
        reading, artifact = baseline.read()
        verdict, phase = Verdict() if baseline.refusal else rule.judge(reading), self._advance()
        spoilt = "alarm" if artifact or self._end < self._alarm_until else None
        spoilt = spoilt or ("gap" if self._end < self._gap_until else None)
        training = phase.state == "training" and not spoilt
        self._held = self._held + 1 if training and verdict.met and not verdict.inhibited else 0
        reward = self._held > 0 and (self._held - 1) * self.window >= self.settings.dwell - 1e-9
        settled = not spoilt and self._seen >= baseline.gauge.memory
        if self._triggers:
            self._trigger(self._triggers, time, reward and settled, settled)
        message = self._message(time, float(reading[0]), verdict, phase, spoilt, reward)
        self._outputs.send("feedback", message)
        if settled and (phase.state == "baseline" or (training and not verdict.inhibited)):
            rule.learn(reading)
            self._learnt += 1
            if phase.state == "baseline" and rule.ready:
                self._complete()
        else:
            self._learnt = 0
        if self._end >= self._pattern_at and rule.ready and not baseline.refusal:
            self._publish_pattern()

    def _trigger(self, triggers: Triggers, time: float, wanted: bool, settled: bool) -> None:
        context, gauge, design = self.context, self._baseline.gauge, self._baseline.design
        newest = time + self._baseline.operator.lag / context.sfreq
        if wanted and (due := triggers.due(gauge, design, newest)) is not None:
            if context.live and due < context.now():
                self._missed += 1
                if self._missed in (1, 10, 100, 1000):
                    context.report(
                        f"Triggers that were too late to send: {self._missed}. Raise their lead."
                    )
            else:
                message = {"time": time, "due": due, "phase": self.settings.trigger.phase}
                self._outputs.send("trigger", message | {"frequency": design.frequency})
                triggers.sent(due)
        if not settled:
            triggers.forget()
        for due, error in triggers.errors(gauge, design, time):
            context.publish("trigger-error", {"due": due, "error": error})

    def _message(
        self,
        time: float,
        value: float,
        verdict: Verdict,
        phase: Phase,
        spoilt: str | None,
        reward: bool,
    ) -> dict[str, Any]:
        settings, context, baseline = self.settings, self.context, self._baseline
        training, inhibited = phase.state == "training" and not spoilt, verdict.inhibited
        shown = {
            "value": value,
            "z": verdict.z,
            "threshold": verdict.threshold,
            "level": verdict.level,
            "measure": settings.measure,
            "direction": settings.direction,
            "unit": self._unit,
        }
        if settings.measure == "phase":
            degrees = math.degrees(cmath.phase(baseline.gauge.through(baseline.design.taps))) % 360
            shown |= {"value": degrees, "unit": _DEGREES, "amplitude": value}
        if self._sham and phase.number:
            earlier = self._sham.at(self._elapsed / context.sfreq)
            shown = earlier.model_dump(include=_REPLAYED) | {"own_value": value}
            reward, inhibited = training and earlier.reward, earlier.state == "inhibited"
        if reward:
            self._rewarded += 1
        state = "inhibited" if training and inhibited else phase.state
        if spoilt and state not in ("done", "paused", "refused"):
            state = spoilt
        if spoilt or state == "paused":
            shown["level"] = 0.0
        # The smoothing's lag is already a part of the delay.
        newest = time + baseline.operator.lag / context.sfreq
        return shown | {
            "time": time,
            "sample": self._end - 1,
            "sfreq": 1 / self.window,
            "reward": reward,
            "state": state,
            "block": phase.name,
            "block_number": phase.number,
            "remaining": phase.remaining,
            "score": self._rewarded * self.window,
            "band": baseline.design.band,
            "provisional": settings.fitted and not phase.number,
            "delay": self._delay,
            "latency": context.now() - newest if context.live else None,
        }

    def _advance(self) -> Phase:
        """The block that is running. A new one is marked."""
        rule = self._baseline.rule
        phase = Phase(0, "baseline", "baseline", rule.missing * self.window)
        if self._baseline.refusal:
            phase = Phase(0, "baseline", "refused", None)
        elif rule.ready:
            phase = self._schedule.at(self._elapsed / self.context.sfreq)
        if self._phase is None or phase.number != self._phase.number:
            self.context.mark(f"{self.context.name}/{phase.name}")
        self._phase = phase
        return phase._replace(state="paused") if self._paused and phase.state != "done" else phase

    def _complete(self) -> None:
        self._baseline.complete()
        self._pattern_at = 0
        if self._baseline.refusal:
            return
        if self.settings.peak:
            band = "{:.1f} to {:.1f} Hz".format(*self._baseline.design.band)
            self.context.report(f"The band follows the person's peak: {band}.")
        if self.settings.save_baseline and self.context.live:
            self._saved = None  # however it came to be taken again, it gets a file of its own
            self._save()
        elif self.settings.save_baseline:
            self.context.report("Only a live session saves its baseline. Use `rtinv replay`.")

    def _save(self) -> None:
        wanted = for_session(self.settings.save_baseline, self.context.session)
        try:
            wanted.parent.mkdir(parents=True, exist_ok=True)
            self._saved = self._saved or free_name(wanted)
            stored.save(self._saved, self._baseline.stored(), self.settings, self.context)
        except OSError as error:
            self.context.report(f'Cannot save the baseline to "{wanted}": {error.strerror}.')
        else:
            self.context.report(f'The baseline is saved in "{self._saved}".')

    def _publish_pattern(self) -> None:
        design, operator = self._baseline.design, self._baseline.operator
        repeat = round(_PATTERN_EVERY * self.context.sfreq) if self.context.live else 1 << 62
        self._pattern_at = self._end + repeat
        if self.settings.spatial == "personal" and design.pattern is not None:
            header = {"channels": operator.channels, "scalp": design.pattern, "band": design.band}
            header |= {
                "electrode": operator.channels[design.electrode],
                "frequency": design.frequency,
            }
            cortex = abs(operator.apply(design.pattern[None]))
            self.context.publish("pattern", header, cortex / cortex.max())
