"""Channels and electrode positions from a stream's header, as pyxdf gives it."""

import math
import re
from typing import Any

from rtinv.inputs.files.from_mne import Positions
from rtinv.inputs.stream import Channel

_FIDUCIALS = {"nasion": "Nz", "nas": "Nz", "nz": "Nz", "lpa": "LPA", "rpa": "RPA"}


def _children(node: Any, *path: str) -> list[Any]:
    nodes = [node]
    for name in path:
        nodes = [child for n in nodes if isinstance(n, dict) for child in n.get(name, [])]
    return nodes


def entry(node: Any, *names: str) -> str:
    """The text of the first of these children that has any."""
    found = (child for name in names for child in _children(node, name))
    return next((text.strip() for text in found if isinstance(text, str)), "")


def _described(info: Any) -> list[Any]:
    return _children(info, "desc", "channels", "channel") or _children(info, "desc", "channel")


def channels(info: Any, count: int, notes: list[str]) -> tuple[Channel, ...]:
    nodes = _described(info)
    if nodes and len(nodes) != count:
        notes.append(f"The header describes {len(nodes)} channels, but the stream has {count}.")
    return tuple(
        Channel(
            entry(node, "label", "name"),
            entry(node, "type"),
            entry(node, "unit"),
            _number(entry(node, "scaling_factor"), 1.0) or 1.0,
        )
        for node in (nodes + [None] * count)[:count]
    )


def positions(info: Any) -> Positions:
    """XDF prescribes millimetres, with X to the right, Y to the front and Z up."""
    labelled = [(entry(node, "label", "name"), node) for node in _described(info)]
    for node in _children(info, "desc", "fiducials", "fiducial"):
        labelled.append((_FIDUCIALS.get(entry(node, "label").casefold(), ""), node))
    points = {}
    for label, node in labelled:
        for place in _children(node, "location"):
            x, y, z = (_number(entry(place, axis, axis.lower()), math.nan) for axis in "XYZ")
            if label and math.hypot(x, y, z) > 0:
                points[label] = (x, y, z)
    scale = 1e-3 if any(math.hypot(*point) > 1.5 for point in points.values()) else 1.0
    return {label: (x * scale, y * scale, z * scale) for label, (x, y, z) in points.items()}


def _number(text: str, default: float) -> float:
    try:
        return number if math.isfinite(number := float(text)) else default
    except ValueError:
        return default


def is_markers(stream: Any) -> bool:
    info = stream["info"]
    if entry(info, "channel_format") == "string":
        return True
    irregular = not float(entry(info, "nominal_srate")) and entry(info, "channel_count") == "1"
    return irregular or bool(re.search(r"(?i)marker|event|trigger|stim", entry(info, "type")))
