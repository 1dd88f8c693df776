"""The OpenAI SDK's client for a chat server, for whichever event loop is running."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Iterator
from typing import Any

import aiohttp
import httpx2
import openai

from amc_jax.errors import InputError
from amc_jax.policies.http.address import Address


class Unreachable(Exception):
    """No answer came. `connecting` tells whether even a connection was lacking."""

    def __init__(self, error: BaseException) -> None:
        causes = list(_causes(error))
        super().__init__(f"{type(causes[-1]).__name__}: {causes[-1]!s:.300}")
        self.connecting = any(isinstance(one, aiohttp.ClientConnectorError) for one in causes)
        self.about_tls = self.connecting and any(isinstance(one, ssl.SSLError) for one in causes)
        self.about_proxy = any(isinstance(one, httpx2.ProxyError) for one in causes) or any(
            isinstance(one, aiohttp.ClientProxyConnectionError) for one in causes
        )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__


class Connections:
    """The open connections to one chat server."""

    def __init__(self, address: Address, most: int) -> None:
        self._address, self._most = address, most
        azures = {"Authorization": openai.omit, address.key_header: address.key or "none"}
        self._headers: Any = {} if address.key_header == "Authorization" else azures
        self._clients: dict[asyncio.AbstractEventLoop, tuple[openai.AsyncOpenAI, Any]] = {}
        try:
            self._tls = httpx2.create_ssl_context()  # Too slow to make for each loop.
            self._new_client()
        except (ImportError, OSError, ValueError) as error:
            raise InputError(
                f"Cannot set up connections: {error}. Check SSL_CERT_FILE and *_PROXY."
            ) from None

    async def post(self, body: dict[str, Any], timeout: float) -> httpx2.Response:
        """Sends one request, and returns the answer whatever its status."""
        loop = asyncio.get_running_loop()
        if loop not in self._clients:
            self._clients[loop] = self._new_client(), self._until_the_loop_ends(loop)
            await anext(self._clients[loop][1])
        try:
            async with asyncio.timeout(timeout):
                return await self._clients[loop][0].post(
                    "/chat/completions",
                    body=body,
                    cast_to=httpx2.Response,
                    options={"headers": self._headers},
                )
        except openai.APIStatusError as error:
            return error.response
        except (openai.APIConnectionError, aiohttp.ClientError, TimeoutError) as error:
            raise Unreachable(error) from None

    def _new_client(self) -> openai.AsyncOpenAI:
        address = self._address
        return openai.AsyncOpenAI(
            base_url=address.base,
            api_key=address.key or "none",
            default_query=httpx2.QueryParams(address.query),
            max_retries=0,
            timeout=None,
            http_client=openai.DefaultAioHttpClient(
                verify=self._tls,
                limits=httpx2.Limits(max_connections=self._most, keepalive_expiry=15),
                follow_redirects=not self._headers,  # They would go to whichever host is named.
            ),
        )

    async def _until_the_loop_ends(self, loop: asyncio.AbstractEventLoop) -> AsyncIterator[None]:
        """`asyncio.run` closes suspended generators on its way out."""
        try:
            yield
        finally:
            await self._clients.pop(loop)[0].close()
