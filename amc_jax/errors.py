"""Errors that are the user's or a service's to mend, sorted by what a run should do next."""

import difflib
import traceback
from collections.abc import Iterable

_TRACEBACK_CHARS = 6000


class AmcError(Exception):
    """The base class of our errors. The command shows each as one message, with no traceback."""


class InputError(AmcError, ValueError):
    """A setting, file or callback is wrong. Trying again cannot help."""


class EnvTimeout(InputError):
    """A call of the environment took too long. Unlike other bad input, it may not recur."""


class ServiceError(AmcError):
    """A server or simulator failed. The episode is tried again, and never scored."""


class TaskError(AmcError):
    """This task cannot be done, and trying again now would not help. Other tasks go on."""


class CopyError(TaskError):
    """One copy of a user's environment raised, hung or broke its contract."""

    def __init__(self, method: str, cause: BaseException) -> None:
        super().__init__(method, cause)
        self.cause = cause
        self.traceback = "".join(traceback.format_exception(cause))[-_TRACEBACK_CHARS:]

    @property
    def is_misuse(self) -> bool:
        """Whether the environment broke its contract."""
        return isinstance(self.cause, InputError) and not isinstance(self.cause, EnvTimeout)

    def __str__(self) -> str:
        if isinstance(self.cause, AmcError):
            return str(self.cause)
        return f"The environment's {self.args[0]} raised {self.cause!r:.300}"


class LostAttempt(TaskError):
    """An attempt was lost earlier, and is not made again in this run."""


class RunStopped(AmcError):
    """The whole run must stop. The same command resumes it."""


class OutOfBudget(RunStopped):
    """A solver's cap on tokens or dollars is reached. It returns what it has."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not one of `known`, with the nearest one."""
    known = list(known)
    near = difflib.get_close_matches(str(name), known, n=1)
    listed = ", ".join(known[:12]) + (f", and {len(known) - 12} more" if len(known) > 12 else "")
    hint = f"Did you mean {near[0]!r}?" if near else f"Choose from: {listed}."
    return InputError(f"Unknown {kind} {name!r}. {hint}")


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def require_choice(kind: str, name: str, known: Iterable[str]) -> None:
    if name not in known:
        raise unknown(kind, name, known)


def refuse(summary: str, problems: list[str], fix: str = "") -> None:
    """Raises if there are any problems, and lists them all."""
    if problems:
        listed = "".join(f"\n  - {problem}" for problem in problems)
        raise InputError(f"{summary}:{listed}\n{fix}".strip())


def missing_extra(purpose: str, extra: str) -> InputError:
    return InputError(f"{purpose} needs an extra. In the amc-jax folder: pip install '.[{extra}]'")
