"""Connections to a chat server, for whichever event loop is running."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator
from typing import Any

import httpx2
import openai

# A connection pool scans all its connections for each request, so many small pools are far
# cheaper than one with hundreds of connections.
_REQUESTS_PER_CLIENT = 8


class Connections:
    def __init__(self, base_url: str, api_key: str, timeout: float) -> None:
        self._options: dict[str, Any] = {
            "base_url": base_url,
            "api_key": api_key,
            "timeout": timeout,
        }
        self._tls = httpx2.create_ssl_context()
        self._loops: dict[asyncio.AbstractEventLoop, tuple[list[Any], list[Any], Any]] = {}

    async def post(self, body: dict[str, Any]) -> httpx2.Response:
        """Skips the SDK's typed layer: it costs more than the request, and trusts the reply."""
        loop = asyncio.get_running_loop()
        if loop not in self._loops:
            self._loops[loop] = [], [], self._until_the_loop_ends(loop)
            await anext(self._loops[loop][2])
        with self._client(*self._loops[loop][:2]) as client:
            try:
                return await client.post("/chat/completions", body=body, cast_to=httpx2.Response)
            except openai.APIStatusError as error:
                return error.response

    @contextlib.contextmanager
    def _client(self, clients: list[Any], free: list[Any]) -> Iterator[openai.AsyncOpenAI]:
        if not free:
            http = openai.DefaultAsyncHttpxClient(verify=self._tls)
            clients.append(openai.AsyncOpenAI(max_retries=0, http_client=http, **self._options))
            free += clients[-1:] * _REQUESTS_PER_CLIENT
        client = free.pop()
        try:
            yield client
        finally:
            free.append(client)

    async def _until_the_loop_ends(self, loop: asyncio.AbstractEventLoop) -> AsyncIterator[None]:
        """`asyncio.run` closes suspended generators on its way out."""
        try:
            yield
        finally:
            for client in self._loops.pop(loop)[0]:
                await client.close()
