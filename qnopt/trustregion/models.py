"""Models for a trust region: the exact Hessian, as a matrix or by products, and secant updates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.checks import check_dense
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.core.stopping import ZERO
from qnopt.core.vectors import matmul
from qnopt.curvature import factors
from qnopt.curvature.updates import Pair, RankTwoUpdate
from qnopt.trustregion.protocol import Candidate, Curvature, Lesson, Quadratic


class MatrixMemory(NamedTuple):
    """The matrix B of a model."""

    B: Array
    updates: Array  # the secant updates since the last restart
    extent: Array  # the largest entry of x so far, in units where an exact B has a unit diagonal

    def inverse_hessian(self) -> Array:
        return factors.inverse(self.B)


def _in_units(B: Array, v: Tree) -> Array:
    return jnp.sqrt(abs(factors.diagonal(B))) * abs(vectors.ravel(v))


@part
class HessianProducts(Curvature):
    """The exact Hessian, through products alone."""

    def blank(self, problem: Problem, x: Tree) -> None:
        return None

    def learn(self, problem: Problem, memory: None, lesson: Lesson) -> None:
        return None

    def quadratic(self, problem: Problem, memory: None, x: Tree, g: Tree) -> Quadratic:
        return Quadratic(vectors.widen(g), problem.hessian_operator(x), None)

    def cost(self, lesson: Lesson, candidate: Candidate) -> Array:
        return candidate.products


@part
class Hessian(Curvature):
    """The exact Hessian as a matrix, evaluated once at each iterate."""

    max_size: int

    def check(self, x: Tree) -> None:
        check_dense(vectors.size(x), self.max_size, "trust-ncg")

    def blank(self, problem: Problem, x: Tree) -> MatrixMemory:
        B = jnp.zeros((vectors.size(x),) * 2, vectors.scalar_dtype(x))
        return MatrixMemory(B, jnp.zeros((), jnp.int32), jnp.zeros((), B.dtype))

    def learn(self, problem: Problem, memory: MatrixMemory, lesson: Lesson) -> MatrixMemory:
        B = lax.cond(lesson.arrived, lambda: problem.hessian(lesson.x), lambda: memory.B)
        extent = jnp.fmax(memory.extent, jnp.max(_in_units(B, lesson.x)))
        return memory._replace(B=B, extent=extent)

    def relative_size(self, memory: MatrixMemory, s: Tree, x: Tree) -> Array:
        sizes = _in_units(memory.B, s) / (_in_units(memory.B, x) + ZERO * memory.extent)
        return jnp.where(memory.extent > 0, jnp.max(sizes), 0)

    def quadratic(self, problem: Problem, memory: MatrixMemory, x: Tree, g: Tree) -> Quadratic:
        B = memory.B
        return Quadratic(
            vectors.widen(g), lambda v: vectors.unravel(matmul(B, vectors.ravel(v)), x), B
        )

    def cost(self, lesson: Lesson, candidate: Candidate) -> Any:
        return lesson.arrived.astype(jnp.int32)


@part
class Secant(Hessian):
    """B from past steps. ``update`` is the complementary formula, applied with s and y swapped."""

    update: RankTwoUpdate

    exact = False

    def _initial(self, lesson: Lesson) -> Array:
        """The diagonal to restart from."""
        x, g = vectors.ravel(lesson.x), vectors.ravel(lesson.g)
        # The identity, unless that is out of all proportion to f.
        natural = jnp.max(abs(g)) / jnp.maximum(jnp.max(abs(x)), 1)
        spread = vectors.epsilon(g) ** (-1 / 3)
        plain = jnp.clip(1, natural / spread, natural * spread)
        # After a failure, measure each variable in its own size: bad scaling is the usual cause.
        size = jnp.where(x == 0, 1, abs(x))
        scaled = jnp.max(abs(size * g)) / size / size
        return jnp.where(lesson.recovering & jnp.isfinite(scaled), scaled, plain)

    def learn(self, problem: Problem, memory: MatrixMemory, lesson: Lesson) -> MatrixMemory:
        s, y = vectors.ravel(lesson.s), vectors.ravel(lesson.y)
        Bs = matmul(memory.B, s)
        if self.update.definite:
            # Skipping a step without curvature would keep the steps short for ever.
            y = jnp.where(jnp.sum(s * y) > 0, y, Bs / 5)
            wanted = lesson.moved
        else:
            # A rejected step shows where B is wrong, unless it went far beyond the model's range.
            wanted = lesson.ratio > -10
        sy, sBs = jnp.sum(s * y), jnp.sum(s * Bs)
        change = self.update(Pair(y, s, Bs, sy, sBs, sy * (sy / sBs))).unless_invalid(wanted)
        B = change.applied(memory.B)
        valid = change.valid & jnp.isfinite(B).all()
        B = jnp.where(valid, (B + B.T) / 2, memory.B)
        B = jnp.where(lesson.restart, factors.shifted(jnp.zeros_like(B), self._initial(lesson)), B)
        updates = jnp.where(lesson.restart, 0, memory.updates + valid.astype(jnp.int32))
        return memory._replace(B=B, updates=updates)

    def informed(self, memory: MatrixMemory) -> Array:
        return memory.updates > 0

    def cost(self, lesson: Lesson, candidate: Candidate) -> int:
        return 0
