"""Fits the linear model's contrast loss for several folds and strengths at once.

Each fit is one column, on the last axis of every array. The margins are linear in the weights, so
a line search needs no further pass over the phrases.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

# How far each of the first three roles may stray from zero, relative to the others.
ROLE_SIZES = np.array([1.0, 0.3, 0.3], np.float32)
MAX_PHRASES = 2**15
_PIECE = 2**12
_ITERATIONS = 12
_MEMORY = 4


class Problem(NamedTuple):
    """The data of a linear fit, as flat arrays.

    Attributes:
      texts, phrases, sizes: [entries] A sparse matrix of how much of each phrase a text has.
      actions, observations: [steps] The texts of each step.
      novel: [steps] Whether its observation is new in its episode.
      firsts: [steps] The first step of its episode.
      better, worse: [pairs] The steps whose states are compared.
      offsets: [pairs] The margin that the reward so far already gives.
    """

    texts: Any
    phrases: Any
    sizes: Any
    actions: Any
    observations: Any
    novel: Any
    firsts: Any
    better: Any
    worse: Any
    offsets: Any


@jax.enable_x64(False)  # A user's process may have turned it on.
def solve(
    problem: Problem, importance_pk: np.ndarray, strengths_k: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights [phrases, 3, k], and the margins [pairs, k] that they give."""
    phrases, pairs = int(problem.phrases.max()) + 1, len(problem.better)
    # Few shapes are compiled as data grows: every length follows one of these two.
    entries = _rounded_up(max(len(problem.texts), 16 * phrases, 8 * (problem.texts[-1] + 1)), 2**14)
    steps = _rounded_up(max(len(problem.actions), pairs // 2 + 1), 2**11)
    lengths = [entries] * 3 + [steps] * 4 + [2 * steps] * 3
    padded = Problem(*map(_padded, problem, lengths))
    importance = _padded(importance_pk.astype(np.float32), 2 * steps)
    weights, margins = _solve(padded, importance, strengths_k.astype(np.float32))
    return np.asarray(weights)[:phrases] * ROLE_SIZES[:, None], np.asarray(margins)[:pairs]


def _rounded_up(size: int, least: int) -> int:
    """While a fit is quicker than its compilation, sizes are further apart."""
    length = least
    while length < size:
        length *= 4 if length < 16 * least else 2
    return length


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))


def _product(rows: Any, columns: Any, sizes: Any, dense: jax.Array, length: int) -> jax.Array:
    """A sparse matrix times `dense`, in pieces that fit a cache."""

    def add(total: jax.Array, piece: tuple[Any, Any, Any]) -> tuple[jax.Array, None]:
        row, column, size = piece
        return total.at[row].add(dense[column] * size[:, None, None]), None

    pieces: Any = tuple(array.reshape(-1, _PIECE) for array in (rows, columns, sizes))
    return jax.lax.scan(add, jnp.zeros((length, *dense.shape[1:])), pieces)[0]


def _margins(problem: Problem, texts_t3k: jax.Array) -> jax.Array:
    texts_t3k *= ROLE_SIZES[:, None]
    seen = texts_t3k[problem.observations]
    both = texts_t3k[problem.actions] + seen
    added = both[:, 0] + problem.novel[:, None] * both[:, 1]
    running = jnp.cumsum(added, 0)
    states = running - (running - added)[problem.firsts] + seen[:, 2]
    return states[problem.better] - states[problem.worse]


@jax.jit
def _solve(problem: Problem, importance: jax.Array, strengths: jax.Array) -> tuple[Any, Any]:
    phrases = min(len(problem.texts) // 16, MAX_PHRASES)
    texts = min(len(problem.texts) // 8, 2 * len(problem.actions))
    zeros = jnp.zeros((phrases, 3, len(strengths)))
    offsets = problem.offsets[:, None]
    forward = functools.partial(
        _product, problem.texts, problem.phrases, problem.sizes, length=texts
    )
    backward = functools.partial(
        _product, problem.phrases, problem.texts, problem.sizes, length=phrases
    )
    to_texts = jax.linear_transpose(
        functools.partial(_margins, problem), jnp.zeros((texts, *zeros.shape[1:]))
    )
    lbfgs = optax.scale_by_lbfgs(_MEMORY)

    def iterate(_: int, carried: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        weights, margins, memory = carried
        pulls = importance * jax.nn.sigmoid(-margins - offsets)
        gradient = strengths * weights - backward(to_texts(pulls)[0])
        uphill, memory = jax.vmap(lbfgs.update, (-1, 0, -1), (-1, 0))(gradient, memory, weights)
        changes = _margins(problem, forward(uphill))
        # One Newton step along the line, with a bound on the curvature that cannot overshoot.
        distance = jnp.abs(margins + offsets) + 1e-3
        curvature = (importance * jnp.tanh(distance / 2) / (2 * distance) * changes**2).sum(0)
        curvature += strengths * (uphill**2).sum((0, 1))
        length = (gradient * uphill).sum((0, 1)) / jnp.maximum(curvature, 1e-30)
        return weights - length * uphill, margins - length * changes, memory

    start = zeros, jnp.zeros_like(importance), jax.vmap(lbfgs.init, -1)(zeros)
    return jax.lax.fori_loop(0, _ITERATIONS, iterate, start)[:2]
