"""Training and scoring beside transformers with PEFT, on a CPU or one GPU.

It needs no network, Java or weights. On a GPU it also times the kernels beside blackjax.
"""

import argparse
import itertools
import os
from typing import Any

import jax
import numpy as np
from tabulate import tabulate

from amc_jax.backbone import packing
from amc_jax.backbone.spec import Spec
from benchmarks import measuring
from benchmarks.speed.decoder import models, workload
from benchmarks.speed.decoder.workload import Timing, Workload

# Dense bfloat16 TFLOP/s, by the makers' data sheets.
PEAKS = {"H100 80GB HBM3": 989, "H200": 989, "A100": 312, "RTX 6000 Ada": 364, "RTX 4090": 165}
TINY = Workload(instruction=40, observation=5, steps=4, particles=3, checks=(1, 3), long_row=128)
_FOR_A_CPU = Workload(searches=1, long_row=2048)
_ROUNDING = {"float32": 1e-4, "bfloat16": 0.05}
JOBS = (*workload.TRAINING, *workload.SCORING)


def compare(model: str, work: Workload, options: Any) -> list[dict[str, Any]]:
    """Returns a row for each job and type of ours. Each side has the device to itself."""
    ours, theirs = (
        measuring.in_new_process(side, model, work, options) for side in (_ours, _theirs)
    )
    rows = []
    for job, dtype in itertools.product(options.jobs, options.dtypes):
        we, peers = ours[job, dtype], {key[1:]: t for key, t in theirs.items() if key[0] == job}
        alike = (peer.answers for key, peer in peers.items() if key[0] == dtype)
        gap = max(np.linalg.norm(we.answers - one) for one in alike) / np.linalg.norm(we.answers)
        # Each side has its own dropout, which moves a gradient's norm by some percent.
        assert gap < (0.1 if job in workload.TRAINING else _ROUNDING[dtype]), (job, we, peers)
        ranked = sorted(peers, key=lambda key: np.median(peers[key].seconds))
        best, our_time = ranked[0], np.median(we.seconds)
        rivals = {
            "the best peer": best,
            "the same type": next(key for key in ranked if key[0] == dtype),
            "the authors' way": next((key for key in ranked if "one prompt" in key[1]), None),
        }
        share = _useful_flop(models.spec_of(model), work, job) / our_time / 1e12
        memory = [round(one.peak_bytes / 1e9, 1) for one in (we, peers[best])]
        rows.append(
            {"model": model, "job": job, "type": dtype, "our s": round(our_time, 2)}
            | {
                f"speed-up over\n{name}": measuring.ratio_text(peers[key].seconds, we.seconds)
                for name, key in rivals.items()
                if key
            }
            | {
                "the best peer": ", ".join([*best, peers[best].note]),
                "our\nTFLOP/s": round(share, 3),
                "of\npeak": options.peak_tflops and f"{share / options.peak_tflops:.0%}",
                "GB, ours\nand its": memory if we.peak_bytes else None,
                "our s of\ncompiling": round(we.compiling),
                "answers\ndiffer": f"{gap:.3%}",
            }
        )
    return rows


def _useful_flop(spec: Spec, work: Workload, job: str) -> float:
    """Returns the work of a job when every shared prefix is computed once."""
    if trains := job in workload.TRAINING:
        states = [example.state() for attempt in work.update(job) for example in attempt]
    else:
        states = work.requests(job)[-1]
    tree = packing.pack(list(map(work.encoder.state, states)))
    return models.useful_flop(spec, len(tree), models.visible_pairs(tree.tokens), trains)


def _ours(*arguments: Any) -> dict[Any, Timing]:
    from benchmarks.speed.decoder import ours

    return ours.measure(*arguments)


def _theirs(*arguments: Any) -> dict[Any, Timing]:
    jax.config.update("jax_platforms", "cpu")
    from benchmarks.speed.decoder import theirs

    return theirs.measure(*arguments)


def _filters(count: int) -> str:
    from benchmarks.speed import resampling

    return resampling.filters_table(count)


def parser() -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument(
        "--models", nargs="*", help=f"of {', '.join(models.CONFIGS)}; NAME:4 has 4 layers"
    )
    flags.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    flags.add_argument("--dtypes", nargs="+", choices=("float32", "bfloat16"))
    flags.add_argument("--authors", action="store_true", help="also one prompt for each state")
    flags.add_argument("--compile", action=argparse.BooleanOptionalAction, help="the peer")
    flags.add_argument("--unroll", action="store_true", help="ours, as a long training on a GPU")
    flags.add_argument("--filters", type=int, help="0 leaves the kernels out")
    flags.add_argument("--peak-tflops", type=float, help="for a card that we have no figure for")
    flags.add_argument("--repeats", type=int, default=3)
    return flags


def main() -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # As in the commands.
    os.environ.setdefault("XLA_CLIENT_MEM_FRACTION", "0.95")
    machine, flags = measuring.in_new_process(measuring.machine), parser()
    if on_cpu := machine.endswith(" cpu"):
        flags.set_defaults(models=["smollm2-135m"], dtypes=["float32", "bfloat16"])
    else:
        peak = next((PEAKS[kind] for kind in PEAKS if kind in machine), None)
        flags.set_defaults(models=["qwen3-0.6b", "llama-3.1-8b"], dtypes=["bfloat16"])
        flags.set_defaults(compile=True, filters=4096, peak_tflops=peak)
    options = flags.parse_args()
    print(machine, flush=True)
    for model in options.models:
        work = TINY if model == "tiny" else _FOR_A_CPU if on_cpu else Workload()
        print(tabulate(compare(model, work, options), "keys"), end="\n\n", flush=True)
    if options.filters:
        print(measuring.in_new_process(_filters, options.filters))


if __name__ == "__main__":
    main()
