"""Runs an episode again after a fault, and recovers the searches that an earlier run lost."""

import asyncio
import dataclasses
import uuid
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from amc_jax.agents.files import WORKSPACE
from amc_jax.errors import LostAttempt, ServiceError, TaskError
from amc_jax.protocols import derive_seed
from amc_jax.search.setup import Setup
from amc_jax.store.account import EpisodeAccount
from amc_jax.store.budget import Cap

T = TypeVar("T")

_OPEN, _ACTING, _LOST = "open", "acting", "lost"
_INTERRUPTED = (
    "An attempt was interrupted. Its environment is not replayable, so it cannot be resumed."
)
_PAUSES = (0.5, 2.0)  # Seconds before each further attempt at an episode.
_INTERRUPT_TIMEOUT = 3.0


async def recovering(
    account: EpisodeAccount,
    name: str,
    setup: Setup,
    seed: int,
    play: Callable[[Setup, int], Awaitable[T]],
    may_repeat: Callable[[], bool] = lambda: True,
) -> T:
    """Plays a search with a seed, and notes in `account` if it is lost.

    A later run first replays a lost search, which is free, and heals it if the fault has passed.
    A search that fails on stored replies is drawn anew, since they may be to blame. Where actions
    have real effects, nothing is replayed: an interrupted search is lost, and a later run draws it.
    A search that a service cuts short is also lost, unless this run `may_repeat` its actions.
    """
    key = f"attempt-{name}"
    note = dict(account.recall(key) or {"state": _OPEN, "draw": 0, "has_effects": False})

    async def mark(state: str, **more: object) -> None:
        note.update(more, state=state, run=account.run)
        await account.note(key, dict(note))

    async def before_real_effects() -> None:
        if note["state"] != _ACTING:
            await mark(_ACTING, has_effects=True)

    async def draw() -> T:
        guarded = dataclasses.replace(setup, before_real_effects=before_real_effects, notes=account)
        return await play(
            guarded, derive_seed(seed, "draw", note["draw"]) if note["draw"] else seed
        )

    if note["state"] == _ACTING:
        await mark(_LOST, why=_INTERRUPTED)
    if note["state"] == _LOST and note["run"] == account.run:
        raise LostAttempt(note["why"])
    if note["state"] == _LOST and note["has_effects"]:
        await mark(_OPEN, draw=note["draw"] + 1)
    replayed = account.replayed
    try:
        try:
            return await draw()
        except TaskError:
            if account.replayed == replayed:
                raise
        await mark(_OPEN, draw=note["draw"] + 1)
        return await draw()
    except TaskError as error:
        await mark(_LOST, why=str(error))
        raise
    except ServiceError as error:
        if not may_repeat():
            await mark(_LOST, why=str(error))
        raise


async def run_charged(
    ledger: Any,
    episode: str,
    attempt: Callable[[EpisodeAccount], Awaitable[dict[str, Any]]],
    cap: Cap | None = None,
) -> dict[str, Any]:
    """The episode's outcome, or its `failure` and `error`. Stored replies make a retry free."""
    run = uuid.uuid4().hex[:12]
    for pause in (*_PAUSES, None):
        account = EpisodeAccount(ledger, episode, await ledger.open_episode(episode), run, cap)
        timeout = None
        try:
            outcome = await attempt(account)
        except (ServiceError, TaskError) as error:
            outcome = {"failure": str(error), "error": error}
        except asyncio.CancelledError:
            timeout = _INTERRUPT_TIMEOUT
            raise
        finally:
            await account.drain(timeout)
        if not isinstance(outcome.get("error"), ServiceError) or pause is None:
            break
        await account.charge({"server_errors": 1})
        await asyncio.sleep(pause)
    if workspace := account.recall(WORKSPACE):
        outcome[WORKSPACE] = workspace
    return outcome | {"usage": dict(account.usage)}
