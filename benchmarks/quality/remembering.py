"""The study's agent as a policy function that writes each reply once.

A reply depends only on its chat and its seed, and the methods share their seeds. So a reply that
one method has paid for saves the others its time. Each is still charged its tokens.
"""

import functools
import json
import os
import sqlite3
from pathlib import Path
from typing import Any

import amc_jax
from amc_jax.policies.paid import Account
from amc_jax.protocols import Request

SETTINGS = "AMC_JAX_STUDY_AGENT"  # The variable that holds `LocalPolicy`'s arguments, as JSON.


@functools.cache
def _opened() -> tuple[amc_jax.LocalPolicy, sqlite3.Connection]:
    settings = json.loads(os.environ[SETTINGS])
    path = Path(settings["folder"]).with_name("replies.db")
    replies = sqlite3.connect(path, timeout=60, isolation_level=None, check_same_thread=False)
    replies.execute("pragma synchronous = off")
    replies.execute("create table if not exists replies (asked text primary key, response text)")
    return amc_jax.LocalPolicy(**settings), replies


async def act(messages: list[dict[str, Any]], *, seed: int) -> dict[str, Any]:
    (policy, replies), asked = _opened(), json.dumps([seed, messages])
    if found := replies.execute("select response from replies where asked = ?", [asked]).fetchone():
        return json.loads(found[0])
    written = await policy.complete(Request(messages, (seed,)), Account())
    usage = {name: written.usage[name] for name in ("input_tokens", "output_tokens")}
    response = {"choices": [{"message": {"content": written.replies[0]}}], "usage": usage}
    replies.execute("insert or ignore into replies values (?, ?)", [asked, json.dumps(response)])
    return response
