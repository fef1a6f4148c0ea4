"""Start a session for each LSL stream that matches a rule, and end it when the stream is gone."""

import re
import time
from typing import Any

from rtinv.errors import InputError, MissingLibrary, listed
from rtinv.server.config import OWN_SESSION, ServerConfig
from rtinv.server.gate.quotas import Refusal
from rtinv.server.hosting.directory import Directory, StreamKey
from rtinv.server.log import Log
from rtinv.server.registry import Entry, Registry
from rtinv.transport import wire

_STARTS = 25  # sessions at each look, so that a crowd does not hold up those that run


class Discovery:
    def __init__(
        self, config: ServerConfig, directory: Directory, registry: Registry, log: Log
    ) -> None:
        self._config = config
        self._directory = directory
        self._registry = registry
        self._log = log
        self._running: dict[StreamKey, Entry] = {}
        self._seen: dict[StreamKey, float] = {}
        self._failed: dict[StreamKey, tuple[set[str], wire.Header]] = {}
        self._names: dict[StreamKey, str] = {}  # kept, so that a stopped session stays stopped
        self._uids: dict[StreamKey, set[str]] = {}  # that a session began with
        directory.changed = self._look
        registry.listeners.append(self)
        if any(rule.source != "push" for rule in config.rules):
            try:
                directory.open()
            except MissingLibrary as error:
                if any(rule.source == "lsl" for rule in config.rules):
                    raise
                log("no_lsl", "warning", message=f"Only senders are served. {error}")

    def failures(self) -> list[wire.Header]:
        return [summary for _, summary in self._failed.values()]

    def retry(self, session: str) -> bool:
        keys = [key for key, (_, summary) in self._failed.items() if summary["name"] == session]
        return bool([self._failed.pop(key) for key in keys])

    def start(self, session: str, stream: str) -> None:
        """On a stream by its name or id, whether or not a rule matches it."""
        self._directory.open()
        found = [key for key in self._directory.eeg if stream in key[:2]]
        if len(found) != 1:
            visible = listed(key.name for key in self._directory.eeg) or "none so far"
            raise InputError(f'{len(found)} EEG streams are called "{stream}". Visible: {visible}.')
        if running := self._running.get(found[0]):
            raise InputError(f'That stream already runs as "{running.name}". Stop that first.')
        rule = self._config.rule("lsl", *found[0][:2])
        self._start(found[0], session, rule.config if rule else self._config.defaults)

    def _look(self) -> None:
        if not self._registry.is_open:
            return
        now, visible = time.monotonic(), self._directory.eeg
        if self._running.keys() - visible.keys():
            self._registry.refresh()
        self._failed = {k: v for k, v in self._failed.items() if v[0] & self._directory.uids(k)}
        for key, entry in list(self._running.items()):
            if key in visible or entry.state == "running":
                self._seen[key] = now
            elif now - self._seen[key] > self._config.server.linger and not entry.stopping:
                self._registry.stop(entry)
        self._names = {k: v for k, v in self._names.items() if k in visible or k in self._running}
        started = 0
        for key in visible.keys() - self._running.keys() - self._failed.keys():
            rule = self._config.rule("lsl", *key[:2])
            if rule is None or started >= _STARTS:
                continue
            name = self._names.get(key) or self._name(key, rule.session)
            try:
                if name not in self._registry.stopped:
                    self._start(key, name, rule.config)
                    started += 1
            except Refusal as refusal:
                self._log.refused(refusal.reason, f'"{key.name}": {refusal}')

    def _name(self, key: StreamKey, template: str) -> str:
        parts = {"{name}": key.name, "{source_id}": key.source_id, "{host}": key.host}
        name = re.sub("|".join(map(re.escape, parts)), lambda field: parts[field[0]], template)
        name, tail = (re.sub(r"[/\x00-\x1f\x7f]", "_", text) for text in (name, key.source_id))
        name = name[:64] or "unnamed"
        taken = {OWN_SESSION, *self._registry.entries, *self._names.values()}
        choices = [name, f"{name[:39]}-{tail[-24:]}"]
        choices += (f"{name[:56]}-{number}" for number in range(2, len(taken) + 3))
        return next(choice for choice in choices if choice not in taken)

    def _start(self, key: StreamKey, name: str, config: dict[str, Any]) -> None:
        self._registry.start({"name": name, "config": config, "stream": key})

    def began(self, entry: Entry) -> None:
        if stream := entry.spec.get("stream"):
            key = StreamKey(*stream)
            self._running[key], self._uids[key] = entry, self._directory.uids(key)
            self._names[key], self._seen[key] = entry.name, time.monotonic()

    def ended(self, entry: Entry, problem: str | None) -> None:
        stream = entry.spec.get("stream")
        if stream and self._running.get(key := StreamKey(*stream)) is entry:
            del self._running[key], self._seen[key]
            uids = self._uids.pop(key)
            if problem:
                self._failed[key] = uids, entry.summary()
