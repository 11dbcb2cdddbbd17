"""The step of SQP: the quadratic program at a point, with caps that relax conflicting rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.constraints import factoring, quadratic
from qnopt.constraints.feasibility import rows_of
from qnopt.constraints.merit import Arc
from qnopt.core import vectors
from qnopt.core.parts import Tree
from qnopt.core.problem import Problem
from qnopt.core.vectors import matmul


class Point(NamedTuple):
    """The objective and the constraints at one point."""

    f: Array
    g: Tree
    aux: Tree
    c: Array
    A: Array

    def residual(self, multipliers: Array) -> Array:
        """The gradient of the Lagrangian, raveled."""
        return vectors.ravel(self.g) - matmul(multipliers, self.A)


class Prices(NamedTuple):
    """The caps on the multipliers are ``level · unit``; ``level`` rises whenever one is reached."""

    force: Array  # the largest gradient entry so far
    steepest: Array  # the same for each row
    unit: Array  # the multiplier with which each row would balance the force
    level: Array
    capped: Array  # whether a cap was reached in the last program

    @property
    def cap(self) -> Array:
        return self.level * self.unit

    @property
    def highest(self) -> float:
        """The level at which the objective no longer matters beside the violation."""
        return vectors.epsilon(self.level) ** -0.7

    def updated(self, x: Tree, at: Point, excess: Array) -> "Prices":
        force = jnp.maximum(self.force, vectors.max_norm(at.g))
        slopes = jnp.max(abs(at.A), axis=1)
        steepest = jnp.maximum(self.steepest, slopes)
        # A violated row whose slope vanishes would otherwise have no cap.
        norms = slopes + jnp.minimum(excess / jnp.maximum(1, vectors.max_norm(x)), steepest)
        norms = jnp.where(norms > 0, norms, jnp.where(excess > 0, excess, 1))
        unit = jnp.where(force > 0, force, 1) / norms
        # While rows conflict their caps only rise, and so settle on one measure of violation.
        unit = jnp.where(self.capped, jnp.maximum(self.unit, unit), unit)
        level = jnp.where(self.capped, jnp.minimum(10 * self.level, self.highest), self.level)
        return Prices(force, steepest, unit, level, self.capped)


def first_prices(c: Array) -> Prices:
    """Caps that the multipliers of a well-posed problem stay far below."""
    zero, zeros = jnp.zeros((), c.dtype), jnp.zeros_like(c)
    return Prices(zero, zeros, zeros, zero + vectors.epsilon(c) ** -0.25, jnp.zeros((), bool))


def step(
    problem: Problem, x: Tree, at: Point, B: Array, cap: Array, rounding: Array, first: Array
) -> tuple[Arc, Array]:
    """The program's step, as an arc whose weights are the caps, and its multipliers."""
    limits, box, m, g = rows_of(problem, x), problem.bounds, at.c.size, vectors.ravel(at.g)
    rows = quadratic.Rows(at.A, limits.lower - at.c, limits.upper - at.c, cap, rounding)
    identity = jnp.eye(g.size, dtype=g.dtype)
    if box is not None:
        lower, upper = vectors.ravel(box.around(x).lower), vectors.ravel(box.around(x).upper)
        walls = identity, lower, upper, jnp.full_like(g, jnp.inf), jnp.zeros_like(g)
        rows = quadratic.Rows(*map(jnp.concatenate, zip(rows, walls, strict=True)))
    # Rounding in the updates can leave B indefinite by this much.
    J = factoring.inverse_root(B * (1 + 4 * vectors.epsilon(g) * identity))
    solved = quadratic.solve(J, g, rows)
    d, J = solved.d, solved.J
    if box is not None:
        held, wall = solved.active[m:], jnp.where(solved.at_lower[m:], lower, upper)
        d, J = jnp.where(held, wall, jnp.clip(d, lower, upper)), jnp.where(held[:, None], 0, J)
        # A variable that starts on a bound about which the problem is symmetric has no slope in
        # anything. It would stay there for ever, even at a saddle, so it is nudged inwards.
        dormant = first & (g == 0) & jnp.all(at.A == 0, axis=0) & ((lower == 0) | (upper == 0))
        nudge = jnp.minimum(upper - lower, jnp.maximum(1, abs(vectors.ravel(x)))) / 100
        d = jnp.where(dormant & jnp.any(d != 0), jnp.where(lower == 0, nudge, -nudge), d)
    arc = Arc(d, jnp.zeros_like(d), cap, J, solved.R[:m], at.c + matmul(at.A, d))
    return arc, solved.multipliers[:m]
