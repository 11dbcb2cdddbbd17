"""The generalized Cauchy point: a minimum of the model along the projected gradient path.

The path is p(t) = clip(−tg), and the model gᵀp + ½pᵀBp is a parabola between the breakpoints at
which variables reach their bounds. Sorting those takes O(n log n) serial work and gathers
sharded leaves. Newton's method on t, kept in a bracket, needs a few O(mn) passes instead.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnopt.constraints.bounds import Box
from qnopt.core import vectors
from qnopt.core.parts import Tree
from qnopt.core.vectors import matmul

_MOST_PASSES = 16
# Among thousands of close breakpoints, finding the very segment gains nothing.
_RESOLUTION = 0.02


class _Bracket(NamedTuple):
    t: Array  # where to look next
    low: Array  # the model falls until here
    high: Array  # and has turned by here
    best: Array
    depth: Array  # the model's value at best
    passes: Array


def smallest(times: Tree) -> Array:
    """The least entry of a tree."""
    dtype = vectors.scalar_dtype(times)
    least = [vectors.cast(jnp.min(a, initial=jnp.inf), dtype) for a in jax.tree.leaves(times)]
    return functools.reduce(lax.min, least)


def breakpoints(room: Box, g: Tree) -> Tree:
    """The t at which each entry of −tg reaches the edge of ``room``, the box of allowed steps."""

    def leaf(g: Array, lo: Array, hi: Array) -> Array:
        resting = jnp.where((lo == 0) | (hi == 0), 0, jnp.inf)
        return jnp.where(g == 0, resting, abs(jnp.where(g > 0, lo, hi) / g))

    return jax.tree.map(leaf, g, room.lower, room.upper)


def reached(times: Tree, t: Array) -> Tree:
    """Which variables lie on a bound at ``t``."""
    return jax.tree.map(lambda a: a <= vectors.cast(t, a.dtype), times)


def along_path(room: Box, g: Tree, held: Tree, t: Array) -> Tree:
    """p(t), in which the ``held`` entries equal their room exactly."""

    def leaf(held: Array, g: Array, p: Array, lo: Array, hi: Array) -> Array:
        return jnp.where(held & (g != 0), jnp.where(g > 0, lo, hi), p)

    return jax.tree.map(leaf, held, g, vectors.scale(-t, g), room.lower, room.upper)


def cauchy_time(room: Box, g: Tree, times: Tree, W: Callable[[Tree], Array], M: Array) -> Array:
    """The t of the Cauchy point, for B = I − WᵀMW."""
    zero = jnp.zeros((), vectors.scalar_dtype(g))

    def look(at: _Bracket) -> _Bracket:
        t, held = at.t, reached(times, at.t)
        e = jax.tree.map(lambda held, g: jnp.where(held, 0, -g), held, g)  # dp/dt
        ee, We = vectors.dot(e, e), W(e)
        MWe = matmul(M, We)
        curvature = jnp.maximum(ee - matmul(We, MWe), vectors.epsilon(ee) * ee)

        def so_far() -> tuple[Array, Array, Array]:
            """The model's value at p(t), pᵀBe, and the last breakpoint."""
            p = along_path(room, g, held, t)
            Wp = W(p)
            value = vectors.total(lambda g, p: p * (g + p / 2), g, p)
            left = vectors.largest(lambda a: jnp.where(a <= t.astype(a.dtype), a, 0), times)
            return value - matmul(Wp, matmul(M, Wp)) / 2, t * ee - matmul(Wp, MWe), left

        value, pBe, left = lax.cond(t > 0, so_far, lambda: (zero, zero, zero))
        slope = pBe - ee
        right = smallest(jax.tree.map(lambda held, a: jnp.where(held, jnp.inf, a), held, times))
        # Past the last breakpoint the path stands still, and any minimum lies further back.
        newton = jnp.where(curvature > 0, t - slope / curvature, 0)
        step = jnp.clip(newton, left, right) - t
        depth = value + step * (slope + step * curvature / 2)

        lower = depth <= at.depth
        falling = jnp.where(lower, newton > right, t < at.best)
        low, high = jnp.where(falling, right, at.low), jnp.where(falling, at.high, left)
        found = lower & (((newton >= left) & ~falling) | (abs(newton - t) <= _RESOLUTION * t))
        found |= high <= (1 + _RESOLUTION) * low
        middle = jnp.where(high < jnp.inf, jnp.sqrt(low) * jnp.sqrt(high), 4 * low)
        following = jnp.where(newton < high, jnp.maximum(newton, low), middle)
        best, depth = vectors.where(lower, (t + step, depth), (at.best, at.depth))
        return _Bracket(
            following, low, high, best, depth, jnp.where(found, _MOST_PASSES, at.passes + 1)
        )

    start = _Bracket(zero, zero, jnp.full_like(zero, jnp.inf), zero, zero, jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda at: at.passes < _MOST_PASSES, look, start).best
