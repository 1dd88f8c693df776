"""Connections to a chat server, for whichever event loop is running."""

import asyncio
import json
import ssl
from collections.abc import AsyncIterator, Mapping
from typing import Any, NamedTuple

import aiohttp
import httpx2
import openai

from amc_jax.errors import InputError
from amc_jax.policies.http.address import Address


class Response(NamedTuple):
    """A server's answer to one request."""

    status: int
    text: str
    headers: Mapping[str, str]


class Unreachable(Exception):
    """No answer came. `connecting` tells whether even a connection was lacking."""

    def __init__(self, error: Exception) -> None:
        super().__init__(type(error).__name__)
        self.connecting = isinstance(
            error, (aiohttp.ClientConnectorError, httpx2.ConnectError, httpx2.ProxyError)
        )
        self.about_tls = self.connecting and _comes_from_tls(error)
        self.detail = str(error)


def _comes_from_tls(error: BaseException | None) -> bool:
    while error and not isinstance(error, ssl.SSLError):
        error = error.__cause__ or error.__context__
    return error is not None


class Connections:
    """The open connections to one chat server.

    The OpenAI SDK supplies the headers, the certificates and the choice of proxy.

    aiohttp sends what goes direct. The SDK's own path takes over 2 ms of CPU a call, which limits
    a process to a few hundred particles.
    """

    def __init__(self, address: Address) -> None:
        try:
            with openai.OpenAI(base_url=address.base, api_key="none") as sdk:
                url = sdk.base_url.join("chat/completions")
                headers = {k: v for k, v in sdk.default_headers.items() if k != "Authorization"}
                self.proxied = sdk._client._transport_for_url(url) is not sdk._client._transport
            self._tls = httpx2.create_ssl_context()
        except (ImportError, OSError, ValueError) as error:
            raise InputError(
                f"Cannot set up connections: {error}. Check SSL_CERT_FILE and *_PROXY."
            ) from None
        self._url = f"{url}?{address.query}".removesuffix("?")
        bearer = "Bearer " if address.key_header == "Authorization" else ""
        headers[address.key_header] = bearer + (address.key or "none")
        self._headers = {name: text for name, text in headers.items() if isinstance(text, str)}
        self._sessions: dict[asyncio.AbstractEventLoop, tuple[Any, Any]] = {}

    async def post(self, body: dict[str, Any], timeout: float) -> Response:
        loop = asyncio.get_running_loop()
        if loop not in self._sessions:
            self._sessions[loop] = self._session(), self._until_the_loop_ends(loop)
            await anext(self._sessions[loop][1])
        session = self._sessions[loop][0]
        try:
            async with asyncio.timeout(timeout):
                if self.proxied:
                    reply = await session.post(self._url, content=json.dumps(body))
                    return Response(reply.status_code, reply.text, reply.headers)
                # aiohttp would take an api-key header along to whichever host a redirect names.
                follow = "api-key" not in self._headers
                async with session.post(self._url, json=body, allow_redirects=follow) as reply:
                    text = (await reply.read()).decode(errors="replace")
                    return Response(reply.status, text, reply.headers)
        except (aiohttp.ClientError, httpx2.HTTPError, TimeoutError) as error:
            raise Unreachable(error) from None

    def _session(self) -> Any:
        if self.proxied:
            limits = httpx2.Limits(max_connections=None)
            return httpx2.AsyncClient(
                headers=self._headers,
                verify=self._tls,
                timeout=None,
                limits=limits,
                follow_redirects="api-key" not in self._headers,
            )
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=self._tls),
            headers=self._headers,
            timeout=aiohttp.ClientTimeout(),  # `post` keeps the time.
        )

    async def _until_the_loop_ends(self, loop: asyncio.AbstractEventLoop) -> AsyncIterator[None]:
        """`asyncio.run` closes suspended generators on its way out."""
        try:
            yield
        finally:
            session = self._sessions.pop(loop)[0]
            await (session.aclose() if self.proxied else session.close())
