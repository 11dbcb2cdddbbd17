"""Branches that cost a batch little, and that it can take on any mesh."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnopt.linalg import Tree, vectors

T = TypeVar("T")


def changed_if(condition: Any, change: Callable[[T], T], value: T) -> T:
    """``change(value)`` if ``condition`` holds, else ``value``.

    It is a loop of one pass or none. Unlike ``lax.cond``, that updates its buffers in place, and
    costs a batch nothing if no lane needs it.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.bool_(False), change(carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (condition, value))[1]


def chosen(index: Array, *branches: Callable[[], T], on: Tree) -> T:
    """``branches[index]()``, for an integer or a truth value. They work on arrays like ``on``.

    JAX cannot batch a branch on arrays that are sharded explicitly, so then all are run.
    """
    if vectors.is_sharded_explicitly(on):
        return jax.tree.map(functools.partial(lax.select_n, index), *(run() for run in branches))
    return lax.cond(index, *branches[::-1]) if index.dtype == bool else lax.switch(index, branches)
