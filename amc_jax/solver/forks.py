"""What forks start from, and a watch on whether they get where their parents were."""

from collections.abc import Callable

from amc_jax.errors import CopyError
from amc_jax.search.particle import Particle
from amc_jax.search.setup import SearchContext
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.solver.tree import Place
from amc_jax.util import concurrency, reporting

DIVERGING = "most forks did not repeat their parents' steps"


class Spares:
    """Copies of the environment at a task's most promising states.

    They are a cache: a fork from any other state replays its steps. A copy keeps its context open,
    since that holds an agent's files.
    """

    def __init__(self) -> None:
        self.contexts: list[SearchContext] = []
        self._held: dict[Place, Particle] = {}

    async def offer(self, place: Place, there: Particle, rank: Callable[[Place], float]) -> None:
        if place in self._held or not there.is_worth_copying:
            return
        if len(self._held) >= THRESHOLDS.spares:
            if (worst := min([*self._held, place], key=rank)) == place:
                return
            await self._held.pop(worst).close()
        try:
            self._held[place] = await there.copy()
        except CopyError as error:
            reporting.warn(
                f"An environment could not be copied, so forks replay it: {error!s:.300}"
            )

    def take(self, place: Place | None) -> Particle | None:
        return self._held.pop(place, None) if place else None

    async def close_unused(self) -> None:
        used = [particle.context for particle in self._held.values()]
        unused = [context for context in self.contexts if context not in used]
        self.contexts = [context for context in self.contexts if context in used]
        await concurrency.gather(context.close() for context in unused)

    async def close(self) -> None:
        held, self._held = self._held, {}
        try:
            await concurrency.gather(particle.close() for particle in held.values())
        finally:
            await self.close_unused()


class Divergences:
    """A count of a solver's forks, and of those whose replay went another way."""

    def __init__(self) -> None:
        self.are_usual = False
        self._forks = self._diverged = 0

    def count(self, has_diverged: bool) -> None:
        self._forks, self._diverged = self._forks + 1, self._diverged + has_diverged
        if not self.are_usual and 4 <= self._forks < 2 * self._diverged:
            self.are_usual = True
            reporting.warn(f"The solver forks no more, since {DIVERGING}. `check_env` says why.")
