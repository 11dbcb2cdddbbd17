"""Models for a trust region: the exact Hessian, as a matrix or by products, and secant updates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnopt.checks import check_dense
from qnopt.core import Needs, recovery_diagonal
from qnopt.core.scaling import NEAR_ZERO
from qnopt.linalg import Tree, matmul, vectors
from qnopt.linalg.factorizations import diagonal, diagonal_matrix, pseudo_inverse
from qnopt.methods.quasi_newton.secant import DAMPING, Update, swapped_pair
from qnopt.methods.trust_region.parts import Attempt, Candidate, Quadratic, QuadraticModel
from qnopt.problems import Problem
from qnopt.tracing import component

# A rejected step shows where B is wrong, unless f rose by this many times the predicted decrease:
# then it went far beyond the range of any quadratic.
_WILD_RATIO = 10


class MatrixMemory(NamedTuple):
    """The matrix B of a model."""

    B: Array
    updates: Array  # the secant updates since the last restart
    largest_x: Array  # the largest entry of x so far, in units where an exact B has a unit diagonal

    def inverse_hessian(self) -> Array:
        return pseudo_inverse(self.B)


def _in_units(B: Array, v: Tree) -> Array:
    return jnp.sqrt(abs(diagonal(B))) * abs(vectors.ravel(v))


@component
class HessianProducts(QuadraticModel):
    """The exact Hessian, through products alone."""

    needs = Needs.HESSIAN

    def empty(self, problem: Problem, x: Tree) -> None:
        return None

    def update(self, problem: Problem, memory: None, trial: Attempt) -> None:
        return None

    def quadratic(self, problem: Problem, memory: None, x: Tree, g: Tree) -> Quadratic:
        return Quadratic(vectors.widen(g), problem.hessian_operator(x), None)

    def cost(self, trial: Attempt, candidate: Candidate) -> Array:
        return candidate.products


@component
class Hessian(QuadraticModel):
    """The exact Hessian as a matrix, evaluated once at each iterate."""

    max_size: int

    needs = Needs.HESSIAN

    def check(self, x: Tree) -> None:
        check_dense(vectors.size(x), self.max_size, "trust-ncg")

    def empty(self, problem: Problem, x: Tree) -> MatrixMemory:
        B = jnp.zeros((vectors.size(x),) * 2, vectors.scalar_dtype(x))
        return MatrixMemory(B, jnp.int32(0), jnp.zeros((), B.dtype))

    def update(self, problem: Problem, memory: MatrixMemory, trial: Attempt) -> MatrixMemory:
        B = lax.cond(trial.new_point, lambda: problem.hessian(trial.x), lambda: memory.B)
        largest_x = jnp.fmax(memory.largest_x, jnp.max(_in_units(B, trial.x)))
        return memory._replace(B=B, largest_x=largest_x)

    def relative_size(self, memory: MatrixMemory, s: Tree, x: Tree) -> Array:
        sizes = _in_units(memory.B, s) / (_in_units(memory.B, x) + NEAR_ZERO * memory.largest_x)
        return jnp.where(memory.largest_x > 0, jnp.max(sizes), 0)

    def quadratic(self, problem: Problem, memory: MatrixMemory, x: Tree, g: Tree) -> Quadratic:
        B = memory.B
        return Quadratic(vectors.widen(g), lambda v: vectors.times(B, v), B)

    def cost(self, trial: Attempt, candidate: Candidate) -> Any:
        return trial.new_point.astype(jnp.int32)


@component
class SecantModel(Hessian):
    """B from past steps. ``formula`` is the complementary one, applied with s and y swapped."""

    formula: Update

    exact = False
    needs = Needs.NOTHING

    def _initial(self, trial: Attempt) -> Array:
        """The diagonal to restart from."""
        x, g = vectors.ravel(trial.x), vectors.ravel(trial.g)
        # The identity, unless it is a third of the digits out of proportion to f.
        natural = jnp.max(abs(g)) / jnp.maximum(jnp.max(abs(x)), 1)
        spread = vectors.epsilon(g) ** (-1 / 3)
        plain = jnp.clip(1, natural / spread, natural * spread)
        scaled = 1 / recovery_diagonal(x, g)
        return jnp.where(trial.recovering & jnp.isfinite(scaled) & (scaled > 0), scaled, plain)

    def update(self, problem: Problem, memory: MatrixMemory, trial: Attempt) -> MatrixMemory:
        s, y = vectors.ravel(trial.s), vectors.ravel(trial.y)
        Bs = matmul(memory.B, s)
        if self.formula.definite:
            # Skipping a step without curvature would keep the steps short for ever.
            y = jnp.where(jnp.sum(s * y) > 0, y, DAMPING * Bs)
            wanted = trial.moved
        else:
            wanted = trial.ratio > -_WILD_RATIO
        change = self.formula(swapped_pair(s, y, Bs)).unless_invalid(wanted)
        B = change.applied(memory.B)
        valid = change.valid & jnp.isfinite(B).all()
        B = jnp.where(valid, (B + B.T) / 2, memory.B)
        B = jnp.where(trial.restart, diagonal_matrix(self._initial(trial)), B)
        updates = jnp.where(trial.restart, 0, memory.updates + valid.astype(jnp.int32))
        return memory._replace(B=B, updates=updates)

    def has_curvature(self, memory: MatrixMemory) -> Array:
        return memory.updates > 0

    def cost(self, trial: Attempt, candidate: Candidate) -> int:
        return 0
