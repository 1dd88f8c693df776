"""Connections to a chat server, for whichever event loop is running."""

import asyncio
import urllib.parse
import urllib.request
from collections.abc import AsyncIterator, Mapping
from typing import Any, NamedTuple

import aiohttp
import httpx2
import openai


class Response(NamedTuple):
    status: int
    text: str
    headers: Mapping[str, str]


class Connections:
    """The OpenAI SDK supplies the address and headers, and aiohttp sends.

    The SDK's own request path takes over 2 ms of CPU a call, which limits a process to a few
    hundred particles.
    """

    def __init__(self, base_url: str, api_key: str) -> None:
        with openai.OpenAI(base_url=base_url, api_key=api_key) as sdk:
            self._url = str(sdk.base_url.join("chat/completions"))
            headers = {**sdk.default_headers, "Authorization": f"Bearer {api_key}"}
        self._headers = {name: text for name, text in headers.items() if isinstance(text, str)}
        address = urllib.parse.urlsplit(self._url)
        direct = urllib.request.proxy_bypass(address.netloc)
        self._proxy = None if direct else urllib.request.getproxies().get(address.scheme)
        self._tls = httpx2.create_ssl_context()
        self._sessions: dict[asyncio.AbstractEventLoop, tuple[aiohttp.ClientSession, Any]] = {}

    async def post(self, body: dict[str, Any]) -> Response:
        loop = asyncio.get_running_loop()
        if loop not in self._sessions:
            session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0, ssl=self._tls),
                headers=self._headers,
                timeout=aiohttp.ClientTimeout(),  # The caller keeps the time.
            )
            self._sessions[loop] = session, self._until_the_loop_ends(loop)
            await anext(self._sessions[loop][1])
        async with self._sessions[loop][0].post(self._url, json=body, proxy=self._proxy) as reply:
            return Response(
                reply.status, (await reply.read()).decode(errors="replace"), reply.headers
            )

    async def _until_the_loop_ends(self, loop: asyncio.AbstractEventLoop) -> AsyncIterator[None]:
        """`asyncio.run` closes suspended generators on its way out."""
        try:
            yield
        finally:
            await self._sessions.pop(loop)[0].close()
