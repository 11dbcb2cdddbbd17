"""The conditions that hold at a minimum, in the form that `implicit.attach` differentiates."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import implicit, vectors
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.core.solver import Answer

Point = tuple[Tree, Array | None]  # x, and the multipliers if there are constraints


@part
class Stationarity:
    """The KKT conditions on a fixed active set; with nothing active, ∇f(x) = 0.

    A held variable is read from its bound and an idle row's multiplier is read as zero. Their
    own equations only say so, which keeps the system square and symmetric.

    Attributes:
        problem: with a ``Box`` and ``Constraints`` of ``qnopt.constraints``, or ``None``.
        sides: which bound holds each variable, as ``Box.sides`` gives it.
        active: which constraint rows hold with equality.
        slack: see `implicit.attach`.
    """

    problem: Problem
    sides: Tree = None
    active: Any = None
    slack: float | None = None

    @property
    def forward(self) -> bool:
        rows = self.problem.constraints
        return self.problem.forward or (rows is not None and rows.forward)

    def _pinned(self, x: Tree) -> Tree:
        return x if self.sides is None else self.problem.bounds.pin(x, self.sides)

    def _gaps(self, c: Array, multipliers: Array) -> Array:
        return jnp.where(self.active, c - self.problem.constraints.held_at(multipliers), 0)

    def residual(self, z: Point) -> Point:
        x, multipliers = self._pinned(z[0]), z[1]
        g, gaps = self.problem.gradient(x), None
        if multipliers is not None:
            c, transposed = self.problem.constraints.linearize(x)
            g = vectors.subtract(g, transposed(jnp.where(self.active, multipliers, 0)))
            gaps = jnp.where(self.active, -self._gaps(c, multipliers), multipliers)
        if self.sides is not None:
            g = jax.tree.map(
                lambda side, g, offset: jnp.where(side == 0, g, offset),
                *(self.sides, vectors.widen(g), vectors.subtract(z[0], x)),
            )
        return g, gaps

    def lagrangian(self, z: Point) -> Array:
        x, multipliers = self._pinned(z[0]), z[1]
        value = self.problem.value(x)[0]
        if multipliers is None:
            return value
        gaps = self._gaps(self.problem.constraints.values(x), multipliers)
        return value - jnp.sum(multipliers * gaps)

    def extras(self, z: Point) -> Tree:
        return self.problem.value(z[0])[1]


def _conditions(problem: Problem, answer: Answer) -> Stationarity:
    """The conditions on the active set of ``answer``."""
    box, rows, g = problem.bounds, problem.constraints, answer.grad
    if g is None:  # A method that uses values only.
        g = vectors.zeros(answer.x)
    if rows is None:
        return Stationarity(problem, None if box is None else box.sides(answer.x, g))
    active = rows.equality | (answer.multipliers != 0)
    if box is None:
        return Stationarity(problem, None, active)
    g = vectors.subtract(g, lax.stop_gradient(rows.linearize(answer.x)[1](answer.multipliers)))
    return Stationarity(problem, box.sides(answer.x, g), active)


def differentiable(problem: Problem, answer: Answer, success: Array, tight: bool) -> Answer:
    """``answer`` with derivatives with respect to everything that ``problem`` reads.

    A ``tight`` solve is one that no tolerance of the user's could end short of a root.
    """
    constrained = problem.constraints is not None
    z = answer.x, answer.multipliers if constrained else None
    slack = max(vectors.epsilon(answer.x), float(jnp.finfo(problem.value_dtype).eps)) ** 0.25
    conditions = dataclasses.replace(_conditions(problem, answer), slack=slack if tight else None)
    (x, multipliers), value, aux = implicit.attach(conditions, z, success, answer.value, answer.aux)
    answer = answer._replace(x=x, value=value, aux=aux)
    return answer._replace(multipliers=multipliers) if constrained else answer
