"""L-BFGS-B: limited-memory BFGS within bounds.

The model is divided by its first curvature θ, so that g and y below are in the units of x. With
the pairs of `LimitedMemory` as the rows of S and Y, and L the part of SYᵀ where s is the newer,

    B = I − WᵀMW,    W = [S; Y],    M⁻¹ = [[SSᵀ, L], [Lᵀ, −D]].

The Cauchy point p splits the variables into active (A) and free (F). The model's minimum over
the free ones is d = v + (Wᵀu)_F, where v is p on A and −g on F, and (M⁻¹ − W_F W_Fᵀ)u = Wv.

With ``l1`` the box is the orthant of x, chosen anew in each iteration, and g has the slope of that
term in it. The pairs are those of the smooth part, so they hold in every orthant.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnopt.checks import check_period
from qnopt.core import FIRST_STEP, STEP_GROWTH, Solver, Tolerances
from qnopt.linalg import Tree, matmul, vectors
from qnopt.linalg.factorizations import gauss_jordan
from qnopt.linalg.ring_buffer import combine_rows, row_products, split_products
from qnopt.linesearch.choice import LineSearchLike, as_line_search
from qnopt.linesearch.wolfe import default_wolfe
from qnopt.methods.curvature import Model, Proposal, Step
from qnopt.methods.descent import Descent
from qnopt.methods.quasi_newton import cauchy
from qnopt.methods.quasi_newton.lbfgs import FEWEST_PAIRS, LBFGS, InverseHessian, LimitedMemory
from qnopt.problems import Box, Evaluation, Problem
from qnopt.tracing import component


class BoundedMemory(NamedTuple):
    """L-BFGS's memory, with what the B form needs besides. Small arrays are indexed by slot."""

    pairs: LimitedMemory
    with_s: Array  # (m, m, 2): each s times the rows that were there when it was stored
    scale: Array  # 1/θ

    def inverse_hessian(self) -> InverseHessian:
        return self.pairs.inverse_hessian()


def _weights(memory: BoundedMemory) -> Array:
    """The factors, as (2, m), that scale each pair to sᵀy = 1, which leaves B as it is."""
    size = jnp.where(memory.pairs.sy > 0, lax.rsqrt(memory.scale * memory.pairs.sy), 0)
    return jnp.stack([size, size * (memory.scale / memory.pairs.unit)])


class _Explicit:
    """The model as a matrix B = JJᵀ, by one BFGS update for each pair. It suits n ≤ 2m.

    Updating the factor (Dennis and Schnabel, 1983, §9.2) keeps B positive despite rounding.
    """

    def __init__(self, memory: BoundedMemory) -> None:
        weights, rows = _weights(memory), jax.vmap(vectors.ravel)(memory.pairs.rows)
        m, n, updates = weights.shape[1], rows.shape[1], memory.pairs.updates
        pairs = weights.T[:, :, None] * rows.reshape(m, 2, n)

        def updated(k: Array, J: Array) -> Array:
            s, y = lax.dynamic_index_in_dim(pairs, k % m, keepdims=False)
            v = matmul(s, J)
            v /= vectors.nonzero(vectors.norm(v, rescale=False))
            return J + (y - matmul(J, v))[:, None] * v[None, :]

        self.identity = jnp.eye(n, dtype=rows.dtype)
        J = lax.fori_loop(jnp.maximum(updates - m, 0), updates, updated, self.identity)
        # A matrix product would keep the solve out of one kernel.
        self.B = lax.map(lambda row: matmul(J, row), J)

    def cauchy_time(self, room: Box, g: Tree, times: Tree) -> Array:
        return cauchy.cauchy_time(room, g, times, vectors.ravel, self.identity - self.B)

    def minimum_on_face(self, active: Tree, p: Tree, g: Tree) -> Tree:
        fixed = jax.tree.map(lambda active, p: jnp.where(active, p, 0), active, p)
        free = jnp.concatenate([~a.reshape(-1) for a in jax.tree.leaves(active)])
        right = jnp.where(free, -vectors.ravel(g) - matmul(self.B, vectors.ravel(fixed)), 0)
        B = jnp.where(free[:, None] & free[None, :], self.B, self.identity)
        return vectors.add(fixed, vectors.unravel(gauss_jordan(B, right[:, None])[:, 0], p))


class _Compact:
    """The model as its pairs, in O(mn) space."""

    def __init__(self, memory: BoundedMemory) -> None:
        pairs, m = memory.pairs, len(memory.with_s)
        self.rows, self.with_s, self.stored = pairs.rows, memory.with_s, pairs.sy > 0
        age = (pairs.updates - 1 - jnp.arange(m, dtype=jnp.int32)) % m
        self.newer = age[:, None] < age[None, :]
        self.weights = _weights(memory).reshape(-1)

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
        return gauss_jordan(K, right)

    def cauchy_time(self, room: Box, g: Tree, times: Tree) -> Array:
        ss, L = self.with_s[..., 0], jnp.where(self.newer, self.with_s[..., 1], 0)
        identity = jnp.eye(self.weights.size, dtype=L.dtype)
        M = self._solve(jnp.where(self.newer, ss, ss.T), L, jnp.zeros_like(L), identity)
        return cauchy.cauchy_time(room, g, times, self.times, M)

    def minimum_on_face(self, active: Tree, p: Tree, g: Tree) -> Tree:
        v = jax.tree.map(lambda active, p, g: jnp.where(active, p, -g), active, p, g)
        # Taking S_A and Y_F, not all free parts, spares every difference of large numbers.
        G = split_products(self.rows, active)
        sy = jnp.where(self.newer, G[:, 0, :, 1], -G[:, 1, :, 0].T)
        u = self._solve(G[:, 0, :, 0], sy, G[:, 1, :, 1], self.times(v)[:, None])[:, 0]
        change = combine_rows(self.rows, (self.weights * u).reshape(2, -1).T)
        return jax.tree.map(lambda active, v, a: jnp.where(active, v, v + a), active, v, change)


def _longest(room: Box, d: Tree) -> Array:
    """The largest multiple of ``d`` that fits in ``room``."""

    def leaf(d: Array, lo: Array, hi: Array) -> Array:
        return jnp.where(d == 0, jnp.inf, abs(jnp.where(d < 0, lo, hi) / d))

    return vectors.smallest(jax.tree.map(leaf, d, room.lower, room.upper))


def _flat_scale(box: Box, step: Step, unit: Array) -> Array:
    """1/θ while no curvature is known.

    Each such step along the projected gradient is longer than the last, so that many bounds are
    reached at once. The first after a restart is as long as any method's first.
    """
    steepest = vectors.max_norm(box.free_gradient(step.x, step.g))
    distance = jnp.where(
        step.restart | ~step.moved,
        jnp.maximum(1, FIRST_STEP * vectors.max_norm(step.x)),
        STEP_GROWTH * vectors.max_norm(step.s),
    )
    flat = jnp.where(steepest > 0, distance / steepest, 1)
    # A closed box limits any step, so there the first one is the classical one, from B = I.
    closed = vectors.largest(lambda lo, hi: hi - lo, box.lower, box.upper) < jnp.inf
    return jnp.where(closed & step.restart & ~step.recovering, jnp.maximum(flat, unit), flat)


@component
class LBFGSB(Model):
    """The L-BFGS model ``lbfgs``, minimized over a face of the box of `Problem.smooth_piece`."""

    lbfgs: LBFGS

    needs_scale = True

    def empty(self, problem: Problem, x: Tree) -> BoundedMemory:
        pairs = self.lbfgs.empty(problem, x)
        m = pairs.sy.size
        return BoundedMemory(pairs, jnp.zeros((m, m, 2), pairs.unit.dtype), pairs.unit)

    def _update(self, box: Box, g: Tree, memory: BoundedMemory, step: Step) -> BoundedMemory:
        m, before = memory.pairs.sy.size, memory.pairs.updates
        pairs = self.lbfgs.update(memory.pairs, step)
        stored = pairs.updates > before
        new = stored & (jnp.arange(m, dtype=jnp.int32) == before % m)
        with_s = jnp.where(
            new[:, None, None], row_products(pairs.rows, step.s)[None], memory.with_s
        )

        # How the gradient changed on variables that stayed put says nothing about the others.
        y = vectors.scale(pairs.unit, step.y)
        yy = vectors.total(lambda s, y: jnp.where(s == 0, 0, y * y), step.s, y)
        curved = pairs.unit * (vectors.dot(step.s, y) / yy) if self.lbfgs.scaling else pairs.unit
        scale = lax.cond(
            pairs.updates > 0,
            lambda: jnp.where(stored, curved, memory.scale),
            lambda: _flat_scale(box, step._replace(g=g), pairs.unit),
        )
        return BoundedMemory(pairs, with_s, scale)

    def propose(self, problem: Problem, memory: BoundedMemory, step: Step) -> Proposal:
        box, g = problem.smooth_piece(step.x, step.g)
        memory = self._update(box, g, memory, step)
        # A matrix over the raveled variables would gather leaves that are split over devices.
        few = vectors.size(g) <= 2 * len(memory.with_s) and vectors.on_one_device()
        model = _Explicit(memory) if few else _Compact(memory)
        room, g = box.around(step.x), vectors.scale(memory.scale, g)
        times = cauchy.breakpoints(room, g)
        t = model.cauchy_time(room, g, times)
        active = cauchy.reached(times, t)
        p = cauchy.along_path(room, g, active, t)
        free = model.minimum_on_face(active, p, g)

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


@component
class BoundedDescent(Descent):
    """`Descent` with every trial inside the box."""

    model: LBFGSB

    handles_bounds = handles_l1 = True

    def for_problem(self, problem: Problem, x: Tree, tolerances: Tolerances) -> Solver:
        if problem.bounds is None and problem.l1 is None:
            return Descent(self.name, self.model.lbfgs, self.line_search)
        return self

    def along(self, problem: Problem, x: Tree, step: Array, d: Tree) -> Tree:
        return vectors.where(step == 0, x, problem.step(x, vectors.scale(step, d)))

    def usable(self, problem: Problem, x: Tree, at_x: Evaluation) -> Evaluation:
        box = problem.bounds
        return at_x if box is None else at_x._replace(grad=box.finite_gradient(x, at_x.grad))


def with_bounds(solver: Any) -> Solver | None:
    """L-BFGS-B with the options of a solver from `lbfgs`; ``None`` if that has a preconditioner."""
    if solver.model.preconditioner is not None:
        return None
    model = dataclasses.replace(solver.model, memory=solver.model.memory or FEWEST_PAIRS)
    return BoundedDescent("l-bfgs-b", LBFGSB(model), solver.line_search)


def l_bfgs_b(memory: int = 10, *, line_search: LineSearchLike = None) -> Solver:
    """Limited-memory BFGS in a box, in O(memory · n) space.

        minimize gᵀd + ½dᵀBd    with the bounds fixed that are active at the Cauchy point

    An iteration follows the projected gradient to the generalized Cauchy point, minimizes the
    model over the variables that are still free there, and searches along the result (Byrd, Lu,
    Nocedal and Zhu, 1995; Morales and Nocedal, 2011). With ``l1`` it does so within one orthant at
    a time, chosen as in OWL-QN (Andrew and Gao, 2007). Without either it is `lbfgs`.

    Args:
        memory: how many steps to remember.
        line_search: one from `qnopt.linesearch`, its name, or a step rule.
    """
    model = LBFGSB(LBFGS(None, check_period("memory", memory) or FEWEST_PAIRS, True))
    return BoundedDescent("l-bfgs-b", model, as_line_search(line_search, default_wolfe()))
