"""Agentic Monte Carlo: steer a black-box LLM agent with a small learned value model.

The names in `__all__` are the public surface. They load on first use, so `--help` needs no JAX.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AmcError": "errors",
    "Step": "trajectory",
    "Trajectory": "trajectory",
    "Result": "search.result",
    "steer": "search.api",
    "steer_async": "search.api",
    "steer_without_forking": "search.api",
    "steer_without_forking_async": "search.api",
    "check_env": "search.check_env",
    "ChatPolicy": "policies.chat",
    "GymnasiumEnv": "envs.gymnasium",
    "ValueModel": "value.model",
    "get_config": "config.loading",
    "collect": "runs.api",
    "train": "runs.api",
    "evaluate": "runs.api",
    "sweep": "runs.api",
}
__all__ = ["kernels"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name == "kernels":
        return importlib.import_module("amc_jax.kernels")
    if name in _HOMES:
        return getattr(importlib.import_module(f"amc_jax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'amc_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
