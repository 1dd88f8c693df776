"""Parses Python source in spite of a bug of Python 3.11.

Before 3.11.8, `ast.parse` fails now and then if another thread or a finaliser parses at the same
time (CPython's gh-106905).
"""

import ast
import contextlib
import functools
import sys
from typing import Any

from amc_jax.util import process

_TRIES = 8


def parse(source: str | bytes) -> ast.Module:
    return _trying_again(ast.parse)(source)


def surviving_other_threads() -> contextlib.AbstractContextManager[None]:
    """Makes `ast.parse` safe for others' code.

    Frameworks parse tools and replies, and each agent has a thread.
    """
    if sys.version_info >= (3, 11, 8):
        return contextlib.nullcontext()
    return process.wrapped(ast, "parse", _trying_again)


def _trying_again(parse: Any) -> Any:
    @functools.wraps(parse)
    def parse_again(*arguments: Any, **options: Any) -> Any:
        for _ in range(_TRIES - 1):
            try:
                return parse(*arguments, **options)
            except SystemError as error:
                if "recursion depth mismatch" not in str(error):
                    raise
        return parse(*arguments, **options)

    return parse_again
