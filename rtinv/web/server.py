"""Serve the pages, and answer each browser's requests for news over a WebSocket."""

import asyncio
import socket
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import WSMsgType, web
from threadpoolctl import threadpool_limits

from rtinv.errors import InputError
from rtinv.transport import wire
from rtinv.transport.keys import KeyFile
from rtinv.transport.subscriber import Subscriber
from rtinv.web.board import Board, news
from rtinv.web.control import MAX_REQUEST, Control, take_action
from rtinv.web.feeds import DashboardFeed, Directory, Feed, ParticipantFeed
from rtinv.web.guard import add_headers, guard

MAX_BROWSERS = 64
REPLY_RATE = 60  # a second to each browser, at most
_IDLE_REPLIES = REPLY_RATE  # after so many turns with no news, an empty reply shows life
_STATIC = Path(__file__).parent / "static"
_PAGES = {"": "dashboard.html", "feedback": "participant.html"}
_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}


class Viewer:
    """A session is subscribed to only while a browser shows it."""

    def __init__(
        self, endpoint: str, session: str, key: KeyFile = None, server_key: KeyFile = None
    ) -> None:
        self._keys: dict[str, Any] = {"key": key, "server_key": server_key}
        self._endpoint = endpoint
        self._session = wire.check_name(session, "session")
        self._files = {path.name: path for path in _STATIC.iterdir() if path.suffix in _TYPES}
        self._feeds: dict[tuple[str, str | None], Feed] = {}
        self._watchers: Counter[tuple[str, str | None]] = Counter()
        self._sockets: set[web.WebSocketResponse] = set()
        self._directory = Directory(self.subscribe)

    def subscribe(self, session: str, kinds: Iterable[str]) -> Subscriber:
        """Every subscription of the dashboard is made here."""
        return Subscriber(self._endpoint, kinds, session=session, **self._keys)

    async def serve(
        self, listener: socket.socket, host: str, control: Control | None = None
    ) -> None:
        """Until cancelled. `host` is the name that `listener` was bound by."""
        app = web.Application(middlewares=[guard(host)], client_max_size=MAX_REQUEST)
        app.on_response_prepare.append(add_headers)
        app.add_routes([web.get("/stream", self._stream), web.get("/{name:.*}", self._file)])
        app.router.add_post("/action", partial(take_action, control))
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            with threadpool_limits(1, "blas"):
                await asyncio.Event().wait()
        finally:
            with suppress(TimeoutError):
                async with asyncio.timeout(0.5):
                    await asyncio.gather(*(each.close(drain=False) for each in self._sockets))
            await runner.cleanup()
            await self._directory.close()

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        if (path := self._files.get(_PAGES.get(name, name))) is None:
            raise web.HTTPNotFound
        body = await asyncio.to_thread(path.read_bytes)
        return web.Response(body=body, content_type=_TYPES[path.suffix], charset="utf-8")

    async def _stream(self, request: web.Request) -> web.WebSocketResponse:
        """A browser asks when it has drawn the last reply, so nothing queues up for it."""
        try:
            session = wire.check_name(request.query.get("session") or self._session, "session")
        except InputError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        if len(self._sockets) >= MAX_BROWSERS:
            raise web.HTTPServiceUnavailable(text=f"At most {MAX_BROWSERS} pages may be open.")
        participant = request.query.get("page") == "participant"
        protocol = request.query.get("protocol", "") if participant else None
        browser = web.WebSocketResponse(heartbeat=30, max_msg_size=64, compress=False)
        await browser.prepare(request)
        self._sockets.add(browser)
        try:
            async with self._feed(session, protocol) as feed:
                boards = [feed.board]
                if not participant:
                    boards += [self._directory.board, Board()]
                    boards[-1].post("hello", {"session": session, "endpoint": self._endpoint})
                with suppress(ConnectionError):
                    await _answer(browser, boards)
        finally:
            self._sockets.discard(browser)
        return browser

    @asynccontextmanager
    async def _feed(self, session: str, protocol: str | None) -> AsyncIterator[Feed]:
        key = session, protocol
        if key not in self._feeds:
            self._feeds[key] = (
                DashboardFeed(self.subscribe, session)
                if protocol is None
                else ParticipantFeed(self.subscribe, session, protocol)
            )
        self._watchers[key] += 1
        try:
            yield self._feeds[key]
        finally:
            self._watchers[key] -= 1
            if not self._watchers[key]:
                del self._watchers[key]
                await self._feeds.pop(key).close()


async def _answer(browser: web.WebSocketResponse, boards: list[Board]) -> None:
    cursor = 0
    async for message in browser:
        if message.type is not WSMsgType.TEXT:
            return
        for _ in range(_IDLE_REPLIES):
            await asyncio.sleep(1 / REPLY_RATE)
            cursor, packets = news(boards, cursor)
            if packets:
                break
        await browser.send_bytes(packets)
