"""The value model against transformers + PEFT, with the same weights, dtype and text."""

import argparse
import contextlib
import dataclasses
import functools
import gc
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import amc_jax
from amc_jax.backbone import sharding
from amc_jax.envs.sciworld.suite import BRIEFING, SciWorldSuite
from amc_jax.envs.suite import EnvSettings
from amc_jax.training import batches, examples, step
from amc_jax.training.losses import Loss
from amc_jax.training.settings import TrainSettings
from amc_jax.trajectory import Step, Trajectory
from amc_jax.value import build, exchange
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.encoder import Encoder
from amc_jax.value.model import ValueModel
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from measuring import in_new_process, machine, median_times, resident_bytes, seconds, stepped

MEASURES = ("train", "score", "prompt", "incremental", "memory")


@dataclasses.dataclass(frozen=True)
class Bench:
    options: argparse.Namespace
    trajectories: list[Trajectory]
    adapter: Path

    def settings(self) -> ValueSettings:
        return ValueSettings(self.options.backbone, dtype=self.options.dtype)

    def checkpoint(self, layout: str = "paper") -> Checkpoint:
        """With adapters and a head that are not zero, so that agreement means something."""
        saved = build.untrained(self.settings(), Template(BRIEFING, layout), [], 0)
        rng = np.random.default_rng(0)
        noise = {n: rng.normal(0, 0.01, w.shape) for n, w in saved.weights.items() if not w.any()}
        return dataclasses.replace(saved, weights=saved.weights | jax.tree.map(np.float32, noise))

    def peer(self) -> Any:
        from torch_peer import Peer

        return Peer(self.options.backbone, self.adapter, self.options.dtype)

    def agree(self, ours: Any, theirs: Any) -> str:
        gap = np.abs(np.subtract(ours, theirs)).max()
        assert gap < (1e-4 if self.options.dtype == "float32" else 5e-2), (ours, theirs)
        return f"they differ by {gap:.0e}"

    def best_batch_size(self, run: Callable[[int], Any]) -> int:
        if len(self.options.batch_sizes) == 1:
            return self.options.batch_sizes[0]
        return min(self.options.batch_sizes, key=lambda size: seconds(lambda: run(size)))

    def our_update(self, states: list[Any], settings: TrainSettings) -> Callable[[], float]:
        """The trainer's own work for one update, from text to the optimiser's step."""
        saved, mesh = self.checkpoint(), sharding.make_mesh()
        placed = build.place(saved, self.settings(), mesh)
        remat = step.needs_remat(settings, saved.card.spec, placed.frozen["norm.weight"].itemsize)
        optimiser = step.optimiser(settings, 100)
        state = {"trained": placed.trained, "moments": optimiser.init(placed.trained)}

        def update(states: list[Any] = states, dropout: float = 0.1) -> float:
            lora = dataclasses.replace(placed.blueprint.lora, dropout=dropout)
            objective = step.Objective(
                dataclasses.replace(placed.blueprint, lora=lora), Loss(), remat
            )
            encoder = Encoder(saved.tokenizer, saved.card.template, 8192)
            rows = batches.plan_rows([[(each,) for each in states]], encoder, settings)
            feed = batches.Feed(batches.states_packer(encoder, settings), settings, mesh)
            with jax.set_mesh(mesh):
                inputs = state, placed.frozen, feed.batches(rows), jax.random.key(0)
                return step.update(objective, optimiser, *inputs)[2]

        return update

    def train(self) -> str:
        """The sides take turns. Each has a process of its own, to tell their memory apart."""
        with stepped(self._train_ours) as run_ours, stepped(self._train_peer) as run_peer:
            (first, our_norm), (size, their_norm) = run_ours(), run_peer()
            runs = [(run_ours(), run_peer()) for _ in range(self.options.repeats)]
        ours, theirs = np.median(runs, 0)[:, 0]
        our_peak, their_peak = np.max(runs, 0)[:, 1] / 1e9
        return (
            f"{ours:.1f} s against {theirs:.1f} s (batch {size}): {theirs / ours:.2f}x. "
            f"Peak memory {our_peak:.2f} GB against {their_peak:.2f} GB. Compiling "
            f"{max(first - ours, 0):.0f} s. Gradient norms: {self.agree(our_norm / their_norm, 1)}."
        )

    def _train_ours(self) -> Iterator[tuple[float, float]]:
        states = examples.examples_of(self.trajectories[0], 1, False)
        update: Any = self.our_update(states, TrainSettings(row_tokens=4096))
        yield seconds(update), update(states[:2], 0.0)
        while True:
            with resident_bytes() as samples:
                taken = seconds(update)
            yield taken, device_peak() or max(samples)

    def _train_peer(self) -> Iterator[tuple[float, float]]:
        import torch

        states, peer = examples.examples_of(self.trajectories[0], 1, False), self.peer()
        texts = [Template(BRIEFING).render(state.state()) for state in states]
        targets = [state.target for state in states]
        norm = peer.update(texts[:2], targets[:2], 1, dropout=False)
        probe = slice(max(self.options.batch_sizes))
        size = self.best_batch_size(functools.partial(peer.update, texts[probe], targets[probe]))
        if peer.device == "cuda":
            torch.cuda.reset_peak_memory_stats()
        yield size, norm
        while True:
            with resident_bytes() as samples:
                taken = seconds(lambda: peer.update(texts, targets, size))
            yield (
                taken,
                torch.cuda.max_memory_allocated() if peer.device == "cuda" else max(samples),
            )

    def score(self) -> str:
        model = ValueModel(self.checkpoint(), self.settings())
        checks = [[t.until(at) for t in self.trajectories] for at in (4, 12)]
        return self._against_peer(
            model, [list(map(model.render, c)) for c in checks], self.options.repeats
        )

    def prompt(self) -> str:
        saved = self.checkpoint()
        model = ValueModel(saved, self.settings())
        text = "".join(map(model.render, self.trajectories))
        text = text[: saved.tokenizer.encode(text).offsets[1023][1]]
        assert len(saved.tokenizer.encode(text)) == 1024
        return self._against_peer(model, [[text]], 2 * self.options.repeats + 1)

    def _against_peer(self, model: ValueModel, checks: list[list[str]], repeats: int) -> str:
        peer, values = self.peer(), {}
        probe = checks[0][: max(self.options.batch_sizes)]
        peer.score(probe[:1], 1)
        size = self.best_batch_size(functools.partial(peer.score, probe)) if len(probe) > 1 else 1

        def run_ours() -> None:
            model._value._scorer.cache.forget()
            values["ours"] = np.concatenate([model.score_texts(texts) for texts in checks])

        def run_peer() -> None:
            values["peer"] = np.concatenate([peer.score(texts, size) for texts in checks])

        first = seconds(run_ours)
        computed = model._value._scorer.cache.computed_tokens
        tokens = sum(len(model._value._encoder.text(text)) for texts in checks for text in texts)
        ours, theirs = median_times([run_ours, run_peer], repeats)
        return (
            f"{ours:.2f} s against {theirs:.2f} s (batch {size}): {theirs / ours:.2f}x. "
            f"{computed:,} tokens against {tokens:,}. "
            f"Compiling {max(first - ours, 0):.0f} s. Values: {self.agree(*values.values())}."
        )

    def incremental(self) -> str:
        model, last = ValueModel(self.checkpoint("append"), self.settings()), {}

        def run(first: int) -> None:
            model._value._scorer.cache.forget()
            for at in range(first, 21):
                last[first] = model([trajectory.until(at) for trajectory in self.trajectories])

        sides: list[Any] = [functools.partial(run, first) for first in (1, 20)]
        cold = sum(map(seconds, sides))
        every, once = median_times(sides, self.options.repeats)
        return (
            f"at all 20 steps {every:.1f} s, once {once:.1f} s: {every / once:.2f}x. "
            f"Compiling {max(cold - every - once, 0):.0f} s. Values: {self.agree(*last.values())}."
        )

    def memory(self) -> str:
        short, long = (in_new_process(self._memory_at, tokens) for tokens in (1024, 8192))
        return f"{long / 1e9:.2f} GB against {short / 1e9:.2f} GB: {long / short:.1f}x."

    def _memory_at(self, tokens: int) -> int:
        state = Trajectory(0, " a" * (tokens - 300), (Step("", "wait", "Time passes."),))
        settings = TrainSettings(row_tokens=tokens, remat="on")
        update = self.our_update(examples.examples_of(state, 1, False), settings)
        gc.collect()
        with resident_bytes() as samples:
            weights = device_peak() or samples[0]
            update()
        return (device_peak() or max(samples)) - weights


def device_peak() -> int:
    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)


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
    parser.add_argument("--task", type=int, default=610)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(machine(), options.dtype, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(options, real_trajectories(options.task), Path(folder))
        exchange.write_peft(bench.checkpoint(), bench.adapter)
        for name in options.measures:
            print(f"{name}: {getattr(bench, name)()}", flush=True)


if __name__ == "__main__":
    main()
