"""Logistic regression with an L2 penalty, on a design matrix that need not be stored."""

import threading
from typing import Any

import numpy as np
import threadpoolctl
from scipy import optimize, special
from scipy.sparse import linalg

_BLAS = threadpoolctl.ThreadpoolController()
_ONE_FIT = threading.Lock()  # The limit on threads holds for the whole process.


def fit(
    design: Any,
    labels: Any,
    sample_weight: np.ndarray,
    l2_penalty: float,
    offsets: Any = 0.0,
    start: np.ndarray | None = None,
    tolerance: float = 1e-3,
) -> np.ndarray:
    """Returns the weights for which `offsets + design @ weights` are the labels' best log-odds.

    Args:
      design: [examples, features] A matrix or a `LinearOperator`.
      tolerance: It stops once an iteration lowers the loss by less than this share.
    """
    transposed = design.T

    def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits = offsets + design @ weights
        loss = sample_weight @ (-special.log_expit(-logits) - labels * logits)
        gradient = transposed @ (sample_weight * (special.expit(logits) - labels))
        return loss + l2_penalty * weights @ weights / 2, gradient + l2_penalty * weights

    start = np.zeros(design.shape[1]) if start is None else start
    options = {"ftol": tolerance, "maxcor": 4, "maxiter": 300}
    with (
        _ONE_FIT,
        _BLAS.limit(limits=1),
    ):  # On vectors this short, threads cost five times the time.
        return optimize.minimize(objective, start, method="L-BFGS-B", jac=True, options=options).x


def running_sums(lengths: Any) -> linalg.LinearOperator:
    """Returns the operator [steps, steps] that sums each trajectory's steps up to each one."""
    ends = np.repeat(np.cumsum(lengths), lengths)
    firsts = ends - np.repeat(lengths, lengths)

    def forward(by_step: np.ndarray) -> np.ndarray:
        sums = np.append(0, by_step).cumsum()
        return sums[1:] - sums[firsts]

    def backward(by_state: np.ndarray) -> np.ndarray:
        sums = np.append(0, by_state).cumsum()
        return sums[ends] - sums[:-1]

    return linalg.LinearOperator((len(ends), len(ends)), forward, backward, dtype=float)
