"""A session in the terminal, as seen by an ordinary subscriber."""

import asyncio
import time
from collections import deque
from collections.abc import Callable

import numpy as np
from rich.live import Live

from rtinv.base.text import printable
from rtinv.cli.head_picture import LEGEND, head_picture
from rtinv.cli.terminal import console, table
from rtinv.transport.subscriber import Frame, Subscriber
from rtinv.transport.wire import is_quality

KINDS = ("status", "power", "quality", "dipole", "conductivity")
_STRONGEST = 5
_SILENT = 3.0  # s without a status

Rows = list[tuple[str, str]]


def millimetres(position: np.ndarray) -> str:
    return "({:+4.0f}, {:+4.0f}, {:+4.0f}) mm".format(*np.multiply(position, 1000))


def peak_rows(power: Frame) -> Rows:
    return [("estimated location", millimetres(power["location"]))]


class Monitor:
    """Redraws in place on a terminal. Elsewhere it prints a block each second."""

    def __init__(self, waiting: str, locate: Callable[[Frame], Rows] = peak_rows) -> None:
        self.delays: deque[float] = deque(maxlen=200)  # from push to receipt, where that is known
        self._waiting = waiting
        self._locate = locate
        self.latest: dict[str, Frame] = {}
        self._heard = 0.0

    async def follow(self, frames: Subscriber) -> None:
        async for frame in frames:
            self.latest[frame.kind] = frame
            self._heard = time.monotonic()

    async def show(self) -> None:
        screen = console()
        while not screen.is_terminal:
            try:
                await asyncio.sleep(1)
            finally:  # also at the end, so that a short look is not empty
                lines = (f"{name:<20}{value}" for name, value in self._rows())
                print(printable("\n".join(lines)), end="\n\n", flush=True)
        with Live(console=screen, auto_refresh=False) as live:
            while True:
                live.update(table(self._rows()), refresh=True)
                await asyncio.sleep(0.25)

    def _rows(self) -> Rows:
        status, power = self.latest.get("status"), self.latest.get("power")
        if status is None or time.monotonic() - self._heard > _SILENT:
            return [("state", self._waiting)]
        rows = [("state", f"{status['state']}  {status['message']}")]
        if power is not None and status["state"] == "running":
            rows += (
                self._locate(power) + _skull(self.latest.get("conductivity")) + _strongest(power)
            )
        if status["state"] == "running":
            rows += _quality(self.latest.get("quality"))
        if self.delays:
            rows.append(("latency", f"{1000 * np.median(self.delays):.2f} ms, LSL push to receipt"))
        elif status["latency"] is not None:
            rows.append(("latency", f"{1000 * status['latency']:.2f} ms in the engine"))
        counts = f"{status['received']:,} received, {status['lost']:,} lost"
        rows.append(("samples", f"{counts}, {status['shed'] + status['shed_sources']:,} shed"))
        for name in status["alarms"]:
            if name in status.header.get("repaired", ()):
                rows.append(("alarm", f"from {name}; its cause was repaired"))
            else:
                rows.append(("ALARM", f"from {name}; do not trust the map"))
        rows += [
            (name, f"{it['state']}  {it['message']}") for name, it in status["plugins"].items()
        ]
        return rows + [("note", warning) for warning in status["warnings"][-3:]]


def _quality(quality: Frame | None) -> Rows:
    if quality is None or quality.info is None or not is_quality(quality.kind, quality.header):
        return []
    picture = head_picture(quality.header, quality.info["electrodes"])
    rows = [("quality", f"{quality['verdict']}  {quality['message']}"), ("electrodes", LEGEND)]
    return rows + [("", line) for line in picture]


def _skull(estimate: Frame | None) -> Rows:
    if estimate is None:
        return []
    if not estimate["identifiable"]:
        return [("skull, estimated", f"not identifiable: {estimate['reason']}")]
    low, high = estimate["interval"]
    spread = f"90% from {low:.4f} to {high:.4f}, {estimate['n_events']} events"
    return [("skull, estimated", f"{estimate['sigma']:.4f} S/m, {spread}")]


def _strongest(power: Frame) -> Rows:
    strength = np.array(power["region_power"])
    if power.info is None or not strength.any():
        return []
    return [
        (
            "" if rank else "strongest regions",
            f"{power.info['regions'][k]:<28}{'█' * round(24 * strength[k] / strength.max())}",
        )
        for rank, k in enumerate(np.argsort(-strength)[:_STRONGEST])
    ]
