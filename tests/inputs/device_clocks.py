"""A seeded generator of devices, whose true times are known, each with one disturbance."""

from typing import NamedTuple

import numpy as np

SECONDS = 24


class Device(NamedTuple):
    nominal: float
    true: np.ndarray  # for each sample that arrives
    stamps: np.ndarray
    arrivals: np.ndarray
    chunk: int
    lost: int
    jitter: float
    over: float  # the true time at which the disturbance has ended


def device(kind, seed):
    rng = np.random.default_rng(seed)
    nominal = float(rng.choice([128, 250, 256, 500, 1000]))
    chunk = max(1, round(nominal * rng.choice([0.008, 0.04, 0.05, 0.2])))
    count = round(SECONDS * nominal) // chunk * chunk
    true = 5000 + np.arange(count) / nominal * (1 + rng.uniform(-1e-4, 1e-4))
    rows = np.arange(count)

    def for_each_chunk(values):
        return np.repeat(values, chunk)

    due = for_each_chunk(true[chunk - 1 :: chunk])
    jitter = rng.choice([0, 0.0002, 0.001])
    stamps = true + for_each_chunk(rng.normal(0, jitter, count // chunk))
    network = 0.002 + for_each_chunk(rng.exponential(rng.choice([0.0003, 0.003]), count // chunk))
    at = round(rng.uniform(2, 12) * nominal) // chunk * chunk
    size = float(np.exp(rng.uniform(np.log(0.03), np.log(3))))
    later, one = rows >= at, (rows >= at) & (rows < at + chunk)
    sent, keep, over = due, np.ones(count, bool), true[at + chunk]
    hang = np.where(later, np.maximum(due, due[at] + size), due)
    if kind == "late chunk":
        stamps, sent, over = stamps + size * one, hang, over + size
    elif kind == "early chunk":
        stamps = stamps - size * one
    elif kind in ("step ahead", "step back", "reset"):
        stamps = stamps + later * {"step ahead": size, "step back": -size, "reset": -4000}[kind]
    elif kind == "network hangs":
        sent, over = hang, over + size
    elif kind == "network slows":
        network = network + size * later
    elif kind == "sender hangs":
        stamps, sent, over = stamps + hang - due, hang, over + size
    elif kind == "sender catches up slowly":
        backlog = later * np.maximum(0, size - (due - due[at]) / 2)
        stamps, sent, over = stamps + backlog, due + backlog, over + 2 * size
    elif kind == "sender is late for a while":
        size = min(size, 0.5)
        backlog = size * (later & (due < due[at] + 1.5))
        sent = np.maximum.accumulate(due + backlog)
        stamps, over = stamps + sent - due, over + 1.5 + size
    elif kind == "step ahead in a hang":
        stamps, sent, over = stamps + size * later, hang, over + size
    elif kind == "loss":
        keep, over = ~(later & (rows < at + chunk * np.ceil(size * nominal / chunk))), over + size
    elif kind == "counted":
        stamps, slow = true, 1 + rng.choice([-1, 1]) * rng.uniform(0.003, 0.04)
        true, sent = 5000 + (true - 5000) * slow, 5000 + (due - 5000) * slow
    elif kind == "milliseconds":
        stamps = 1000 * stamps
    else:
        assert kind == "none"
    arrivals = np.maximum.accumulate(sent + network)
    return Device(
        nominal, true[keep], stamps[keep], arrivals[keep], chunk, (~keep).sum(), jitter, over
    )


KINDS = [
    *("none", "late chunk", "early chunk", "step ahead", "step back", "reset", "loss"),
    *("network hangs", "network slows", "sender hangs", "sender catches up slowly"),
    *("sender is late for a while", "step ahead in a hang", "milliseconds"),
]
