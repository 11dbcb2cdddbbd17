"""Directions from the exact Hessian B: by factorization, by products, or on a subspace."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.checks import check_dense
from qnopt.core.parts import Tree, is_traced, part
from qnopt.core.problem import Problem
from qnopt.core.vectors import matmul
from qnopt.curvature import factors, krylov
from qnopt.curvature.preconditioner import check_preconditioner
from qnopt.curvature.protocol import Model, Proposal, Step

# The first shift, relative to the diagonal. Later ones start from a fraction of the last.
_FIRST_SHIFT = 1e-3


def newton_factor(B: Array, floor: Array, last: Array) -> tuple[factors.Factor, Array]:
    """Factorize B, shifted if it is not positive definite; return the shift too.

    The shift is a multiple of the diagonal, so that the variables' units do not matter.
    ``floor`` stands in for the diagonal of a zero row, and ``last`` is the previous shift.
    """
    weights = factors.row_sizes(B)
    weights = jnp.where(weights > 0, weights, jnp.where(floor > 0, floor, 1))
    retry = jnp.where(last > 0, jnp.maximum(last / 8, 16 * vectors.epsilon(B)), _FIRST_SHIFT)
    return factors.convexified(B, weights, jnp.zeros_like(last), retry)


def _guarded(step: Step, proposal: Proposal) -> Proposal:
    """``proposal``, unless it has just failed or is too long for a search to cut back."""
    length = vectors.max_norm(proposal.d)
    limit = jnp.maximum(vectors.max_norm(step.x), 1) * vectors.epsilon(length) ** -0.5
    d = vectors.scale(jnp.minimum(1, limit / length), proposal.d)
    # The second chance is steepest descent, with each variable measured in its own size.
    size = jax.tree.map(
        lambda a: jnp.where(a == 0, 1, abs(a)).astype(a.dtype), vectors.widen(step.x)
    )
    pull = jax.tree.map(lax.mul, size, vectors.widen(step.g))
    steepest = vectors.max_norm(pull)
    downhill = jax.tree.map(lax.mul, size, vectors.scale(-1 / steepest, pull))
    instead = (step.recovering | ~(length < jnp.inf)) & (steepest > 0)
    exact = proposal.exact is not False and proposal.exact & ~instead & (length <= limit)
    return proposal._replace(d=vectors.where(instead, downhill, d), scaled=~instead, exact=exact)


class NewtonMemory(NamedTuple):
    """The Hessian in use, and the steps taken with it (−1 before the first Hessian)."""

    B: Array
    solver: Array  # the triangle of its shifted factor; for the pure step, its inverse
    shift: Array  # for the pure step, one if B is not positive definite
    age: Array

    def inverse_hessian(self) -> Array:
        return factors.inverse(self.B)


@part
class Newton(Model):
    """d = −B⁻¹g. The options are those of `qnopt.newton`."""

    safeguard: bool
    refresh: int | None
    max_size: int
    uphill: bool = False  # whether the step control takes a direction that does not descend

    def check(self, x: Tree) -> None:
        check_dense(vectors.size(x), self.max_size, "newton-cg")

    def blank(self, problem: Problem, x: Tree) -> NewtonMemory:
        B = jnp.zeros((vectors.size(x),) * 2, vectors.scalar_dtype(x))
        return NewtonMemory(B, B, jnp.zeros((), B.dtype), jnp.full((), -1, jnp.int32))

    def propose(self, problem: Problem, memory: NewtonMemory, step: Step) -> Proposal:
        g = vectors.ravel(step.g)

        def renewed(memory: NewtonMemory) -> NewtonMemory:
            B, age = problem.hessian(step.x), jnp.zeros_like(memory.age)
            if not self.safeguard:
                usable = jnp.where(jnp.isfinite(B), B, 0)
                shift = (~factors.cholesky(B)[1]).astype(B.dtype)
                return NewtonMemory(B, factors.inverse(usable), shift, age)
            floor = abs(g) / jnp.maximum(abs(vectors.ravel(step.x)), 1)
            factor, shift = newton_factor(B, floor, memory.shift)
            return NewtonMemory(B, factor.triangle, shift, age)

        due = memory.age < 0
        memory = memory._replace(age=memory.age + step.moved.astype(jnp.int32))
        if self.refresh is not None:
            due |= memory.age >= self.refresh
        if self.refresh == 1:
            due |= vectors.max_norm(step.y) > 0  # A caller has changed x or the objective.
        memory = lax.cond(due, renewed, lambda memory: memory, memory)
        d = factors.Factor(memory.solver).solve(g) if self.safeguard else matmul(memory.solver, g)
        proposal = Proposal(
            vectors.unravel(-d, step.x),
            memory,
            scaled=True,
            nhev=due.astype(jnp.int32),
            finite=jnp.isfinite(memory.B).all(),
            uphill=self.uphill,
            exact=(memory.age == 0) & (memory.shift == 0),
        )
        return _guarded(step, proposal) if self.safeguard else proposal


class TruncatedMemory(NamedTuple):
    """The largest gradient entry so far, which sets the accuracy of the inner solve."""

    steepest: Array


@part
class TruncatedNewton(Model):
    """Bd ≈ −g by conjugate gradients. The options are those of `qnopt.newton_cg`."""

    preconditioner: Any
    cg_steps: int | None

    def check(self, x: Tree) -> None:
        check_preconditioner(self.preconditioner, x)

    def blank(self, problem: Problem, x: Tree) -> TruncatedMemory:
        return TruncatedMemory(jnp.zeros((), vectors.scalar_dtype(x)))

    def propose(self, problem: Problem, memory: TruncatedMemory, step: Step) -> Proposal:
        gradient = vectors.max_norm(step.g)
        memory = TruncatedMemory(jnp.fmax(memory.steepest, gradient))
        found = krylov.truncated_cg(
            problem.hessian_operator(step.x),
            step.g,
            krylov.forcing(gradient, memory.steepest),
            self.cg_steps or krylov.default_steps(vectors.size(step.x)),
            preconditioner=self.preconditioner,
        )
        return _guarded(step, Proposal(found.s, memory, True, found.products, finite=found.finite))


class SubspaceMemory(NamedTuple):
    """The last shift that NᵀBN needed."""

    shift: Array


@part
class SubspaceNewton(Model):
    """Luenberger's combined step on the model at x. Options as in `qnopt.subspace_newton`."""

    subspace: Any  # an (n, k) matrix, or k indices
    cg_steps: int
    max_size: int

    def _chosen(self, n: int) -> Any:
        return np.arange(min(n, 10)) if self.subspace is None else self.subspace

    def check(self, x: Tree) -> None:
        n = vectors.size(x)
        N = self._chosen(n)
        check_dense(N.shape[-1], self.max_size, "newton-cg")
        if N.ndim == 2 and len(N) != n:
            raise ValueError(
                f"subspace must have a row for each of the {n} variables and a column for each "
                f"direction, but has shape {N.shape}."
            )
        if N.ndim == 1 and not is_traced(N) and not -n <= np.min(N) <= np.max(N) < n:
            raise ValueError(f"subspace holds the coordinates {N}, but there are {n} variables.")

    def blank(self, problem: Problem, x: Tree) -> SubspaceMemory:
        return SubspaceMemory(jnp.zeros((), vectors.scalar_dtype(x)))

    def propose(self, problem: Problem, memory: SubspaceMemory, step: Step) -> Proposal:
        x, g = step.x, vectors.ravel(step.g)
        N = jnp.asarray(self._chosen(g.size))
        if N.ndim == 1:
            N = jnp.arange(g.size, dtype=N.dtype)[:, None] == (N % g.size)[None, :]
        N = N.astype(g.dtype)
        times = problem.hessian_operator(x)
        BN = jax.vmap(lambda v: vectors.ravel(times(vectors.unravel(v, x))), 1, 1)(N)
        reduced, slopes = matmul(N.T, BN), matmul(g, N)
        factor, shift = newton_factor((reduced + reduced.T) / 2, abs(slopes), memory.shift)
        u = -factor.solve(slopes)
        first = matmul(N, u)

        # The model's gradient after that step. It is dropped where it is only rounding error.
        left = g + matmul(BN, u)
        eps = vectors.epsilon(g)
        left = jnp.where(abs(left) > 16 * eps * abs(g), left, 0)
        found = krylov.truncated_cg(times, vectors.unravel(left, x), eps**0.75, self.cg_steps)
        both = first + vectors.ravel(found.s)
        d = vectors.unravel(jnp.where(jnp.sum(g * both) < 0, both, first), x)
        finite = found.finite & jnp.isfinite(BN).all()
        nhev = N.shape[1] + found.products
        return _guarded(step, Proposal(d, SubspaceMemory(shift), True, nhev, finite=finite))
