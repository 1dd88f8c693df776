"""Environments by name."""

from amc_jax.envs.custom import CustomSuite
from amc_jax.envs.suite import EnvSettings, Suite
from amc_jax.errors import require, require_choice
from amc_jax.util import imports

_IN_PROCESS = {
    "textcraft": "textcraft.suite:TextCraftSuite",
    "sciworld": "sciworld.suite:SciWorldSuite",
}
_SERVED = {
    "textcraft": "agentgym.simulators:TextCraftServerSuite",
    "sciworld": "agentgym.simulators:SciWorldServerSuite",
    "webshop": "agentgym.webshop:WebShopSuite",
    "weather": "agentgym.tools:WeatherSuite",
    "movie": "agentgym.tools:MovieSuite",
    "agentgym": "agentgym.env:ServerSuite",
}


def open_suite(settings: EnvSettings) -> Suite:
    if settings.agent:
        return imports.resolve("amc_jax.agents.suite:AgentSuite")(settings)
    if ":" in (name := settings.label):
        found = imports.resolve(name)
        is_suite = isinstance(found, type) and issubclass(found, Suite)
        return found(settings) if is_suite else CustomSuite(settings)
    require_choice("environment", name, _SERVED)
    suites = _SERVED if settings.url else _IN_PROCESS
    require(
        name in suites,
        f"{name} runs on an AgentGym server. Start it, and pass --config.env.url=URL.",
    )
    return imports.resolve(f"amc_jax.envs.{suites[name]}")(settings)
