"""The six workloads on which speed is measured. Build them with ``jax_enable_x64`` set."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np


@dataclass(frozen=True, eq=False)
class Workload:
    """A problem and the accuracy to which it is solved.

    Attributes:
        fun: The objective, ``fun(x, *args)``.
        x0: The start, or one start in each row for a batch.
        gtol: The largest gradient entry to reach.
        method: The family of the contenders, ``"bfgs"`` or ``"lbfgs"``.
        args: The data, passed as arguments so that no contender compiles it in.
    """

    fun: Callable[..., jax.Array]
    x0: np.ndarray
    gtol: float
    method: str
    args: tuple[jax.Array, ...] = ()

    @property
    def batch(self) -> int | None:
        """The number of starts, or None for a single solve."""
        return len(self.x0) if self.x0.ndim == 2 else None

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.x0.shape[-1]


def rosenbrock(x: jax.Array) -> jax.Array:
    """The chained Rosenbrock function."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _log_cosh(x: jax.Array, w: jax.Array) -> jax.Array:
    return jnp.sum(w * jnp.logaddexp(x - 1, 1 - x))


def _softmax_loss(x: jax.Array, pixels: jax.Array, one_hot: jax.Array) -> jax.Array:
    classes = one_hot.shape[1]
    w, intercept = x[:-classes].reshape(-1, classes), x[-classes:]
    log_p = jax.nn.log_softmax(pixels @ w + intercept)
    return -jnp.mean(jnp.sum(one_hot * log_p, axis=1)) + 1e-4 * jnp.sum(w**2)


def small() -> Workload:
    """Rosenbrock's function in 10 variables."""
    return Workload(rosenbrock, np.tile([-1.2, 1.0], 5), 1e-5, "bfgs")


def batch(starts: int, n: int) -> Workload:
    """Rosenbrock's function from many starts, uniform on [−2, 2]."""
    return Workload(rosenbrock, np.random.default_rng(0).uniform(-2, 2, (starts, n)), 1e-5, "bfgs")


def dense(n: int = 500) -> Workload:
    """A cheap objective with weights from 1 to 1000, so that the matrix update is the cost."""
    return Workload(_log_cosh, np.zeros(n), 1e-3, "bfgs", (jnp.geomspace(1.0, 1000.0, n),))


def large(n: int = 10**6) -> Workload:
    """The same objective with weights from 1 to 30, so that memory traffic is the cost."""
    return Workload(_log_cosh, np.zeros(n), 1e-2, "lbfgs", (jnp.geomspace(1.0, 30.0, n),))


def digits() -> Workload:
    """Softmax regression on scikit-learn's digits, where the objective is the cost."""
    from sklearn.datasets import load_digits

    pixels, labels = load_digits(return_X_y=True)
    args = (jnp.asarray(pixels / 16), jax.nn.one_hot(labels, 10))
    return Workload(_softmax_loss, np.zeros((pixels.shape[1] + 1) * 10), 1e-6, "lbfgs", args)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "small": small,
    "batch2": lambda: batch(4096, 2),
    "batch10": lambda: batch(1024, 10),
    "dense": dense,
    "large": large,
    "digits": digits,
}
