"""The value model on a CPU against transformers + PEFT, with the same weights, dtype and text."""

import argparse
import contextlib
import dataclasses
import functools
import gc
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import transformers

import amc_jax
from amc_jax.backbone import sharding
from amc_jax.envs.sciworld.suite import BRIEFING, SciWorldSuite
from amc_jax.envs.suite import EnvSettings
from amc_jax.training import batches, examples, memory, step
from amc_jax.training.losses import Loss
from amc_jax.training.settings import TrainSettings
from amc_jax.trajectory import Step, Trajectory
from amc_jax.value import build, exchange
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.model import ValueModel
from amc_jax.value.network import ValueNetwork
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from benchmarks.measuring import (
    compile_time,
    in_new_process,
    machine,
    ratio_text,
    resident_bytes,
    seconds,
    stepped,
    times_in_turn,
)

MEASURES = ("train", "score", "prompt", "incremental", "memory")


@dataclasses.dataclass(frozen=True)
class Bench:
    options: argparse.Namespace
    trajectories: list[Trajectory]
    adapter: Path
    dtype: str

    def settings(self) -> ValueSettings:
        return ValueSettings(self.options.backbone, dtype=self.dtype)

    def checkpoint(self, layout: str = "paper") -> Checkpoint:
        """With adapters and a head that are not zero, so that agreement means something."""
        saved = build.untrained(self.settings(), Template(BRIEFING, layout), [], 0)
        rng = np.random.default_rng(0)
        noise = {n: rng.normal(0, 0.01, w.shape) for n, w in saved.weights.items() if not w.any()}
        return dataclasses.replace(saved, weights=saved.weights | jax.tree.map(np.float32, noise))

    def ours(self) -> list["Bench"]:
        """For a CPU on which PyTorch has no fast bfloat16, ours may face its float32."""
        dtypes = dict.fromkeys((self.dtype, *self.options.our_dtypes))
        return [dataclasses.replace(self, dtype=dtype) for dtype in dtypes]

    def peer(self) -> Any:
        from benchmarks.speed.torch_peer import Peer

        return Peer.load(self.options.backbone, self.adapter, self.dtype)

    def peer_ids(self, texts: list[str]) -> list[list[int]]:
        return _tokenizer(self.options.backbone)(texts)["input_ids"]

    def agree(self, ours: Any, theirs: Any) -> str:
        gap = np.abs(np.subtract(ours, theirs)).max()
        assert gap < (1e-4 if self.dtype == "float32" else 5e-2), (ours, theirs)
        return f"they differ by {gap:.0e}"

    def best_batch_size(self, run: Callable[[int], Any]) -> int:
        if len(self.options.batch_sizes) == 1:
            return self.options.batch_sizes[0]
        return min(self.options.batch_sizes, key=lambda size: seconds(lambda: run(size)))

    def our_update(self, states: list[Any], settings: TrainSettings) -> Callable[[], float]:
        """The trainer's own work for one update, from text to the optimiser's step."""
        saved, mesh = self.checkpoint(), sharding.make_mesh()
        networks = {
            rate: ValueNetwork.from_checkpoint(
                saved, dataclasses.replace(self.settings(), lora_dropout=rate), mesh
            )
            for rate in (0.0, 0.1)
        }
        trained, encoder = networks[0].trained_weights(), networks[0].encoder
        room = memory.room_for_activations(saved.card.spec, self.dtype, mesh)
        kept = memory.longest_kept(settings, saved.card.spec, self.dtype, room)
        objective, optimiser = step.Objective(Loss(), kept), step.optimiser(settings, 100)
        state = {"trained": trained, "moments": optimiser.init(trained)}

        def update(states: list[Any] = states, dropout: float = 0.1) -> float:
            rows = batches.plan_rows([[(each,) for each in states]], encoder, settings)
            feed = batches.Feed(batches.states_packer(encoder, settings), settings, mesh)
            with jax.set_mesh(mesh):
                inputs = state, networks[dropout], feed.batches(rows), jax.random.key(0)
                return step.update(objective, optimiser, *inputs)[2]

        return update

    def train(self) -> str:
        """The sides take turns. Each has a process of its own, to tell their memory apart."""
        with contextlib.ExitStack() as stack:
            sides = [*(bench._train_ours for bench in self.ours()), self._train_peer]
            steps = [stack.enter_context(stepped(side)) for side in sides]
            *firsts, (size, their_norm) = (run() for run in steps)
            runs = np.array([[run() for run in steps] for _ in range(self.options.repeats)])
        *ours, (theirs, their_peaks) = runs.transpose(1, 2, 0)
        return "".join(
            f"\n  {bench.dtype}: {np.median(times):.1f} s against {np.median(theirs):.1f} s "
            f"(batch {size}): {ratio_text(theirs, times)}. Peak memory {peaks.max() / 1e9:.2f} GB "
            f"against {their_peaks.max() / 1e9:.2f} GB. The first run took {first:.0f} s. "
            f"Gradient norms: {bench.agree(norm / their_norm, 1)}."
            for bench, (times, peaks), (first, norm) in zip(self.ours(), ours, firsts, strict=True)
        )

    def _train_ours(self) -> Iterator[tuple[float, float]]:
        states = examples.examples_of(self.trajectories[0], 1, False)
        update: Any = self.our_update(states, TrainSettings(row_tokens=4096, learning_rate=1e-5))
        yield seconds(update), update(states[:2], 0.0)
        while True:
            with resident_bytes() as samples:
                taken = seconds(update)
            yield taken, max(samples)

    def _train_peer(self) -> Iterator[tuple[float, float]]:
        states, peer = examples.examples_of(self.trajectories[0], 1, False), self.peer()
        prompts = self.peer_ids([Template(BRIEFING).render(state.state()) for state in states])
        targets = [state.target for state in states]
        norm = peer.update(prompts[:2], targets[:2], 1, dropout=False)
        probe = slice(max(self.options.batch_sizes))
        size = self.best_batch_size(functools.partial(peer.update, prompts[probe], targets[probe]))
        yield size, norm
        while True:
            with resident_bytes() as samples:
                taken = seconds(lambda: peer.update(prompts, targets, size))
            yield taken, max(samples)

    def score(self) -> str:
        render = Template(BRIEFING).render
        checks = [[render(t.until(at)) for t in self.trajectories] for at in (4, 12)]
        return self._against_peer(checks, self.options.repeats)

    def prompt(self) -> str:
        tokenizer = self.checkpoint().tokenizer
        text = "".join(map(Template(BRIEFING).render, self.trajectories))
        text = text[: tokenizer.encode(text).offsets[1023][1]]
        assert len(tokenizer.encode(text)) == 1024
        return self._against_peer([[text]], 2 * self.options.repeats + 1)

    def _against_peer(self, checks: list[list[str]], repeats: int) -> str:
        models = {
            bench.dtype: ValueModel(self.checkpoint(), bench.settings()) for bench in self.ours()
        }
        peer, values = self.peer(), {}
        probe = self.peer_ids(checks[0][: max(self.options.batch_sizes)])
        peer.score(probe[:1], 1)
        size = self.best_batch_size(functools.partial(peer.score, probe)) if len(probe) > 1 else 1

        def run_ours(dtype: str) -> None:
            models[dtype]._value.scorers[0].cache.forget()
            values[dtype] = np.concatenate([models[dtype].score_texts(texts) for texts in checks])

        def run_peer() -> None:
            values["peer"] = np.concatenate(
                [peer.score(self.peer_ids(texts), size) for texts in checks]
            )

        sides = [functools.partial(run_ours, dtype) for dtype in models]
        firsts, value = list(map(seconds, sides)), models[self.dtype]._value
        computed = value.scorers[0].cache.computed_tokens
        tokens = sum(len(value._encoder.text(text)) for texts in checks for text in texts)
        *ours, theirs = times_in_turn([*sides, run_peer], repeats)
        return f"{computed:,} tokens against {tokens:,}." + "".join(
            f"\n  {bench.dtype}: {np.median(times):.2f} s against {np.median(theirs):.2f} s "
            f"(batch {size}): {ratio_text(theirs, times)}. The first run took {first:.0f} s. "
            f"Values: {bench.agree(values[bench.dtype], values['peer'])}."
            for bench, times, first in zip(self.ours(), ours, firsts, strict=True)
        )

    def incremental(self) -> str:
        """Each run compiles anew."""
        model = ValueModel(self.checkpoint("append"), self.settings())

        def run(first: int) -> Any:
            model._value.scorers[0].cache.forget()
            for at in range(first, 21):
                values = model([trajectory.until(at) for trajectory in self.trajectories])
            return values

        compiling, scoring = [], []
        for _ in range(self.options.repeats):
            jax.clear_caches()
            with compile_time() as spent:
                started, last = time.perf_counter(), run(1)
            compiling.append(spent())
            scoring.append(time.perf_counter() - started - compiling[-1])
        return (
            f"scoring at all 20 steps {np.median(scoring):.1f} s, compiling "
            f"{np.median(compiling):.1f} s: {ratio_text(compiling, scoring)}. "
            f"Against scoring once: {self.agree(last, run(20))}."
        )

    def memory(self) -> str:
        short, long = (in_new_process(self._memory_at, tokens) for tokens in (1024, 8192))
        return f"{long / 1e9:.2f} GB against {short / 1e9:.2f} GB: {long / short:.1f}x."

    def _memory_at(self, tokens: int) -> int:
        state = Trajectory(0, " a" * (tokens - 300), (Step("", "wait", "Time passes."),))
        settings = TrainSettings(row_tokens=tokens, remat="on", learning_rate=1e-5)
        update = self.our_update(examples.examples_of(state, 1, False), settings)
        gc.collect()
        with resident_bytes() as samples:
            weights = samples[0]
            update()
        return max(samples) - weights


@functools.cache
def _tokenizer(backbone: str) -> Any:
    return transformers.AutoTokenizer.from_pretrained(backbone)


def real_trajectories(task: int) -> list[Trajectory]:
    """Fifteen that last all 20 steps, played in the real simulator by the scripted policy."""
    with contextlib.closing(SciWorldSuite(EnvSettings("sciworld"))) as suite:
        played = amc_jax.steer(suite.make, suite.stand_in(None), task=task, particles=30)
    full = [trajectory for trajectory in played.trajectories if len(trajectory.steps) == 20]
    assert len(full) >= 15, "Too few episodes of this task last 20 steps. Pick another --task."
    return full[:15]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backbone", help="a Hugging Face folder or hub id")
    parser.add_argument("--measures", nargs="+", default=MEASURES, choices=MEASURES)
    parser.add_argument("--dtype", default="float32", choices=("float32", "bfloat16"))
    parser.add_argument(
        "--batch-sizes", nargs="+", type=int, default=(1, 2, 4), help="for the peer"
    )
    parser.add_argument("--our-dtypes", nargs="+", default=(), help="more, against the same peer")
    parser.add_argument("--task", type=int, default=610)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(machine(), options.dtype, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(options, real_trajectories(options.task), Path(folder), options.dtype)
        exchange.write_peft(bench.checkpoint(), bench.adapter)
        for name in options.measures:
            print(f"{name}: {getattr(bench, name)()}", flush=True)


if __name__ == "__main__":
    main()
