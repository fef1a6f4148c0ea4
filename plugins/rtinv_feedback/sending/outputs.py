"""Where a protocol's messages go: the session's sink, and live also LSL, OSC and a log."""

import threading
from functools import partial
from typing import Any

import rtinv
from rtinv_feedback import places
from rtinv_feedback.log import Log
from rtinv_feedback.protocol import Protocol
from rtinv_feedback.sending.senders import LslSender, OscSender

_STALL = 0.25  # s without a value, after which a reward is withdrawn


class Outputs:
    def __init__(self, settings: Protocol, context: rtinv.Context, unit: str, delay: float) -> None:
        self._context = context
        self._last: dict[str, Any] | None = None
        self._closed = threading.Event()
        self._senders: list[Log | LslSender | OscSender] = []
        if context.live:
            self._open(settings, unit, delay)
            self._watch(None)

    def send(self, kind: str, message: dict[str, Any]) -> None:
        """Of kind `feedback` or `trigger`."""
        self._context.publish(kind, message)
        if kind == "feedback":
            self._last = message
        for sender in list(self._senders):
            try:
                (sender.send if kind == "feedback" else sender.trigger)(message)
            except OSError as error:
                self._senders.remove(sender)
                self._context.report(f"The log has stopped: {error.strerror}. Feedback goes on.")

    def close(self) -> None:
        self._closed.set()
        if self._context.live:
            self._withdraw("done")
        for sender in self._senders:
            sender.close()

    def _withdraw(self, state: str) -> None:
        """Receivers hold the last message, so a reward must not be the last that they get."""
        if self._last and self._last["state"] not in (state, "done"):
            self.send("feedback", self._last | {"state": state, "reward": False, "level": 0.0})

    def _watch(self, before: dict[str, Any] | None) -> None:
        if self._closed.is_set():
            return
        if before is self._last:
            self._withdraw("gap")
        now = self._last
        self._context.in_thread(partial(self._closed.wait, _STALL), lambda _: self._watch(now))

    def _open(self, settings: Protocol, unit: str, delay: float) -> None:
        context = self._context
        if settings.osc:
            self._senders.append(OscSender(context, settings.osc))
        if settings.lsl:
            about = {
                "measure": settings.measure,
                "regions": ", ".join(map(places.label, settings.regions)),
                "band": "{:g} {:g}".format(*settings.band),
                "window": settings.seconds,
                "delay": delay,
            }
            rate = context.sfreq / settings.hop(context.sfreq)
            self._senders.append(LslSender(context, rate, unit, about, bool(settings.trigger)))
        if settings.log:
            log = Log(settings.log, settings, context.name, context.session)
            self._senders.append(log)
            context.report(f'Writing its log to "{log.path}".')
