"""Runs one episode of a solver: gets its plan, plays its rounds and stores its outcome."""

import collections
import dataclasses
from typing import Any, NamedTuple

from amc_jax.errors import RunStopped
from amc_jax.policies.paid import Usage
from amc_jax.search.result import Result
from amc_jax.search.setup import Setup
from amc_jax.solver.attempts import Attempts, nothing_on
from amc_jax.solver.episodes import Episode
from amc_jax.solver.forks import Forks
from amc_jax.solver.journal import PLAN, ROW, Journal
from amc_jax.solver.model import Fits
from amc_jax.solver.plan import Plan, models_in
from amc_jax.solver.recovery import run_charged
from amc_jax.solver.rounds import solve_in_rounds
from amc_jax.solver.schedule import Schedule
from amc_jax.solver.status import FAILED, PENDING, Status
from amc_jax.solver.values import GivenValue
from amc_jax.store import records
from amc_jax.store.account import EpisodeAccount
from amc_jax.store.budget import Bill, Cap, add_usage
from amc_jax.util import concurrency


class Shared(NamedTuple):
    """What all episodes of a solver use."""

    journal: Journal
    schedule: Schedule
    status: Status
    forks: Forks
    fits: Fits
    value: GivenValue | None
    attempts: int
    max_steps: int


class EpisodeRun:
    """One run of a solver's episode, from its plan to its stored outcome.

    Attributes:
      record: The outcome, once there is one. A task that the cap allowed no reply has none.
      is_stored: Whether that was in the folder already.
    """

    def __init__(self, shared: Shared, episode: Episode, setup: Setup, cap: Cap) -> None:
        self.record = episode.record
        self.is_stored = episode.record is not None
        self.setup = setup
        self.name = episode.name
        self._shared = shared
        self._episode = episode
        self._cap = cap
        self._usage: Usage = collections.defaultdict(int)
        self._attempts: Attempts | None = None
        self._index = self._observed = 0

    async def enrol(self) -> None:
        """Counts what earlier runs spent on it against the cap, and notes that it is asked for."""
        ledger = self._shared.journal.ledger
        paid = [self.record] if self.record else await ledger.open_episode(self.name)
        for record in paid:
            add_usage(self._usage, record["usage"])
        self._cap.add_earlier(self._usage)
        if not (self.record or self._episode.earlier):
            self._shared.journal.note_request(self.name, self._episode.label)
            self._shared.status.track(self.name, PENDING, self._usage)

    async def run(self) -> None:
        journal, episode, earlier = self._shared.journal, self._episode, self._episode.earlier
        ran_out = earlier and earlier.get("out_of_budget") and self._cap.is_reached
        if earlier and ran_out and Bill.of(earlier["usage"]).tokens == Bill.of(self._usage).tokens:
            self.record, self.is_stored = earlier, True
        if self.record:
            return
        try:
            outcome = await run_charged(journal.ledger, episode.name, self._play, self._cap)
            if "failure" in outcome:
                raise outcome["error"]
        except BaseException as error:
            if isinstance(error, Exception) and not isinstance(error, RunStopped):
                journal.note_request(episode.name, episode.label, f"{error!s:.500}" or repr(error))
                self._shared.status.track(episode.name, FAILED, self._usage)
            await journal.let_go(episode.name)
            raise
        if "auto" not in outcome:
            return await journal.let_go(episode.name)
        record = records.episode_record(ROW, 0, episode.label, outcome | {"episode": episode.name})
        if load := await journal.store(episode.name, record):
            self._shared.schedule.append(record, load, self._observed)
        self._shared.schedule.announce(record["auto"]["index"], record["auto"])
        self._shared.status.remember(episode.name, record)
        await journal.sync()
        self.record = episode.record = record

    def result(self, error: Exception | None = None) -> Result:
        """Returns its result. After an `error`, that holds the attempts that had ended."""
        task, record, attempts = self.setup.task.original, self.record, self._attempts
        if record:
            result, usage = records.result_from(record, task), record["usage"]
        else:
            result, usage = (
                attempts.result() if attempts and attempts.results else nothing_on(task),
                self._usage,
            )
        bill = Bill.of(usage)._asdict()
        if bill["estimated"] and not bill["tokens"]:  # Older releases stored no estimate.
            bill["tokens"] = None
        return dataclasses.replace(
            result,
            approach=record["auto"]["approach"] if record else "",
            stored=self.is_stored,
            out_of_budget=record.get("out_of_budget", False) if record else error is None,
            error=error,
            **bill,
        )

    async def _play(self, account: EpisodeAccount) -> dict[str, Any]:
        shared, setup = self._shared, self.setup
        if not (first := await self._first_plan(account)):
            return {}
        index, stream, plan = first
        self._usage, shared.status.approach = account.usage, plan.approach
        shared.status.track(self.name, PENDING, self._usage)
        attempts = self._attempts = Attempts(
            setup.asking(account.charged(setup.sampler)),
            account,
            stream,
            shared.max_steps,
            shared.journal.is_durable,
            is_rerun=bool(self._episode.earlier and self._episode.earlier.get("failures")),
            forks=shared.forks,
        )
        self._index = index
        outcome = await solve_in_rounds(attempts, shared.attempts, plan, shared.value, self._replan)
        if attempts.ran_out:  # Stores the estimate of tokens for replies that are not stored.
            await account.note("ran out", True)
        if not attempts.results:
            return {}
        outcome["auto"]["index"] = index
        if attempts.ran_out and not attempts.solved:
            outcome["out_of_budget"] = True
        if (outcome.get("failures") or attempts.ran_out) and not attempts.solved:
            outcome["incomplete"] = True  # Asking again makes the attempts that are missing.
        return outcome | {"content": setup.task.content.digest}

    async def _first_plan(self, account: EpisodeAccount) -> tuple[int, int, Plan] | None:
        """Returns its place, seed and plan.

        They are stored, so that a resumed task repeats itself.
        """
        kept = account.recall(PLAN)
        if kept and (plan := await self._restored(kept["plan"])):
            return kept["index"], kept["stream"], plan
        await self._wait_to_start()
        if self._cap.is_reached and not account.is_resumed:
            return None
        index, plan = await self._new_plan()
        stream = kept["stream"] if kept else self._episode.stream
        await account.note(PLAN, {"index": index, "stream": stream, "plan": self._kept(plan)})
        return index, stream, plan

    async def _wait_to_start(self) -> None:
        """A task on its own waits for nothing."""

    async def _new_plan(self) -> tuple[int, Plan]:
        return await self._shared.schedule.plan_now(self._episode.others)

    async def _replan(self, attempts: Attempts, plan: Plan) -> Plan:
        """A batch may have begun the next round under a newer plan."""
        kept = attempts.account.recall(plan_key(attempts))
        return (kept and await self._restored(kept)) or plan

    async def _restored(self, record: dict[str, Any]) -> Plan | None:
        if not models_in(record):
            return Plan.from_record(record, self._shared.fits)
        return await concurrency.call(
            Plan.from_record, record, self._shared.fits, waits_if_cancelled=False
        )

    def _kept(self, plan: Plan) -> dict[str, Any]:
        if names := models_in(record := plan.record()):
            self._shared.journal.models_in_use[self._episode.name] = names
        return record


def plan_key(attempts: Attempts) -> str:
    return f"{PLAN}-{attempts.used}"
