"""The routes, and the server that runs them on this computer alone."""

import asyncio
import os
import secrets
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.types import ASGIApp, Receive, Scope, Send

from errorstrata import limits
from errorstrata.app.designs import DESIGNS, OTHER
from errorstrata.app.examples import EXAMPLES
from errorstrata.app.guard import Guard
from errorstrata.app.plans import STARTS
from errorstrata.app.pool import Pool
from errorstrata.app.rendering import render
from errorstrata.app.screens import TASKS
from errorstrata.app.uploads import Uploads, body_of
from errorstrata.errors import InputError

_HOST = "127.0.0.1"
_CHOICES_BYTES = 5_000_000
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css"}


class _Answer(Response):
    """A worker's lines, sent as they come. If the page stops listening, the work is cancelled."""

    def __init__(self, pool: Pool, parts: list[bytes]) -> None:
        super().__init__()
        self.pool, self.parts = pool, parts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def deliver(line: bytes) -> None:
            await send({"type": "http.response.body", "body": line, "more_body": True})

        async def page_has_left() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass

        await send({"type": "http.response.start", "status": 200, "headers": [(b"content-type", b"application/jsonl")]})
        work, left = asyncio.create_task(self.pool.run(self.parts, deliver)), asyncio.create_task(page_has_left())
        await asyncio.wait([work, left], return_when=asyncio.FIRST_COMPLETED)
        left.cancel()
        work.cancel()
        with suppress(asyncio.CancelledError):
            await work
        await send({"type": "http.response.body", "body": b""})


def _fixed(path: str, response: Callable[[], Response]) -> Route:
    async def endpoint(request: Request) -> Response:
        return response()

    return Route(path, endpoint)


def _static(file: Path) -> Route:
    content = file.read_bytes()
    return _fixed(f"/static/{file.name}", lambda: Response(content, media_type=_MEDIA_TYPES[file.suffix]))


def application(pool: Pool, host: str, token: str) -> ASGIApp:
    uploads = Uploads(2 * limits.FILE_BYTES)

    async def upload(request: Request) -> Response:
        return PlainTextResponse(uploads.add(await body_of(request, limits.FILE_BYTES)))

    async def run(request: Request) -> Response:
        task, key = request.path_params["task"], request.query_params.get("upload")
        if task not in TASKS:
            raise HTTPException(404)
        choices = await body_of(request, _CHOICES_BYTES)
        return _Answer(pool, [task.encode(), choices, uploads.get(key) if key else b""])

    async def cut_short(request: Request, error: Exception) -> Response:
        return Response(status_code=400)

    # Every file that is served has a route of its own, so no request can name another.
    files = [file for file in Path(__file__).with_name("static").iterdir() if file.suffix in _MEDIA_TYPES]
    routes = [
        _fixed(
            "/",
            lambda: HTMLResponse(
                render("analyse.html", examples=EXAMPLES, designs=DESIGNS, other=OTHER, most_bytes=limits.FILE_BYTES)
            ),
        ),
        _fixed("/plan", lambda: HTMLResponse(render("plan.html", starts=STARTS))),
        *map(_static, files),
        Route("/upload", upload, methods=["POST"]),
        Route("/run/{task}", run, methods=["POST"]),
    ]
    app = Starlette(routes=[Mount(f"/{token}", routes=routes)], exception_handlers={ClientDisconnect: cut_short})
    return Guard(app, host, token)


class _Server(uvicorn.Server):
    """Starts its workers with it, and ends them first, so that no long fit holds up Ctrl+C."""

    def __init__(self, config: uvicorn.Config, pool: Pool, ready: Callable[[], None]) -> None:
        super().__init__(config)
        self.pool, self.ready = pool, ready

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await self.pool.fill()
        await super().startup(sockets)
        self.ready()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        await self.pool.close()
        await super().shutdown(sockets)


def serve(port: int, announce: Callable[[str], None]) -> None:
    """Serves the page until Ctrl+C. `announce` is given its address, once that can be opened."""
    try:
        listener = socket.create_server((_HOST, port))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Port {port} cannot be used: {reason}. Give another, or --port 0 for any free one.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    host, token, pool = f"{_HOST}:{listener.getsockname()[1]}".removesuffix(":80"), secrets.token_urlsafe(24), Pool()
    config = uvicorn.Config(
        application(pool, host, token),
        http="h11",
        ws="none",
        lifespan="off",
        proxy_headers=False,
        log_level="warning",
        timeout_graceful_shutdown=2,
    )
    server = _Server(config, pool, lambda: announce(f"http://{host}/{token}/"))
    with listener, suppress(KeyboardInterrupt):
        asyncio.run(server.serve([listener]))
