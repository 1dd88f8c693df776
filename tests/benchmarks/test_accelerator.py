import jax
import jax.numpy as jnp
import pytest

from benchmarks.speed.accelerator import hlo
from benchmarks.speed.decoder import timed


@pytest.mark.needs("torch")
@pytest.mark.slow
def test_the_timed_benchmark_runs_and_both_sides_give_the_same_answers():
    options = timed.parser().parse_args(["--repeats=1", "--dtypes=float32", "--authors"])
    rows = timed.compare("tiny", timed.TINY, options)
    assert [row["job"] for row in rows] == list(timed.JOBS)
    assert all(float(row["answers\ndiffer"].strip("%")) < 1 for row in rows)


def test_the_work_of_a_loop_is_counted_for_each_turn():
    def loop(x, weights):
        return jax.lax.scan(lambda x, weight: (jnp.tanh(x @ weight), None), x, weights)[0]

    program = jax.jit(loop).lower(jnp.ones((128, 96)), jnp.ones((5, 96, 96))).compile()
    assert hlo.count(program.as_text()).flop == 5 * 2 * 128 * 96 * 96
