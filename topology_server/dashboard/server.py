"""The dashboard's web server: the page, a feed for each browser, and the controls behind a token."""

import asyncio
import contextlib
import ipaddress
import secrets
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from topology_server.common.errors import InputError
from topology_server.config.manifest import Manifest, Settings
from topology_server.dashboard.commands import Command, Commands
from topology_server.dashboard.feed import Cursor, Feed
from topology_server.protocol.events import Controls, Event, SolveEnding
from topology_server.transport.addresses import Address, bind, is_wildcard

FRAME_SECONDS = 0.25
MAX_WATCHERS = 16  # with the token, and as many again without
_LOOP_SHARE = 0.02  # of the event loop's time, at most, goes to making frames
_GOODBYE_SECONDS = 1.0

_STATIC = Path(__file__).parent / "static"
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Dashboard:
    """Shows one run. `observe` only stores, and each browser asks for its next frame when it is ready."""

    def __init__(
        self,
        manifest: Manifest,
        settings: Settings,
        controls: Controls,
        is_served: bool = False,
        earlier_endings: Sequence[SolveEnding] = (),
    ) -> None:
        self._commands = Commands(manifest.agents, controls)
        self._feed = Feed(manifest, settings, controls, is_served, earlier_endings)
        self._token = secrets.token_hex(16)
        self._watchers: dict[web.WebSocketResponse, Cursor] = {}
        self._changed = asyncio.Event()
        self._runner: web.AppRunner | None = None

    async def start(self, host: str, port: int) -> str:
        """Listens, and returns the link to open."""
        app = web.Application(middlewares=[self._same_origin_only])
        app.router.add_get("/feed", self._watch)
        app.router.add_post("/control", self._control)
        for file in _STATIC.rglob("*.*"):
            route = file.relative_to(_STATIC).as_posix().removesuffix("index.html")
            app.router.add_get(f"/{route}", _serving(file))
        try:
            sockets = bind(Address(host, port))
        except InputError as error:
            raise InputError(f"the dashboard {error}") from None
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=_GOODBYE_SECONDS)
        await self._runner.setup()
        for socket in sockets:
            await web.SockSite(self._runner, socket).start()
        reached = Address("127.0.0.1" if is_wildcard(host) else host, sockets[0].getsockname()[1])
        return f"http://{reached}/?token={self._token}"

    def observe(self, event: Event) -> None:
        self._feed.observe(event)

    def finish(self, result: Mapping[str, Any]) -> None:
        self._feed.finish(result)
        self._announce_change()

    async def close(self) -> None:
        """Gives each browser a moment to take the last frame, so that its page still shows the ending."""
        if self._runner is None:
            return
        runner = self._runner
        self._runner = None
        self._feed.finished = True
        self._feed.refresh()
        goodbyes = [self._say_goodbye(socket, cursor) for socket, cursor in self._watchers.items()]
        await asyncio.gather(*goodbyes)
        await runner.cleanup()

    async def _say_goodbye(self, socket: web.WebSocketResponse, cursor: Cursor) -> None:
        with contextlib.suppress(TimeoutError, ConnectionError):
            async with asyncio.timeout(_GOODBYE_SECONDS):
                if socket.prepared:
                    await socket.send_str(self._feed.frame(cursor))
                    await socket.close()

    def _has_token(self, request: web.Request) -> bool:
        offered = request.query.get("token") or request.headers.get("Authorization", "").removeprefix(
            "Bearer "
        )
        return offered.isascii() and secrets.compare_digest(offered, self._token)

    @web.middleware
    async def _same_origin_only(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        origin = request.headers.get("Origin")
        if origin is not None and origin.partition("://")[2] != request.host:
            raise web.HTTPForbidden(text="Requests from other origins are refused.")
        return await handler(request)

    async def _watch(self, request: web.Request) -> web.StreamResponse:
        operator = self._has_token(request)
        # Another site can point its own name at this address, and would then pass as the same origin.
        if not operator and not _is_address(request.host):
            raise web.HTTPForbidden(text="Open the link that the run printed, with its token.")
        alike = [cursor for cursor in self._watchers.values() if cursor.has_token == operator]
        if len(alike) >= MAX_WATCHERS:
            raise web.HTTPServiceUnavailable(text="Too many browsers are watching this run.")
        socket = web.WebSocketResponse(compress=False, max_msg_size=64, heartbeat=60)
        cursor = Cursor(has_token=operator)
        self._watchers[socket] = cursor
        try:
            await socket.prepare(request)
            with contextlib.suppress(ConnectionError):
                await socket.send_json({"operator": operator})
                await self._send_frames(socket, cursor)
        finally:
            del self._watchers[socket]
        return socket

    async def _send_frames(self, socket: web.WebSocketResponse, cursor: Cursor) -> None:
        """Answers each request, which is the number of the entry to draw, with one frame."""
        async for request in socket:
            if request.type is not WSMsgType.TEXT or not request.data.isdecimal():
                return
            cursor.entry = min(int(request.data), max(len(self._feed.entries) - 1, 0))
            began = time.thread_time()
            frame = self._feed.frame(cursor)
            rest = (time.thread_time() - began) * len(self._watchers) / _LOOP_SHARE
            changed = self._changed
            await socket.send_str(frame)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(changed.wait(), max(FRAME_SECONDS, rest))

    def _announce_change(self) -> None:
        """Ends every browser's rest, so that a command or the ending shows at once."""
        self._feed.refresh()
        self._changed.set()
        self._changed = asyncio.Event()

    async def _control(self, request: web.Request) -> web.StreamResponse:
        if not self._has_token(request):
            raise web.HTTPForbidden(text="The controls need the token in the link that the run printed.")
        try:
            return web.Response(text=self._obey(Command.model_validate_json(await request.read())))
        except ValidationError as error:
            first = error.errors()[0]
            cause = f"{first['loc'][0]} = {first['input']!r:.80}: " if first["loc"] else ""
            raise web.HTTPBadRequest(text=cause + first["msg"]) from None
        except InputError as error:
            raise web.HTTPBadRequest(text=str(error)) from None

    def _obey(self, command: Command) -> str:
        if self._feed.finished:
            raise InputError("the run has ended")
        self._announce_change()
        return self._commands.obey(command)


def _serving(file: Path) -> Handler:
    async def serve(request: web.Request) -> web.StreamResponse:
        kind = _TYPES.get(file.suffix, "text/plain")
        return web.Response(body=file.read_bytes(), content_type=kind, charset="utf-8", headers=_HEADERS)

    return serve


def _is_address(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or bool(ipaddress.ip_address(name))
    except ValueError:
        return False
