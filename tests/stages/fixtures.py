"""Stages that misbehave, or use one part of the protocol."""

import os
import threading
import time

import numpy as np

import rtinv


class Double(rtinv.Stage):
    """Doubles the EEG, until its fault begins."""

    class Settings(rtinv.Settings):
        fault: str = ""
        after: int = 100

    seen = 0

    def transform(self, eeg):
        self.seen += len(eeg)
        fault = self.settings.fault if self.seen > self.settings.after else ""
        eeg *= 2
        while fault == "spin":
            pass
        if fault == "block":
            threading.Event().wait(100)
        if fault == "exit":
            raise SystemExit
        if fault == "slow":
            self.seen = -(10**9)
            time.sleep(0.5)
        return {"shape": eeg[1:], "nan": eeg * np.nan}.get(fault, eeg) * (1 / (fault != "raise"))


class Echo(rtinv.Stage):
    class Settings(rtinv.Settings):
        window: float = 0.0
        sleep: float = 0.0

    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.window = settings.window

    def observe(self, block):
        time.sleep(self.settings.sleep)
        header = {"sample": block.sample, "gap": block.gap, "time": block.times[0]}
        self.context.publish("echo", header, np.hstack([block.eeg, block.modes, block.regions]))

    def marker(self, marker):
        self.context.publish("heard", marker._asdict())

    def gap(self, count):
        self.context.publish("heard", {"lost": count})

    def close(self):
        self.context.publish("closed")


def scaled(leadfield, factor):
    print("the work may print")
    return {"leadfield": leadfield * factor, "pid": os.getpid()}


class Proposer(rtinv.Stage):
    class Settings(rtinv.Settings):
        operator: bool = False

    asked = False

    def observe(self, block):
        if not self.asked:
            self.asked = True
            arguments = {"leadfield": block.operator.head.leadfield, "factor": 2}
            self.context.in_process(scaled, arguments, self.done)

    def done(self, result):
        head = self.context.operator.head.with_leadfield(result["leadfield"])
        self.context.publish("worked", {"pid": result["pid"]})
        self.context.propose(rtinv.make_operator(head, "dspm") if self.settings.operator else head)


class Vandal(rtinv.Stage):
    class Settings(rtinv.Settings):
        deed: str

    def observe(self, block):
        self.context.alarm("test", "raised before the deed")
        deeds = {
            "write": lambda: block.modes.fill(0),
            "forge": lambda: self.context.publish("sources"),
            "header": lambda: self.context.publish("mine", {"value": object()}),
            "model": lambda: self.context.propose(block.operator.head.pick(["Fz", "Cz", "Pz"])),
            "thread": lambda: self.context.in_thread(lambda: 1 / 0, print),
        }
        deeds[self.settings.deed]()
