"""Small solves as one CPU kernel.

XLA:CPU launches a kernel for every few operations, and for a small problem the launches cost
ten times the arithmetic. A call tagged ``xla_cpu_small_call`` is compiled as one kernel instead.
The tag is experimental, and compilation fails if the call holds anything that XLA hands to a
library. So it is applied only to traces known to be safe; all others, and all other platforms,
get the plain loop. Set ``QNOPT_SINGLE_KERNEL=0`` to switch it off.
"""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from qnopt.core.program import equations

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

Flat = Callable[..., list[Any]]

# tests/test_cpu.py compiles every one of these inside a tagged call.
_MOVES = """
    broadcast_in_dim concatenate cond copy custom_jvp_call custom_vjp_call dynamic_slice
    dynamic_update_slice gather iota jit pad reshape rev scan slice split squeeze stack
    stop_gradient tile transpose unstack while
"""
_ARITHMETIC = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh cbrt ceil clamp
    complex conj convert_element_type cos cosh cumprod cumsum digamma div dot_general eq erf erfc
    exp exp2 expm1 floor ge gt imag integer_pow is_finite le lgamma log log1p logistic lt max min
    mul ne neg not or pow real reduce_and reduce_max reduce_min reduce_or reduce_precision
    reduce_prod reduce_sum rem round rsqrt select_n sign sin sinh sqrt square sub tan tanh xor
"""
MOVES, ARITHMETIC = frozenset(_MOVES.split()), frozenset(_ARITHMETIC.split())
# XLA gives reductions of this many elements, and matrix products with a side this long, to a
# library. Past these sizes launches no longer dominate, and a batch prefers lock-step.
_LIBRARY_ELEMENTS = 4096
_LIBRARY_SIDE = 8
_NEWEST_TESTED = (0, 12)


def _is_library_product(equation: Any) -> bool:
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    left, right = (var.aval.shape for var in equation.invars)
    inner, batch = (math.prod(left[axis] for axis in axes) for axes in (contracted, batched))
    rows, columns = (math.prod(shape) // max(inner * batch, 1) for shape in (left, right))
    is_matrix_vector = batch == 1 and min(rows, columns) == 1
    return not is_matrix_vector and max(rows, inner, columns) >= _LIBRARY_SIDE


def _is_safe(equation: Any) -> bool:
    name = equation.primitive.name
    if name in MOVES:
        return True
    if name not in ARITHMETIC or (name == "dot_general" and _is_library_product(equation)):
        return False
    return all(
        math.prod(var.aval.shape) < _LIBRARY_ELEMENTS
        for var in (*equation.invars, *equation.outvars)
    )


def fits_one_kernel(jaxpr: Any) -> bool:
    """Whether ``jaxpr`` is small, and known to compile as one kernel."""
    return (
        set_xla_metadata is not None
        and os.environ.get("QNOPT_SINGLE_KERNEL") != "0"
        and jax.__version_info__[:2] <= _NEWEST_TESTED
        and all(map(_is_safe, equations(jaxpr)))
    )


def _one_kernel(function: Flat) -> Flat:
    """``function`` as one kernel that, under ``vmap``, takes the lanes in turn.

    No lane then waits for a slower one, and batching cannot grow an array past the safe size.
    """

    def reading_all(*arrays: Any) -> tuple[list[Any], list[Any]]:
        # XLA aborts the process if a tagged call has an operand that it never reads.
        return function(*arrays), [a.reshape(-1)[:1] if a.ndim else a for a in arrays]

    @jax.custom_batching.custom_vmap
    def kernel(*arrays: Any) -> list[Any]:
        outputs = jax.jit(reading_all)(*arrays)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")[0]

    @kernel.def_vmap
    def lane_by_lane(_: int, batched: list[bool], *arrays: Any) -> tuple[list[Any], list[bool]]:
        def mapped(*arrays: Any) -> list[Any]:
            def lane(own: list[Any]) -> list[Any]:
                supply = iter(own)
                return function(
                    *(next(supply) if b else a for a, b in zip(arrays, batched, strict=True))
                )

            return lax.map(lane, [a for a, b in zip(arrays, batched, strict=True) if b])

        outputs = _one_kernel(mapped)(*arrays)
        return outputs, [True] * len(outputs)

    return kernel


def call_tuned(function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
    """``function(arrays)``, as one kernel where that is safe and the platform is a CPU."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(arrays)
    count = len(closed.consts)

    def plain(*operands: Any) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, operands[:count], *operands[count:])

    operands = [*closed.consts, *arrays]
    if fits_one_kernel(closed.jaxpr):
        outputs = lax.platform_dependent(*operands, cpu=_one_kernel(plain), default=plain)
    else:
        outputs = plain(*operands)
    return jax.tree.structure(shapes).unflatten(outputs)
