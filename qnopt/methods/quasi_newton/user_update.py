"""A dense quasi-Newton method with the user's update."""

from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from qnopt.core import Solver
from qnopt.linalg import matmul
from qnopt.methods.quasi_newton.dense import DenseOptions, dense_solver
from qnopt.methods.quasi_newton.secant import SecantPair, Update
from qnopt.tracing import component


@component
class UserUpdate(Update):
    """A user's ``function(H, s, y) -> H₊``."""

    function: Callable[[Array, Array, Array], Array]

    definite = False
    needs_matrix = True

    def apply(
        self, H: Array, factor: Array, pair: SecantPair, wanted: Array, g: Array, Hg: Array
    ) -> tuple[Array, Array, Array]:
        new = jnp.asarray(self.function(factor * H, pair.s, pair.y), H.dtype)
        if new.shape != H.shape:
            raise ValueError(f"update must return a matrix of shape {H.shape}, not {new.shape}.")
        valid = wanted & jnp.isfinite(new).all()
        H = jnp.where(valid, new, H)
        return H, matmul(H, g), valid


def quasi_newton(update: Any, **options: Unpack[DenseOptions]) -> Solver:
    """A dense quasi-Newton method with an update of your own.

    Args:
        update: a JAX function ``update(H, s, y)`` that returns the next inverse Hessian
            estimate, over the raveled variables. A non-finite result is skipped, and a direction
            that points uphill is reversed.
        **options: as in `broyden`.
    """
    if not callable(update):
        raise TypeError(f"update must be a function (H, s, y) -> H, but is {update!r}.")
    return dense_solver("quasi-newton", UserUpdate(update), options)
