"""`Solver` against the best plain retry loop at equal tokens. It resumes if stopped."""

import argparse
import concurrent.futures
import dataclasses
import logging
import multiprocessing
import os
import time
from pathlib import Path

from amc_jax.util import reporting
from benchmarks.environments.game import TASKS_PER_SPLIT
from benchmarks.measuring import machine
from benchmarks.quality.suite import results, tables
from benchmarks.quality.suite.cases import CASES
from benchmarks.quality.suite.methods import METHODS
from benchmarks.quality.suite.variants import VARIANTS

FULL = results.Study("test", 5, 100, (4, 8), tuple(METHODS))
QUICK = results.Study("validation", 3, 100, (8,), ("solver",))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="for tuning, on validation tasks")
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=list(METHODS))
    parser.add_argument("--variants", nargs="+", choices=list(VARIANTS))
    parser.add_argument("--attempts", nargs="+", type=int)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--tasks", type=int, help="for each seed")
    parser.add_argument("--steer-held-out", action="store_true", help="only once a design is final")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--workdir", type=Path, default=Path("runs/suite"))
    options = parser.parse_args()
    study = QUICK if options.quick else FULL
    given = {name: v for name, v in vars(options).items() if name in vars(study) and v is not None}
    study = dataclasses.replace(study, **given)
    if study.seeds < 2 or not 1 <= study.tasks <= TASKS_PER_SPLIT // study.seeds:
        parser.error(f"It needs 2 or more seeds, which share {TASKS_PER_SPLIT:,} tasks at most.")

    logging.basicConfig(format="%(message)s")
    logging.getLogger("amc_jax").setLevel(logging.INFO)
    started, folder = time.monotonic(), results.folder_for_this_code(options.workdir)
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(options.workdir.resolve() / "jax"))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each process has one core's worth of work.
    pool = concurrent.futures.ProcessPoolExecutor(
        options.processes, multiprocessing.get_context("spawn")
    )
    try:
        jobs = {
            name: [pool.submit(results.run, study, folder, name, s) for s in range(study.seeds)]
            for name in options.cases
        }
        with reporting.progress("suite", "trial", len(jobs) * study.seeds) as advance:
            for job in concurrent.futures.as_completed(j for each in jobs.values() for j in each):
                job.result()
                advance()
    finally:
        pool.shutdown(cancel_futures=True)
    print(tables.as_text(study, {name: [j.result() for j in each] for name, each in jobs.items()}))
    print(f"\n{machine()}: {time.monotonic() - started:.0f} s")


if __name__ == "__main__":
    main()
