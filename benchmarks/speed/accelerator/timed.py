"""Training, scoring and filtering on one GPU, beside transformers with PEFT and blackjax.

It needs no network, Java or weights. `--models tiny` runs on a CPU.
"""

import argparse
import os
from typing import Any

import jax
import numpy as np
from tabulate import tabulate

from amc_jax.backbone import packing
from amc_jax.backbone.spec import Spec
from benchmarks import measuring
from benchmarks.speed.accelerator import models
from benchmarks.speed.accelerator.workload import Timing, Workload

# Dense bfloat16 TFLOP/s, by the makers' data sheets.
PEAKS = {"H100 80GB HBM3": 989, "H200": 989, "A100": 312, "RTX 6000 Ada": 364, "RTX 4090": 165}
_TINY = Workload(instruction=40, observation=5, steps=4, particles=3, checks=(1, 3), long_row=128)
# Each side has its own dropout, which moves a gradient's norm by some percent.
_TOLERANCES = {"trajectory": 0.1, "long row": 0.1, "scoring": 0.03}


def compare(model: str, repeats: int, peak_tflops: float | None) -> list[dict[str, Any]]:
    """Each side has the card to itself, in a process of its own."""
    work, spec = _TINY if model == "tiny" else Workload(), models.spec_of(model)
    ours, theirs = (
        measuring.in_new_process(side, model, work, repeats) for side in (_ours, _theirs)
    )
    rows = []
    for job, tolerance in _TOLERANCES.items():
        we, they = ours[job], theirs[job]
        gap = np.linalg.norm(we.answers - they.answers) / np.linalg.norm(they.answers)
        assert gap < tolerance, (job, we.answers, they.answers)
        prompt_tokens, tokens, flop = _size(spec, work, job)
        our_time, their_time = np.median(we.seconds), np.median(they.seconds)
        rows.append(
            {
                "model": model,
                "job": job,
                "prompt\ntokens": prompt_tokens,
                "distinct\ntokens": tokens,
                "our prompt\ntokens/s": round(prompt_tokens / our_time),
                "PEFT's": round(prompt_tokens / their_time),
                "speed-up": measuring.ratio_text(they.seconds, we.seconds),
                "our share\nof peak": peak_tflops and f"{flop / our_time / peak_tflops / 1e12:.0%}",
                "our\nGB": round(we.peak_bytes / 1e9, 1),
                "its\nGB": round(they.peak_bytes / 1e9, 1),
                "our\ncompiling": we.note,
                "its\nbatch": they.note,
                "answers\ndiffer": f"{gap:.1%}",
            }
        )
    return rows


def _size(spec: Spec, work: Workload, job: str) -> tuple[int, int, float]:
    """The tokens of all prompts, those that are left when prefixes are shared, and their work."""
    encoder, trains = work.encoder, job != "scoring"
    if trains:
        groups = [[example.state() for example in update] for update in work.updates(job)]
    else:
        groups = [[state for states in work.requests() for state in states]]
    prompts = [[encoder.state(state) for state in group] for group in groups]
    trees = [packing.pack(group) for group in prompts]
    tokens, pairs = sum(map(len, trees)), sum(models.visible_pairs(t.tokens) for t in trees)
    prompt_tokens = sum(len(prompt) for group in prompts for prompt in group)
    return prompt_tokens, tokens, models.useful_flop(spec, tokens, pairs, trains)


def _ours(*arguments: Any) -> dict[str, Timing]:
    from benchmarks.speed.accelerator import ours

    return ours.measure(*arguments)


def _theirs(*arguments: Any) -> dict[str, Timing]:
    jax.config.update("jax_platforms", "cpu")
    from benchmarks.speed.accelerator import theirs

    return theirs.measure(*arguments)


def _filters(count: int) -> str:
    from benchmarks.speed import resampling

    return resampling.filters_table(count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    real = [name for name in models.CONFIGS if name != "tiny"]
    parser.add_argument("--models", nargs="*", choices=models.CONFIGS, default=real)
    parser.add_argument("--filters", type=int, default=4096, help="0 leaves the kernels out")
    parser.add_argument("--peak-tflops", type=float, help="for a card that we have no figure for")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # As in the commands.
    os.environ.setdefault("XLA_CLIENT_MEM_FRACTION", "0.95")
    machine = measuring.in_new_process(measuring.machine)
    if machine.endswith(" cpu") and set(options.models) - {"tiny"}:
        raise SystemExit("JAX sees no accelerator. On a CPU, try --models tiny.")
    peak = options.peak_tflops or next((PEAKS[kind] for kind in PEAKS if kind in machine), None)
    print(machine, flush=True)
    for model in options.models:
        print(tabulate(compare(model, options.repeats, peak), "keys"), end="\n\n", flush=True)
    if options.filters:
        print(measuring.in_new_process(_filters, options.filters))


if __name__ == "__main__":
    main()
