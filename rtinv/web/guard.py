"""Keep other web sites away from the dashboard."""

import ipaddress
import socket
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


def guard(host: str) -> Middleware:
    """Refuse a Host that is not this server, as after DNS rebinding, and any other Origin."""
    names = {"localhost", "127.0.0.1", "::1", host.lower()}
    everywhere = host in ("0.0.0.0", "::")
    if everywhere:
        own = socket.gethostname().lower()
        names |= {own, f"{own}.local"}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        asked = request.headers.get("Host", "")
        name = _hostname(asked)
        if name not in names and not (everywhere and _is_address(name)):
            raise web.HTTPForbidden(text="Unknown Host. Use the address that rtinv printed.")
        if request.headers.get("Origin", f"http://{asked}") != f"http://{asked}":
            raise web.HTTPForbidden(text="Pages from another Origin may not use the dashboard.")
        return await handler(request)

    return check


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _hostname(authority: str) -> str:
    try:
        parts = urlsplit(f"//{authority}")
    except ValueError:
        return ""
    return parts.hostname or "" if parts.netloc == authority and "@" not in authority else ""


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
