"""Agentic Monte Carlo: steer a black-box LLM agent with a small learned value model.

The names in `__all__` are the public surface. They load on first use, so `--help` needs no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"
__all__ = [
    "AgentEnv",
    "AmcError",
    "ChatPolicy",
    "GymnasiumEnv",
    "InputError",
    "Judge",
    "LocalPolicy",
    "Result",
    "RunStopped",
    "Solver",
    "Step",
    "Trajectory",
    "ValueModel",
    "ValueNetwork",
    "check_env",
    "collect",
    "evaluate",
    "get_config",
    "kernels",
    "once",
    "read_logs",
    "steer",
    "steer_async",
    "steer_without_forking",
    "steer_without_forking_async",
    "sweep",
    "train",
    "tune",
]

_HOMES = {
    "config.loading": ("get_config",),
    "agents.env": ("AgentEnv",),
    "agents.once": ("once",),
    "envs.gymnasium": ("GymnasiumEnv",),
    "errors": ("AmcError", "InputError", "RunStopped"),
    "logs.reading": ("read_logs",),
    "policies.chat": ("ChatPolicy",),
    "policies.local.policy": ("LocalPolicy",),
    "commands.collect": ("collect",),
    "commands.evaluate": ("evaluate",),
    "commands.sweep": ("sweep",),
    "commands.train": ("train",),
    "commands.tune": ("tune",),
    "solver.solver": ("Solver",),
    "search.steer": (
        "steer",
        "steer_async",
        "steer_without_forking",
        "steer_without_forking_async",
    ),
    "search.checks.env": ("check_env",),
    "search.result": ("Result",),
    "trajectory": ("Step", "Trajectory"),
    "value.judge": ("Judge",),
    "value.model": ("ValueModel",),
    "value.network": ("ValueNetwork",),
}

if TYPE_CHECKING:
    from amc_jax.agents.env import AgentEnv
    from amc_jax.agents.once import once
    from amc_jax.commands.collect import collect
    from amc_jax.commands.evaluate import evaluate
    from amc_jax.commands.sweep import sweep
    from amc_jax.commands.train import train
    from amc_jax.commands.tune import tune
    from amc_jax.config.loading import get_config
    from amc_jax.envs.gymnasium import GymnasiumEnv
    from amc_jax.errors import AmcError, InputError, RunStopped
    from amc_jax.logs.reading import read_logs
    from amc_jax.policies.chat import ChatPolicy
    from amc_jax.policies.local.policy import LocalPolicy
    from amc_jax.search.checks.env import check_env
    from amc_jax.search.result import Result
    from amc_jax.search.steer import (
        steer,
        steer_async,
        steer_without_forking,
        steer_without_forking_async,
    )
    from amc_jax.solver.solver import Solver
    from amc_jax.trajectory import Step, Trajectory
    from amc_jax.value.judge import Judge
    from amc_jax.value.model import ValueModel
    from amc_jax.value.network import ValueNetwork
else:  # Hidden from type checkers, so that they report a name that does not exist.

    def __getattr__(name: str) -> Any:
        if name == "kernels":
            return importlib.import_module("amc_jax.kernels")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"amc_jax.{home}"), name)
        raise AttributeError(f"module 'amc_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
