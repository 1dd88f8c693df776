"""Keeps a bug of Python 3.11 from ending copies of an agent.

Before 3.11.8, `ast.parse` fails now and then if another thread parses at the same time (CPython's
gh-106905). Frameworks parse tools and replies, and each copy of an agent has a thread.
"""

import ast
import functools
import sys
from typing import Any

_TRIES = 8


@functools.cache
def survive_other_threads() -> None:
    if sys.version_info >= (3, 11, 8):
        return
    parse = ast.parse

    @functools.wraps(parse)
    def parse_again(*arguments: Any, **options: Any) -> Any:
        for _ in range(_TRIES - 1):
            try:
                return parse(*arguments, **options)
            except SystemError as error:
                if "recursion depth mismatch" not in str(error):
                    raise
        return parse(*arguments, **options)

    ast.parse = parse_again
