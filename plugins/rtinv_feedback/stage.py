"""The stage `feedback`: read the meter at each hop, apply the rule, and publish."""

import threading
from functools import partial
from typing import Any

import rtinv
from rtinv_feedback import places
from rtinv_feedback.delay import measure_delay
from rtinv_feedback.log import Log, Sham
from rtinv_feedback.meter import Meter, aim
from rtinv_feedback.protocol import Protocol
from rtinv_feedback.rule import Rule
from rtinv_feedback.schedule import Phase, Schedule
from rtinv_feedback.senders import LslSender, OscSender, local_clock
from rtinv_feedback.tape import Tape

_ALARM_ONSET = 0.5  # s by which an alarm may come after its cause
_STALL = 0.25  # s without a sample, after which a reward is withdrawn
_SILENCE = 1e-9  # V
_LEAST_KEPT = 0.5  # of a baseline, for a conversion to stand in for it
_REPLAYED = {"value", "z", "threshold", "level", "measure", "unit", "direction"}


class Feedback(rtinv.Stage):
    """One neurofeedback protocol. See docs/feedback.md."""

    Settings = Protocol

    def __init__(self, settings: Protocol, context: rtinv.Context) -> None:
        super().__init__(settings, context)
        settings.check_bands(context)
        self._hop = settings.hop(context.sfreq)
        self.window = self._hop / context.sfreq  # so every value falls at the end of a block
        self._operator = context.operator
        self._targets = aim(settings, self._operator)
        self._meter = self._new_meter()
        self._delay = measure_delay(settings, context)
        self._rule, self._tape = Rule(settings, 1 / self.window), Tape()
        self._schedule = Schedule(settings)
        self._sham = settings.sham and Sham(settings.sham, settings.sham_protocol, context.name)
        self._seen = 0
        self._end = 0  # the sample after the last one seen
        self._alarm_until = self._gap_until = 0  # the last ends of windows that hold such samples
        self._elapsed = 0  # samples since the baseline
        self._held = self._rewarded = 0  # hops
        self._learnt = 0  # readings in a row that the rule has taken
        self._phase: Phase | None = None
        self._last: dict[str, Any] | None = None
        self._closed = threading.Event()
        self._senders: list[Log | LslSender | OscSender] = []
        if context.live:
            self._open_senders()
            self._watch(-1)

    def observe(self, block: rtinv.Block) -> None:
        count = len(block.times)
        if not self._seen:
            self._end = block.sample
        changed = block.operator.model != self._operator.model
        if changed or block.sample != self._end:
            self._tape.cut()
            if changed:
                self._follow(block.operator)
            self._meter = self._new_meter()
            if self._seen:
                self._gap_until = block.sample + self._meter.memory
        end = block.sample + count
        if self._phase is not None and self._phase.number and self._rule.ready:
            self._elapsed += end - self._end
        self._seen, self._end = self._seen + count, end
        if not block.trusted:
            onset = round(_ALARM_ONSET * self.context.sfreq)
            self._rule.forget(min(self._learnt, onset // self._hop))
            self._learnt = 0
            self._tape.cut(0 if self._rule.ready else onset)
            self._alarm_until = end + self._meter.memory
        elif abs(block.eeg).max() < _SILENCE:  # no signal must not pass for low power
            self._tape.cut()
            self._gap_until = end + self._meter.memory
        elif not self._rule.ready and block.sample >= self._alarm_until - self._meter.size:
            self._tape.add(block)
        self._meter.push(block.modes)
        if end % self._hop == 0 and self._seen >= self._meter.size:
            self._send(self._message(float(block.times[-1])))

    def close(self) -> None:
        self._closed.set()
        if self.context.live:
            self._withdraw("done")
        for sender in self._senders:
            sender.close()
        if not self._rule.ready:
            self.context.report(
                "The data ended within the baseline. Shorten it with "
                f"--set plugins.{self.context.name}.baseline=SECONDS."
            )

    def _message(self, time: float) -> dict[str, Any]:
        settings, context, rule = self.settings, self.context, self._rule
        reading = self._meter.read()
        verdict, phase = rule.judge(reading), self._advance()
        spoilt = "alarm" if self._end < self._alarm_until else None
        spoilt = spoilt or ("gap" if self._end < self._gap_until else None)
        inhibited, training = verdict.inhibited, phase.state == "training" and not spoilt
        self._held = self._held + 1 if training and verdict.met and not inhibited else 0
        reward = self._held > 0 and (self._held - 1) * self.window >= settings.dwell - 1e-9
        settled = not spoilt and self._seen >= self._meter.memory
        if settled and (not rule.ready or (training and not inhibited)):
            rule.learn(reading)
            self._learnt += 1
        else:
            self._learnt = 0
        shown = {
            "value": float(reading[0]),
            "z": verdict.z,
            "threshold": verdict.threshold,
            "level": verdict.level,
            "measure": settings.measure,
            "direction": settings.direction,
            "unit": settings.unit(self._operator.unit),
        }
        if self._sham and phase.number:
            earlier = self._sham.at(self._elapsed / context.sfreq)
            shown = earlier.model_dump(include=_REPLAYED) | {"own_value": shown["value"]}
            reward, inhibited = training and earlier.reward, earlier.state == "inhibited"
        if reward:
            self._rewarded += 1
        state = "inhibited" if training and inhibited else phase.state
        if spoilt:
            shown["level"] = 0.0
            state = "done" if state == "done" else spoilt
        # The smoothing's lag is already a part of the delay.
        newest = time + self._operator.lag / context.sfreq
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
            "delay": self._delay,
            "latency": local_clock() - newest if context.live else None,
        }

    def _advance(self) -> Phase:
        """The block that is running. A new one is marked."""
        phase = Phase(0, "baseline", "baseline", self._rule.missing * self.window)
        if self._rule.ready:
            phase = self._schedule.at(self._elapsed / self.context.sfreq)
        if self._phase is None or phase.number != self._phase.number:
            self.context.mark(f"{self.context.name}/{phase.name}")
        self._phase = phase
        return phase

    def _follow(self, operator: rtinv.Operator) -> None:
        """Carry the baseline over to a new operator, or else take it again."""
        settings, context, rule = self.settings, self.context, self._rule
        before, self._operator = self._operator, operator
        self._targets = aim(settings, operator)
        if before.lag != operator.lag:
            self._delay = measure_delay(settings, context)
        old, new = settings.unit(before.unit), settings.unit(operator.unit)
        if old != new and settings.threshold is not None:
            context.report(f'The unit was "{old}", and the threshold is now read in "{new}".')
        if not rule.needed:
            return
        readings, self._learnt = [], 0
        for modes in self._tape.modes(operator):
            meter = self._new_meter()
            readings += meter.sweep(modes, self._hop)[(meter.memory - 1) // self._hop :]
        if not rule.ready:
            rule.convert(readings)
        elif readings and (self._tape.full or len(readings) >= _LEAST_KEPT * rule.needed):
            rule.convert(readings)
            context.report("The operator has changed, and the baseline is converted to it.")
        else:
            self._rule, self._tape = Rule(settings, 1 / self.window), Tape()
            context.report("Taking the baseline again, because it lacks an electrode now in use.")

    def _new_meter(self) -> Meter:
        return Meter(self.settings, self._targets, self.context.sfreq)

    def _send(self, message: dict[str, Any]) -> None:
        self._last = message
        self.context.publish("feedback", message)
        for sender in list(self._senders):
            try:
                sender.send(message)
            except OSError as error:
                self._senders.remove(sender)
                self.context.report(f"The log has stopped: {error.strerror}. Feedback goes on.")

    def _withdraw(self, state: str) -> None:
        """Receivers hold the last message, so a reward must not be the last that they get."""
        if self._last and self._last["state"] not in (state, "done"):
            self._send(self._last | {"state": state, "reward": False, "level": 0.0})

    def _watch(self, seen: int) -> None:
        if self._closed.is_set():
            return
        if seen == self._seen:
            self._withdraw("gap")
        now = self._seen
        self.context.in_thread(partial(self._closed.wait, _STALL), lambda _: self._watch(now))

    def _open_senders(self) -> None:
        settings, context = self.settings, self.context
        if settings.osc:
            self._senders.append(OscSender(context, settings.osc))
        if settings.lsl:
            about = {
                "measure": settings.measure,
                "regions": ", ".join(map(places.label, settings.regions)),
                "band": "{:g} {:g}".format(*settings.band),
                "window": settings.seconds,
                "delay": self._delay,
            }
            unit = settings.unit(self._operator.unit)
            self._senders.append(LslSender(context, 1 / self.window, unit, about))
        if settings.log:
            log = Log(settings.log, settings, context.name)
            self._senders.append(log)
            context.report(f'Writing its log to "{log.path}".')
