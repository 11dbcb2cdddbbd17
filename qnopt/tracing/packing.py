"""Fewer kernels on a GPU: a loop carries the bits of all its scalars in one vector.

A solver's state has dozens of scalars. XLA gives each a buffer of its own, and launches a copy for
every one that is set to a constant or to another, or is read after it is written. A vector of them
is written by one kernel. `python -m benchmarks.kernels` counts the launches.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnopt.tracing.jaxprs import bind, evaluated, is_single_loop, while_operands


def _unsigned(itemsize: int) -> np.dtype:
    return np.dtype(f"u{itemsize}")


def _packed(scalars: Sequence[Array]) -> Array:
    """By selects, in which all threads run the same code. In a concatenation each has a branch."""
    word = _unsigned(max((a.dtype.itemsize for a in scalars), default=1))
    index = lax.iota(np.int32, len(scalars))
    words = jnp.zeros(index.shape, word)
    for k, scalar in enumerate(scalars):
        bits = scalar.view(_unsigned(scalar.dtype.itemsize)).astype(word)
        words = lax.select(index == k, lax.broadcast(bits, index.shape), words)
    return words


def _changing_scalars(body: Any) -> dict[int, np.dtype]:
    """Their places in the carry, and their dtypes."""
    carried = body.invars[len(body.invars) - len(body.outvars) :]
    return {
        k: old.aval.dtype
        for k, (old, new) in enumerate(zip(carried, body.outvars, strict=True))
        if new is not old and not old.aval.shape and getattr(old.aval.dtype, "kind", "V") in "biuf"
    }


def bind_packing_loops(equation: Any, *inputs: Any) -> Any:
    """`bind`, with the scalars of a loop packed, and those of the loops directly inside it."""
    if not is_single_loop(equation):
        return bind(equation, *inputs)
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    for_test, for_body, first = while_operands(equation, inputs)
    scalars = _changing_scalars(body.jaxpr)

    def pack(carry: Sequence[Any]) -> tuple[Array, Array, list[Any]]:
        """The condition comes first. In the body it needs no kernel of its own."""
        words = _packed([jnp.asarray(carry[k], dtype) for k, dtype in scalars.items()])
        rest = [None if k in scalars else a for k, a in enumerate(carry)]
        return evaluated(test, bind, *for_test, *carry)[0], words, rest

    def unpack(_: Array, words: Array, rest: list[Any]) -> list[Any]:
        carry = list(rest)
        for i, (k, dtype) in enumerate(scalars.items()):
            carry[k] = words[i].astype(_unsigned(dtype.itemsize)).view(dtype)
        return carry

    def one_pass(carry: Any) -> Any:
        return pack(evaluated(body, bind_packing_loops, *for_body, *unpack(*carry)))

    return unpack(*lax.while_loop(lambda carry: carry[0], one_pass, pack(first)))
