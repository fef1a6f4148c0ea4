"""What outlasts the server: each session's changes of method, and its calibration."""

import contextlib
import json
import os
import sqlite3
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from rtinv.errors import InputError
from rtinv.pipeline.model.calibration import Calibration
from rtinv.system.files import create_new

FORMAT_VERSION = 1
FILE_NAME = "state.sqlite"

_SCHEMA = """
CREATE TABLE IF NOT EXISTS sessions (
    name TEXT PRIMARY KEY,
    tables TEXT NOT NULL DEFAULT '{}',  -- JSON: those of its config that were changed
    calibration BLOB,
    calibrated TEXT  -- when
)
"""


class Kept(NamedTuple):
    tables: dict[str, Any]
    calibration: bytes | None = None
    calibrated: str | None = None


class State:
    """In a SQLite file in the folder. Without a folder, it keeps nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._database: sqlite3.Connection | None = None
        if folder is None:
            return
        self._path = folder / FILE_NAME
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            with contextlib.suppress(FileExistsError):
                os.close(create_new(self._path, private=True))
            self._database = sqlite3.connect(self._path, timeout=0.2, isolation_level=None)
            self._prepare(self._database)
        except (OSError, sqlite3.Error, InputError) as error:
            self.close()
            raise InputError(
                f'Cannot keep state in "{self._path}": {error}. Set server.state to another folder.'
            ) from None

    def load(self, name: str) -> Kept:
        rows = self._run(
            "SELECT tables, calibration, calibrated FROM sessions WHERE name = ?", name
        )
        return Kept(json.loads(rows[0][0]), *rows[0][1:]) if rows else Kept({})

    def save_tables(self, name: str, tables: dict[str, Any]) -> None:
        self._save(name, tables=json.dumps(self.load(name).tables | tables))

    def save_calibration(self, name: str, packed: bytes) -> None:
        """Without its EEG."""
        if self._database is not None:
            kept = Calibration.unpacked(packed).packed(with_eeg=False)
            self._save(name, calibration=kept, calibrated=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC")

    def forget(self, name: str) -> bool:
        """Overwrite what is kept of a session. Returns whether there was anything."""
        known = bool(self._run("SELECT 1 FROM sessions WHERE name = ?", name))
        self._run("DELETE FROM sessions WHERE name = ?", name)
        self._run("PRAGMA wal_checkpoint(TRUNCATE)")
        return known

    def close(self) -> None:
        if self._database is not None:
            self._database.close()

    @staticmethod
    def _prepare(database: sqlite3.Connection) -> None:
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
            raise InputError(f"it has version {version}, which takes a newer rtinv")
        for pragma in ("journal_mode = WAL", "synchronous = NORMAL", "secure_delete = ON"):
            database.execute(f"PRAGMA {pragma}")
        database.execute(_SCHEMA)
        database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _save(self, name: str, **columns: object) -> None:
        self._run("INSERT OR IGNORE INTO sessions (name) VALUES (?)", name)
        assignments = ", ".join(f"{column} = ?" for column in columns)
        self._run(f"UPDATE sessions SET {assignments} WHERE name = ?", *columns.values(), name)

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            return self._database.execute(statement, values).fetchall() if self._database else []
        except sqlite3.Error as error:
            raise InputError(f'Cannot use "{self._path}": {error}. Check its disk.') from None
