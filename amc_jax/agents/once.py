"""The decorator for tools that a fork does not run again."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from amc_jax.agents.tool_calls import CURRENT
from amc_jax.errors import require
from amc_jax.util import concurrency

F = TypeVar("F", bound=Callable[..., Any])


def once(tool: F) -> F:
    """Marks a tool of an agent. A fork or a resume gets its recorded result or exception.

    What the tool did to the agent's workspace is copied too. Any other effect, such as on a
    variable or a database, is lost in a fork; `check_env` looks for that. The tool may be a plain
    or async function or method. Outside a search it runs as ever.
    """
    require(callable(tool), "Put @amc_jax.once right above the function, below other decorators.")
    require(
        not (inspect.isgeneratorfunction(tool) or inspect.isasyncgenfunction(tool)),
        "once cannot record a generator. Have the tool return a list.",
    )

    @functools.wraps(tool)
    def plain(*args: Any, **keywords: Any) -> Any:
        if (calls := CURRENT.get()) is None:
            return tool(*args, **keywords)
        with calls.making(tool, args, keywords) as call:
            if not call.is_recorded:
                call.result = tool(*args, **keywords)
        return call.result

    @functools.wraps(tool)
    async def awaited(*args: Any, **keywords: Any) -> Any:
        if (calls := CURRENT.get()) is None:
            return await tool(*args, **keywords)
        with calls.making(tool, args, keywords) as call:
            if not call.is_recorded:
                call.result = await tool(*args, **keywords)
        return call.result

    return cast(F, awaited if concurrency.is_async(tool) else plain)
