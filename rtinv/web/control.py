"""Take the operator's actions, from the page that rtinv opened and from no other."""

import secrets
from collections.abc import Callable
from typing import NamedTuple

from aiohttp import web

from rtinv.errors import InputError
from rtinv.stages.actions import checked_action

MAX_REQUEST = 2048  # bytes


class Control(NamedTuple):
    token: str
    act: Callable[[str], None]


async def take_action(control: Control | None, request: web.Request) -> web.Response:
    """The guard has checked the Origin, if there is one. Here there must be."""
    if control is None:
        raise web.HTTPForbidden(text="This viewer is read-only. Use `rtinv run --view`.")
    given = request.headers.get("X-Token", "").encode(errors="replace")
    if "Origin" not in request.headers or not secrets.compare_digest(given, control.token.encode()):
        raise web.HTTPForbidden(text="Only the address that rtinv printed may steer the session.")
    try:
        control.act(checked_action((await request.read()).decode(errors="replace")))
    except InputError as error:
        raise web.HTTPBadRequest(text=str(error)) from None
    return web.Response(status=204)
