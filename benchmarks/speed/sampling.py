"""Sampling 15 particles for 10 turns, against transformers with the same weights and dtype.

Every reply has the same number of tokens, so that all sides do the same work. None resamples.
"""

import argparse
import asyncio
import functools
from collections.abc import Callable
from typing import Any

import torch
import transformers

import amc_jax
from amc_jax.chat import react
from amc_jax.envs.textcraft.env import TextCraft
from amc_jax.protocols import Request
from amc_jax.trajectory import Message, Step, Trajectory
from benchmarks.measuring import machine, median_times, seconds

PARTICLES, TURNS, REPLY_TOKENS, GOAL = 15, 10, 16, "bookshelf"
Chats = list[list[Message]]


def play(answer: Callable[[Chats, int], list[str]]) -> None:
    envs = [TextCraft() for _ in range(PARTICLES)]
    states = [Trajectory(GOAL, env.reset(GOAL)) for env in envs]
    for turn in range(TURNS):
        chats = [state.messages(TextCraft.system_prompt, verbatim=True) for state in states]
        for index, reply in enumerate(answer(chats, turn)):
            action = TextCraft.parse_action(reply)
            observation = envs[index].step(action)[0] if action else react.NO_ACTION
            states[index] = states[index].then(Step(reply, action, observation))


class Ours:
    def __init__(self, model: str, dtype: str) -> None:
        self.policy = amc_jax.LocalPolicy(model, dtype=dtype, max_tokens=REPLY_TOKENS)
        self.policy._writer._format.stops = frozenset()

    def __call__(self, chats: Chats, turn: int) -> list[str]:
        if not turn and self.policy._writer.replicas.engines[0].cache:
            self.policy._writer.replicas.engines[0].cache.forget()

        async def ask() -> list[list[str]]:
            requests = (Request(c, (turn * PARTICLES + i,)) for i, c in enumerate(chats))
            return await asyncio.gather(*map(self.policy.sample, requests))

        return [reply for (reply,) in asyncio.run(ask())]


class Peer:
    def __init__(self, model: str, dtype: str) -> None:
        self.device = "cuda" if torch.cuda.is_available() else "cpu"
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(model, padding_side="left")
        self.model = transformers.AutoModelForCausalLM.from_pretrained(
            model, dtype=getattr(torch, dtype)
        )
        self.model.to(self.device)

    def whole_chats(self, chats: Chats, turn: int) -> list[str]:
        return self._generate(*self._encode(list(map(self._render, chats))), None)

    def with_cache(self, chats: Chats, turn: int) -> list[str]:
        """Only what follows each reply is added. Padding stays in the cache, masked."""
        if not turn:
            self._cache = transformers.DynamicCache(config=self.model.config)
            return self._generate(*self._encode(list(map(self._render, chats))), self._cache)
        marked = ([*chat[:-2], {"role": "assistant", "content": "\0"}, chat[-1]] for chat in chats)
        ids, mask = self._encode([self._render(chat).rpartition("\0")[2] for chat in marked])
        return self._generate(
            torch.cat([self._ids, ids], 1), torch.cat([self._mask, mask], 1), self._cache
        )

    def _render(self, chat: list[Message]) -> str:
        return self.tokenizer.apply_chat_template(chat, add_generation_prompt=True, tokenize=False)

    def _encode(self, texts: list[str]) -> Any:
        batch = self.tokenizer(texts, padding=True, add_special_tokens=False, return_tensors="pt")
        return batch["input_ids"].to(self.device), batch["attention_mask"].to(self.device)

    def _generate(self, ids: Any, mask: Any, cache: Any) -> list[str]:
        self._ids = self.model.generate(
            ids,
            attention_mask=mask,
            past_key_values=cache,
            do_sample=True,
            temperature=1.0,
            top_p=0.95,
            top_k=0,
            min_new_tokens=REPLY_TOKENS,
            max_new_tokens=REPLY_TOKENS,
        )
        self._mask = torch.nn.functional.pad(mask, (0, REPLY_TOKENS), value=1)
        return self.tokenizer.batch_decode(self._ids[:, -REPLY_TOKENS:])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a Hugging Face folder or hub id")
    parser.add_argument("--dtype", default="float32", choices=("float32", "bfloat16"))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(machine(), options.dtype, flush=True)
    ours, peer = Ours(options.model, options.dtype), Peer(options.model, options.dtype)
    sides = [functools.partial(play, side) for side in (ours, peer.with_cache, peer.whole_chats)]
    first = seconds(sides[0])
    print(f"ours, loading and compiling: {first:.0f} s", flush=True)
    peer.whole_chats([[{"role": "user", "content": "Warm up."}]], 0)
    taken, *theirs = median_times(sides, options.repeats)
    for name, their in zip(("keeping its cache", "on whole chats"), theirs, strict=True):
        print(f"{taken:.1f} s against {their:.1f} s for transformers {name}: {their / taken:.2f}x")
