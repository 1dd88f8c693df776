"""The loopback server that agents talk to. One serves all the copies on an event loop."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, ClassVar

from aiohttp import web

MAX_BODY_BYTES = 32 * 2**20

# Takes the route after /v1/, the body, and whether the client says that it is retrying.
Handler = Callable[[str, Any, bool], Awaitable[Any]]


class Refusal(Exception):
    """A refused request. Keep digits out of its words: some clients look for 429 in them."""

    def __init__(self, status: int, message: str, fields: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.status = status
        kind = "not_found_error" if status == 404 else "invalid_request_error"
        self.error = {"message": message, "type": kind, "code": None} | (fields or {})


class Endpoint:
    """A loopback HTTP server, which routes each request by the secret in its address."""

    _running: ClassVar[dict[asyncio.AbstractEventLoop, "Endpoint"]] = {}

    def __init__(self) -> None:
        self._handlers: dict[str, Handler] = {}
        self._web = web.Server(self._respond, handler_cancellation=True, access_log=None)
        listening = asyncio.get_running_loop().create_server(self._web, "127.0.0.1", backlog=1024)
        self._server = asyncio.ensure_future(listening)

    @classmethod
    def join(cls, secret: str, handler: Handler) -> "Endpoint":
        """The running loop's endpoint, which now routes requests with `secret` to `handler`."""
        loop = asyncio.get_running_loop()
        if loop not in cls._running:
            cls._running[loop] = cls()
        cls._running[loop]._handlers[secret] = handler
        return cls._running[loop]

    async def url(self, secret: str) -> str:
        port = (await asyncio.shield(self._server)).sockets[0].getsockname()[1]
        return f"http://127.0.0.1:{port}/{secret}/v1"

    async def leave(self, secret: str) -> None:
        del self._handlers[secret]
        if not self._handlers:
            del self._running[asyncio.get_running_loop()]
            (await self._server).close()
            self._web.pre_shutdown()
            await self._web.shutdown(0.5)

    async def _respond(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            answer = await self._answer(request)
        except Refusal as refusal:
            body = {"type": "error", "error": refusal.error}  # It suits both makers' clients.
            headers = {"x-should-retry": "false"}
            response = web.json_response(body, status=refusal.status, headers=headers)
        else:
            is_stream = isinstance(answer, str)
            response = (
                web.Response(text=answer, content_type="text/event-stream")
                if is_stream
                else web.json_response(answer)
            )
        response.force_close()  # Agents seldom close their clients, which would keep the socket.
        return response

    async def _answer(self, request: web.BaseRequest) -> Any:
        secret, _, route = request.path.removeprefix("/").partition("/v1/")
        if secret not in self._handlers:
            raise Refusal(404, "There is no such address.")
        handler, body = self._handlers[secret], None
        if request.method == "POST":
            body = await _read(request)
        elif request.method != "GET":
            raise Refusal(405, "Only GET and POST are served.")
        is_retry = request.headers.get("x-stainless-retry-count", "0") != "0"
        return await handler(route.strip("/"), body, is_retry)


def event_stream(events: Iterable[dict[str, Any]]) -> str:
    return "".join(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events)


async def _read(request: web.BaseRequest) -> dict[str, Any]:
    too_large = Refusal(413, "The request is larger than the limit.")
    if (request.content_length or 0) > MAX_BODY_BYTES:
        raise too_large
    if request.headers.get("Expect", "").lower() == "100-continue":
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    data = bytearray()
    async for chunk in request.content.iter_any():
        data += chunk
        if len(data) > MAX_BODY_BYTES:
            raise too_large
    try:
        body = json.loads(data)
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise Refusal(400, "The body must be a JSON object.")
    return body
