"""The LSL streams in reach, looked up once for all sessions."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from rtinv.base.callbacks import ignore
from rtinv.live.threads import in_thread

_REFRESH = 0.5  # s
_FORGET = 3.0  # s for which a stream that is gone stays listed


class StreamKey(NamedTuple):
    """What stays the same when a headset's app is restarted."""

    name: str
    source_id: str
    host: str


class Directory:
    """It searches only from the first use on, so a server for pushed EEG sends nothing on LSL."""

    def __init__(self) -> None:
        self.eeg: dict[StreamKey, list[Any]] = {}
        self.changed: Callable[[], object] = ignore
        self._others: dict[str, list[Any]] = {}
        self._known: dict[str, tuple[StreamKey, bool, Any]] = {}
        self._task: asyncio.Task[None] | None = None

    def open(self) -> None:
        """Raises `InputError` where there is no LSL."""
        if self._task is None:
            from rtinv.inputs.lsl import streams as lsl

            self._task = asyncio.create_task(self._follow(partial(lsl.Search, _FORGET)))

    def close(self) -> None:
        if self._task:
            self._task.cancel()

    def streams(self, key: StreamKey, markers: bool | Sequence[str]) -> list[Any]:
        """A session's own EEG, and the other streams that it may take markers from."""
        if isinstance(markers, bool):
            names = list(self._others) if markers else []
        else:
            names = list(markers)
        return self.eeg.get(key, []) + [s for name in names for s in self._others.get(name, ())]

    def uids(self, key: StreamKey) -> set[str]:
        return {stream.uid() for stream in self.eeg.get(key, ())}

    async def _follow(self, make_resolver: Callable[[], Any]) -> None:
        resolver = await in_thread(make_resolver)
        while True:
            await asyncio.sleep(_REFRESH)
            found = {stream.uid(): stream for stream in await in_thread(resolver.results)}
            if found.keys() != self._known.keys():
                self._known = {uid: self._known.get(uid) or _entry(s) for uid, s in found.items()}
                self.eeg, self._others = {}, {}
                for key, is_eeg, stream in self._known.values():
                    if is_eeg:
                        self.eeg.setdefault(key, []).append(stream)
                    elif stream is not None:
                        self._others.setdefault(key.name, []).append(stream)
            self.changed()


def _entry(stream: Any) -> tuple[StreamKey, bool, Any]:
    from rtinv.inputs.lsl import streams as lsl

    try:
        key = StreamKey(stream.name(), stream.source_id(), stream.hostname())
        return key, bool(lsl.candidates([stream], None)), stream
    except UnicodeDecodeError:
        return StreamKey("", "", ""), False, None
