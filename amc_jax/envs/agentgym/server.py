"""One AgentGym server, and the slots that we hold on it."""

import contextlib
import dataclasses
import threading
from typing import Any

import httpx2

from amc_jax.errors import ServiceError

_TIMEOUT = 300.0  # A WebShop slot takes minutes to create.


class NoAnswerError(ServiceError):
    """A server's failure to answer at all, after which nothing is known of its slots."""


@dataclasses.dataclass(frozen=True, eq=False)
class Slot:
    """One instance of an environment on a server.

    Attributes:
      key: How requests name it, such as {"id": 3}.
      era: Rises when the server restarts, and gives out the same ids again.
    """

    key: dict[str, int]
    era: int


class Server:
    """A client of one AgentGym server.

    Slots are reused, so creates are bounded by the most that were ever in use at once.
    """

    def __init__(self, url: str) -> None:
        self._url = url
        # Without keep-alive, a request never meets a connection that the server has just closed.
        limits = httpx2.Limits(max_connections=None, max_keepalive_connections=0)
        self._http = httpx2.Client(base_url=url, timeout=_TIMEOUT, limits=limits)
        self._lock = threading.Lock()
        self._create_lock = threading.Lock()  # Some servers race on their id counter.
        self._held: list[Slot] = []
        self._idle: list[Slot] = []
        self._era = 0

    def post(self, route: str, slot: Slot, **body: Any) -> Any:
        return self._on_slot(slot, "POST", route, json=body | slot.key)

    def get(self, route: str, slot: Slot) -> Any:
        return self._on_slot(slot, "GET", route, params=slot.key)

    def create(self, body: dict[str, Any]) -> Slot:
        with self._create_lock:
            reply = self._request("POST", "/create", json=body)
            with self.reading(reply):
                key = (
                    {"id": int(reply["id"])} if isinstance(reply, dict) else {"env_idx": int(reply)}
                )
            with self._lock:
                if any(slot.key == key for slot in self._held):
                    self._held, self._idle, self._era = [], [], self._era + 1
                self._held.append(Slot(key, self._era))
                return self._held[-1]

    def take_idle(self) -> Slot | None:
        with self._lock:
            return self._idle.pop() if self._idle else None

    def release(self, slot: Slot) -> None:
        with self._lock:
            if slot.era == self._era:
                self._idle.append(slot)

    def close(self) -> None:
        for slot in self._held:
            if "id" in slot.key:  # Servers that answer with a bare id have no /close.
                with contextlib.suppress(ServiceError):
                    self._request("POST", "/close", json=slot.key, timeout=10)
        self._held, self._idle = [], []
        self._http.close()

    @contextlib.contextmanager
    def reading(self, reply: Any) -> Any:
        try:
            yield
        except (KeyError, IndexError, TypeError, ValueError):
            raise ServiceError(
                f"{self._url} sent {reply!r:.200}. Is it the server that env.name says it is?"
            ) from None

    def _on_slot(self, slot: Slot, method: str, route: str, **options: Any) -> Any:
        reply = self._request(method, route, **options) if slot.era == self._era else None
        if slot.era != self._era:
            raise ServiceError(f"{self._url} has restarted, and its slots are gone.")
        return reply

    def _request(self, method: str, route: str, **options: Any) -> Any:
        try:
            response = self._http.request(method, route, **options)
        except httpx2.HTTPError as error:
            raise NoAnswerError(
                f"No answer from {self._url}{route} ({type(error).__name__}). Is the server up?"
            ) from None
        with self.reading(response.text):
            reply = response.json() if response.is_success else {"error": response.text}
        if isinstance(reply, dict) and "error" in reply:
            raise ServiceError(
                f"{self._url}{route} failed ({response.status_code}): {reply['error']!s:.300}"
            )
        return reply
