"""Each electrode's noise on a head, in characters."""

import asyncio

import numpy as np

from rtinv.cli.terminal import tell
from rtinv.head.electrodes.flat import flattened
from rtinv.transport.channel import Channel
from rtinv.transport.wire import Header

_ROWS, _COLUMNS = 13, 45
_STEADY, _LONGEST_PAUSE = 3.0, 600.0  # s
_MARKS = {"good": "", "noisy": "!", "bridged": "=", "reference": "r"}
LEGEND = "noise in µV; ! noisy, = bridged, x left out, r reference"


def head_picture(quality: Header, electrodes: np.ndarray | None) -> list[str]:
    """Where electrodes would overlap, the worse one is shown."""
    cells = np.full((_ROWS, _COLUMNS), " ")
    turn = np.linspace(0, 2 * np.pi, 64)
    for x, y in zip(np.cos(turn), np.sin(turn), strict=True):
        cells[_cell(x, y)] = "."
    cells[_cell(0, -1)] = "^"
    taken = np.zeros(cells.shape, bool)
    noise, states = quality["noise"], quality["state"]
    places = flattened(electrodes, len(states)) * [0.86, 0.9]
    for k in sorted(range(len(states)), key=lambda k: (states[k] == "good", -noise[k])):
        text = f"{min(noise[k] * 1e6, 999):.0f}{_MARKS[states[k]]}" if states[k] in _MARKS else "x"
        row, column = _cell(*places[k])
        start = column - len(text) // 2
        if not taken[row, start : start + len(text)].any():
            cells[row, start : start + len(text)] = list(text)
            taken[row, max(0, start - 1) : start + len(text) + 1] = True
    return ["".join(row).rstrip() for row in cells]


def _cell(x: float, y: float) -> tuple[int, int]:
    return round((y + 1) / 2 * (_ROWS - 1)), round((x + 1) / 2 * (_COLUMNS - 1))


async def show_electrodes(channel: Channel) -> None:
    """Print the head once its noise is learnt, and again when the electrodes' states change.

    Contacts are mended at the start, so each picture is followed by twice the pause of the last.
    """
    shown, before, pause = None, None, _STEADY
    while True:
        await asyncio.sleep(_STEADY)
        quality = channel.quality
        states = quality.get("state")
        if states and states != shown and (shown is None or states == before) and _learnt(channel):
            shown = states
            title = f"Quality: {quality['verdict']}. {quality['message']} ({LEGEND})"
            tell("\n".join([title, *head_picture(quality, channel.info["electrodes"])]))
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
        before = states


def _learnt(channel: Channel) -> bool:
    quality = channel.quality
    current = quality["channels"] == channel.info["channels"]
    return bool(current and quality["sample"] >= _STEADY * quality["n_samples"])
