"""The direction of L-BFGS-B (Byrd, Lu, Nocedal and Zhu; Morales and Nocedal).

The model is divided by its first curvature θ, so that g and y below are in the units of x. With
the pairs of `LimitedMemory` as the rows of S and Y, and L the part of SYᵀ where s is the newer,

    B = I − WᵀMW,    W = [S; Y],    M⁻¹ = [[SSᵀ, L], [Lᵀ, −D]].

The Cauchy point p splits the variables into held (A) and free (F). The model's minimum over the
free ones is d = v + (Wᵀu)_F, where v is p on A and −g on F, and (M⁻¹ − W_F W_Fᵀ)u = Wv.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnopt.constraints import cauchy, factoring
from qnopt.constraints.bounds import Box
from qnopt.core import vectors
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.curvature.limited import (
    InverseHessian,
    Limited,
    LimitedMemory,
    combine_rows,
    row_products,
)
from qnopt.curvature.protocol import Model, Proposal, Step

_BLOCK = 256


class BoxedMemory(NamedTuple):
    """L-BFGS's memory, with what the B form needs besides. Small arrays are indexed by slot."""

    pairs: LimitedMemory
    with_s: Array  # (m, m, 2): each s times the rows that were there when it was stored
    scale: Array  # 1/θ

    def inverse_hessian(self) -> InverseHessian:
        return self.pairs.inverse_hessian()


def _masked_products(rows: Array, held: Array) -> Array:
    """One leaf's share of `split_products`, as (2m, 2m)."""
    is_s = (np.arange(len(rows)) % 2 == 0).reshape(-1, *[1] * held.ndim)
    parts = jnp.where(held[None] == is_s, rows, 0)
    if rows.size >= factoring.LIBRARY_SIZE:
        axes = [*range(1, rows.ndim)]
        return jnp.tensordot(parts, rows, (axes, axes), precision="highest")
    # A matrix product would keep the solve out of one kernel.
    return lax.map(lambda v: jnp.tensordot(rows, v, v.ndim, precision="highest"), parts)


def _in_blocks(rows: Array, held: Array) -> Array:
    """`_masked_products`, summed over blocks of variables that stay in a core's cache."""
    rows, held = rows.reshape(len(rows), -1), held.reshape(-1)

    def add(i: Array, total: Array) -> Array:
        # The last block overlaps the one before. Taking a remainder apart makes XLA copy the rows.
        start = jnp.minimum(i * _BLOCK, held.size - _BLOCK)
        fresh = jnp.arange(_BLOCK, dtype=start.dtype) >= i * _BLOCK - start
        block, mask = (lax.dynamic_slice_in_dim(a, start, _BLOCK, -1) for a in (rows, held))
        return total + _masked_products(jnp.where(fresh[None], block, 0), mask)

    zero = jnp.zeros((len(rows), len(rows)), rows.dtype)
    return lax.fori_loop(0, -(-held.size // _BLOCK), add, zero)


def split_products(rows: Tree, held: Tree) -> Array:
    """The products of S_A and Y_F with all rows, as (m, 2, m, 2).

    Taking these, not all free parts, spares the system every difference of large numbers.
    """
    dtype = vectors.scalar_dtype(rows)

    def leaf(rows: Array, held: Array) -> Array:
        # Slicing would gather a leaf that is split over devices.
        if held.size < 32 * _BLOCK or jax.device_count() > 1:
            return _masked_products(rows, held)
        return lax.platform_dependent(rows, held, cpu=_in_blocks, default=_masked_products)

    shares = [vectors.cast(a, dtype) for a in jax.tree.leaves(jax.tree.map(leaf, rows, held))]
    return functools.reduce(lax.add, shares).reshape(len(shares[0]) // 2, 2, -1, 2)


class _Compact:
    """The model at one point. Each pair is scaled to sᵀy = 1, which leaves B as it is."""

    def __init__(self, memory: BoxedMemory) -> None:
        pairs, m = memory.pairs, len(memory.with_s)
        self.rows, self.with_s, self.stored = pairs.rows, memory.with_s, pairs.sy > 0
        age = (pairs.updates - 1 - jnp.arange(m, dtype=jnp.int32)) % m
        self.newer = age[:, None] < age[None, :]
        size = jnp.where(self.stored, lax.rsqrt(memory.scale * pairs.sy), 0)
        self.weights = jnp.concatenate([size, size * (memory.scale / pairs.unit)])

    def times(self, v: Tree) -> Array:
        """Wv."""
        products = row_products(self.rows, v).T.reshape(-1)
        return jnp.where(self.weights > 0, self.weights * products, 0)

    def _solve(self, ss: Array, sy: Array, yy: Array, right: Array) -> Array:
        """Solve with [[ss, sy], [syᵀ, −D − yy]], whose blocks are products of unscaled rows."""
        K = self.weights[:, None] * jnp.block([[ss, sy], [sy.T, -yy]]) * self.weights[None, :]
        used = self.weights > 0
        diagonal = jnp.concatenate([~self.stored, jnp.ones_like(self.stored)]).astype(K.dtype)
        K = jnp.where(used[:, None] & used[None, :], K, 0) - jnp.diag(diagonal)
        return factoring.solve(K, right)

    def cauchy_time(self, room: Box, g: Tree, times: Tree) -> Array:
        ss, L = self.with_s[..., 0], jnp.where(self.newer, self.with_s[..., 1], 0)
        identity = jnp.eye(self.weights.size, dtype=L.dtype)
        M = self._solve(jnp.where(self.newer, ss, ss.T), L, jnp.zeros_like(L), identity)
        return cauchy.cauchy_time(room, g, times, self.times, M)

    def minimum_on_face(self, held: Tree, p: Tree, g: Tree) -> Tree:
        v = jax.tree.map(lambda held, p, g: jnp.where(held, p, -g), held, p, g)
        G = split_products(self.rows, held)
        sy = jnp.where(self.newer, G[:, 0, :, 1], -G[:, 1, :, 0].T)
        u = self._solve(G[:, 0, :, 0], sy, G[:, 1, :, 1], self.times(v)[:, None])[:, 0]
        change = combine_rows(self.rows, (self.weights * u).reshape(2, -1).T)
        return jax.tree.map(lambda held, v, a: jnp.where(held, v, v + a), held, v, change)


def _longest(room: Box, d: Tree) -> Array:
    """The largest multiple of ``d`` that fits in ``room``."""

    def leaf(d: Array, lo: Array, hi: Array) -> Array:
        return jnp.where(d == 0, jnp.inf, abs(jnp.where(d < 0, lo, hi) / d))

    return cauchy.smallest(jax.tree.map(leaf, d, room.lower, room.upper))


def _flat_scale(box: Box, step: Step, unit: Array) -> Array:
    """1/θ while no curvature is known.

    The path is followed ever further, so that many bounds are reached at once. A restart follows
    it for about the size of x.
    """
    pull = vectors.max_norm(box.free_gradient(step.x, step.g))
    reach = jnp.where(
        step.restart | ~step.moved,
        jnp.maximum(1, 1e-3 * vectors.max_norm(step.x)),
        4 * vectors.max_norm(step.s),
    )
    flat = jnp.where(pull > 0, reach / pull, 1)
    # A closed box limits any step, so there the first one is the classical one, from B = I.
    closed = vectors.largest(lambda lo, hi: hi - lo, box.lower, box.upper) < jnp.inf
    return jnp.where(closed & step.restart & ~step.recovering, jnp.maximum(flat, unit), flat)


@part
class Boxed(Model):
    """The L-BFGS model ``limited``, minimized over a face of the box ``problem.bounds``."""

    limited: Limited

    def blank(self, problem: Problem, x: Tree) -> BoxedMemory:
        pairs = self.limited.blank(problem, x)
        m = pairs.sy.size
        return BoxedMemory(pairs, jnp.zeros((m, m, 2), pairs.unit.dtype), pairs.unit)

    def _learn(self, box: Box, memory: BoxedMemory, step: Step) -> BoxedMemory:
        m, before = memory.pairs.sy.size, memory.pairs.updates
        pairs = self.limited.learn(memory.pairs, step)
        stored = pairs.updates > before
        new = stored & (jnp.arange(m, dtype=jnp.int32) == before % m)
        with_s = jnp.where(
            new[:, None, None], row_products(pairs.rows, step.s)[None], memory.with_s
        )

        # How the gradient changed on variables that stayed put says nothing about the others.
        y = vectors.scale(pairs.unit, step.y)
        yy = vectors.total(lambda s, y: jnp.where(s == 0, 0, y * y), step.s, y)
        curved = pairs.unit * (vectors.dot(step.s, y) / yy) if self.limited.scaling else pairs.unit
        scale = lax.cond(
            pairs.updates > 0,
            lambda: jnp.where(stored, curved, memory.scale),
            lambda: _flat_scale(box, step, pairs.unit),
        )
        return BoxedMemory(pairs, with_s, scale)

    def propose(self, problem: Problem, memory: BoxedMemory, step: Step) -> Proposal:
        box: Box = problem.bounds
        memory = self._learn(box, memory, step)
        model, room, g = _Compact(memory), box.around(step.x), vectors.scale(memory.scale, step.g)
        times = cauchy.breakpoints(room, g)
        t = model.cauchy_time(room, g, times)
        held = cauchy.reached(times, t)
        p = cauchy.along_path(room, g, held, t)
        free = model.minimum_on_face(held, p, g)

        def truncated() -> Tree:
            beyond = vectors.subtract(free, p)
            share = jnp.minimum(_longest(room.around(p), beyond), 1)
            short = room.clip(vectors.add(p, beyond, share))
            return vectors.where(vectors.dot(g, short) < 0, short, p)

        # Projecting the minimum gains most. If that leads uphill, stop short of it at the first
        # bound; if rounding has spoilt that too, settle for the Cauchy point.
        projected = room.clip(free)
        d = lax.cond(vectors.dot(g, projected) < 0, lambda: projected, truncated)
        return Proposal(d, memory, ~step.recovering, longest=jnp.maximum(_longest(room, d), 1))
