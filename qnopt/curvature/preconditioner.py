"""A fixed positive definite approximation S of the inverse Hessian."""

from typing import Any

import jax
import jax.numpy as jnp

from qnopt.core import vectors
from qnopt.core.parts import Tree, is_array
from qnopt.core.posing import shaped_like


def as_preconditioner(S: Any) -> Any:
    """Accept nested lists for a matrix."""
    return jnp.asarray(S) if isinstance(S, list | float | int) else S


def check_preconditioner(S: Any, x: Tree) -> None:
    """Raise unless ``S`` is ``None``, a function, a number, a diagonal or a matrix for ``x``."""
    n = vectors.size(x)
    if S is None or callable(S) or (is_array(S) and S.shape in ((), (n,), (n, n))):
        return
    raise ValueError(
        f"preconditioner must be a function v -> Sv, a diagonal of shape ({n},) or a matrix of "
        f"shape ({n}, {n}), but is {jax.tree.map(jnp.shape, S)}."
    )


def precondition(S: Any, v: Tree) -> Tree:
    """Sv."""
    v = vectors.widen(v)
    if S is None:
        return v
    if callable(S):
        return shaped_like("The preconditioner's output", v)(S(v))
    flat = vectors.ravel(v)
    S = vectors.cast(S, flat.dtype)
    return vectors.unravel(vectors.matmul(S, flat) if S.ndim == 2 else S * flat, v)
