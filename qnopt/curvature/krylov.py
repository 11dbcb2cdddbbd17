"""Conjugate gradients on a quadratic model, cut short."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.parts import Tree
from qnopt.curvature.preconditioner import precondition

Operator = Callable[[Tree], Tree]


class Truncated(NamedTuple):
    """Where the conjugate gradients stopped."""

    s: Tree
    gain: Array  # the model's decrease at s
    products: Array
    blocked: Array  # whether the boundary or a lack of curvature ended them
    finite: Array  # whether all products were finite


def forcing(gradient: Array, steepest: Array) -> Array:
    """How far to reduce the residual, given the gradient's size and its largest size so far.

    The square root makes convergence superlinear, and the ratio makes it free of f's scale.
    """
    return jnp.clip(jnp.sqrt(gradient / steepest), vectors.epsilon(gradient) ** 0.75, 0.1)


def default_steps(n: int) -> int:
    """The most products for one step. Rounding can delay the end well beyond n of them."""
    return min(10 * n, 2000)


def to_boundary(ss: Array, sp: Array, pp: Array) -> Array:
    """The t ≥ 0 with ‖s + tp‖ = 1, from the inner products of s and p, for ‖s‖ ≤ 1."""
    room = jnp.maximum(1 - ss, 0)
    root = jnp.sqrt(sp * sp + pp * room)
    return jnp.where(sp > 0, room / (sp + root), (root - sp) / pp)


def truncated_cg(
    times: Operator,
    g: Tree,
    tolerance: Any,
    steps: int,
    *,
    radius: Array | None = None,
    preconditioner: Any = None,
) -> Truncated:
    """Lower gᵀs + ½sᵀBs from s = 0, until the residual has shrunk by ``tolerance``.

    With a ``radius`` this is Steihaug's method, which ends on the boundary if it gets there or
    meets negative curvature. Without one, negative curvature is taken for positive, for one last
    step; no curvature at all gives a step of length one, if it is the first.
    """
    # In these units g and the radius are near one, so that no square overflows.
    length = 1 if radius is None else radius
    size = vectors.max_norm(g)
    unit = jnp.where(size > 0, size, 1)
    r = vectors.scale(-1 / unit, g)
    p = precondition(preconditioner, r)
    first = vectors.dot(r, p)

    def unfinished(carry: tuple) -> Array:
        found, _, _, rz = carry
        return (rz > tolerance**2 * first) & (found.products < steps) & ~found.blocked

    def advance(carry: tuple) -> tuple:
        (s, gain, count, _, _), r, p, rz = carry
        Bp = vectors.scale(length / unit, times(p))
        curvature = vectors.dot(p, Bp)
        t, blocked = rz / abs(curvature), ~(curvature > 0)
        if radius is None:
            flat = ~jnp.isfinite(t)
            t, blocked = jnp.where(flat, jnp.where(count == 0, 1, 0), t), blocked | flat
        else:
            reach = to_boundary(vectors.dot(s, s), vectors.dot(s, p), vectors.dot(p, p))
            blocked |= t >= reach
            t = jnp.where(blocked, reach, t)
        gain += t * (rz - t * curvature / 2)
        found = Truncated(vectors.add(s, p, t), gain, count + 1, blocked, jnp.isfinite(curvature))
        r = vectors.add(r, Bp, -t)
        z = precondition(preconditioner, r)
        rz_new = vectors.dot(r, z)
        return found, r, vectors.add(z, p, rz_new / rz), rz_new

    no = jnp.zeros((), bool)
    start = Truncated(vectors.zeros(g), jnp.zeros_like(first), jnp.zeros((), jnp.int32), no, ~no)
    found = lax.while_loop(unfinished, advance, (start, r, p, first))[0]
    return found._replace(s=vectors.scale(length, found.s), gain=found.gain * length * unit)
