"""The messages, from a catalogue that a test holds against what a live engine publishes."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tools.manual.tables import table

COMMON = "Every message"


def catalogue() -> dict[str, Any]:
    """For each kind, `about` and a meaning for each of `keys`. Commas join keys that share one."""
    return tomllib.loads(Path(__file__).with_name("messages.toml").read_text(encoding="utf-8"))


def paragraphs() -> Iterator[str]:
    yield "# Messages"
    yield (
        "These are the kinds that a session publishes. [The protocol](protocol.md) says how they "
        "travel. `--events` and the Python API give the plugins' messages with the same keys."
    )
    for kind, entry in catalogue().items():
        yield from (f"## {kind}", entry["about"].strip())
        rows = [
            [", ".join(f"`{key}`" for key in keys.split(", ")), meaning]
            for keys, meaning in entry.get("keys", {}).items()
        ]
        if rows:
            yield table(["key", "meaning"], rows)
