"""Write a session's feedback as JSON lines, and replay such a file as sham."""

import itertools
import json
from bisect import bisect_right
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

from pydantic import BaseModel, ConfigDict, Field, ValidationError

import rtinv
from rtinv_feedback.protocol import Protocol

FORMAT_VERSION = 1

_MAX_LINE = 1 << 24  # characters
_LONGEST_STEP = 1.0  # s; a longer pause in the earlier session is not replayed


class Log:
    """If the name is taken, the file is NAME-2, NAME-3 and so on."""

    def __init__(self, path: Path, protocol: Protocol, name: str, session: str) -> None:
        self._name, path = name, for_session(path, session)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self.path = free_name(path)
            self._file = self.path.open("w", encoding="utf-8", buffering=1)
        except (OSError, ValueError) as error:
            raise rtinv.InputError(
                f'cannot write the log "{path}": {error}. Set log to a file in a writable folder.'
            ) from None
        settings = protocol.model_dump(mode="json")
        header = {"kind": "feedback-log", "version": FORMAT_VERSION, "session": session}
        self._write(header | {"settings": settings})

    def send(self, message: dict[str, Any]) -> None:
        self._write({"kind": "feedback", "source": self._name} | message)

    def trigger(self, message: dict[str, Any]) -> None:
        self._write({"kind": "trigger", "source": self._name} | message)

    def close(self) -> None:
        self._file.close()

    def _write(self, line: dict[str, Any]) -> None:
        self._file.write(json.dumps(line) + "\n")


def for_session(path: Path, session: str) -> Path:
    """With the session's name, made safe for a path, in place of `{session}`."""
    name = quote(session, safe="").replace(".", "%2E")[:100]
    return Path(str(path).replace("{session}", name))


def free_name(path: Path) -> Path:
    """Make an empty file, as NAME-2, NAME-3 and so on if the name is taken."""
    numbers, free = itertools.count(2), path
    while True:
        try:
            free.touch(exist_ok=False)
        except FileExistsError:
            free = path.with_stem(f"{path.stem}-{next(numbers)}")
        else:
            return free


class Shown(BaseModel):
    """What a participant was shown at one moment."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    time: float
    source: str
    value: float
    z: float | None
    threshold: float | None
    level: float = Field(ge=0, le=1)
    reward: bool
    state: str
    direction: str
    measure: str
    unit: str


class Sham:
    """An earlier session from the end of its baseline on. It starts over when it runs out."""

    def __init__(self, path: Path, chosen: str | None, own: str) -> None:
        protocols: dict[str, list[Shown]] = {}
        for row in _rows(path):
            if row.threshold is not None and row.state not in ("done", "paused"):
                protocols.setdefault(row.source, []).append(row)
        name = chosen or (next(iter(protocols)) if len(protocols) == 1 else own)
        if protocols and name not in protocols:
            raise rtinv.InputError(
                f'"{path}" has no protocol "{name}". Set sham_protocol to one of: '
                f"{', '.join(protocols)}."
            )
        self._rows = protocols.get(name, [])
        steps = [b.time - a.time for a, b in itertools.pairwise(self._rows)]
        steps = [min(max(step, 0), _LONGEST_STEP) for step in steps]
        self._starts = [0.0, *itertools.accumulate(steps)]
        if not self._starts[-1]:
            raise rtinv.InputError(
                f'"{path}" holds no feedback after a baseline. Set sham to a log of this plugin, '
                "or to the --events file of a session that ran it."
            )
        self.seconds = self._starts[-1] + steps[-1]

    def at(self, seconds: float) -> Shown:
        return self._rows[bisect_right(self._starts, (seconds + 1e-6) % self.seconds) - 1]


def _rows(path: Path) -> Iterator[Shown]:
    fix = "Set sham to a log of this plugin, or to an --events file."
    try:
        if not path.is_file():
            raise rtinv.InputError(f'the sham file "{path}" does not exist. {fix}')
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE), ""), 1):
                try:
                    entry = json.loads(line) if line.strip() else {}
                    kind = entry.get("kind")
                    row = Shown.model_validate(entry) if kind == "feedback" else None
                except (ValidationError, ValueError, AttributeError, RecursionError):
                    if number > 1 and not line.endswith("\n") and len(line) < _MAX_LINE:
                        return  # a crash cut the last line short
                    raise rtinv.InputError(
                        f'line {number} of "{path}" is not a message of rtinv. {fix}'
                    ) from None
                if kind == "feedback-log" and entry.get("version") != FORMAT_VERSION:
                    raise rtinv.InputError(
                        f'"{path}" is a log of version {entry.get("version")}, and this rtinv '
                        f"reads version {FORMAT_VERSION}. Upgrade rtinv."
                    )
                if row is not None:
                    yield row
    except OSError as error:
        raise rtinv.InputError(f'cannot read "{path}": {error.strerror}. {fix}') from None
