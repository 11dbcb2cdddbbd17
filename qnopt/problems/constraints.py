"""General constraints as solvers see them: one vector of rows, lower ≤ c(x) ≤ upper.

An equality has lower = upper. With L = f − λᵀc, a row's multiplier is positive at its lower
limit and negative at its upper one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnopt.linalg import Tree, on_flat, vectors
from qnopt.problems.box import Box
from qnopt.problems.objective import Problem
from qnopt.problems.repair import needs_repair, repaired
from qnopt.tracing import Program, component

# An infinite row stands in as this power of the largest float, so that its square is finite too.
_FAR_DIGITS = 0.25


def far_value(dtype: Any) -> float:
    """What stands in for a row that is infinite."""
    return float(jnp.finfo(dtype).max) ** _FAR_DIGITS


def _matrix(mode: Callable[..., Any], fun: Program, x: Tree) -> tuple[Array, Array, None]:
    J, c = mode(on_flat(lambda x: (fun(x),) * 2, x), has_aux=True)(vectors.ravel(x))
    return c, J, None


def _linearized(fun: Program, x: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    c, pull_back = jax.vjp(fun, x)
    return c, lambda w: vectors.widen(vectors.conjugate(pull_back(w)[0]))


def _product(fun: Program, x: Tree, w: Array) -> tuple[Array, Tree, None]:
    c, transposed = _linearized(fun, x)
    return c, transposed(w), None


@component
class Block:
    """The rows of one constraint: ``fun`` gives (rows,), the user's ``jac`` (rows, n)."""

    fun: Program
    jac: Program | None
    mode: str
    hessians: Program | None = None  # (rows, n, n), if those have been told
    box: Box | None = None  # which a repair of its derivatives stays in; `rows_of` sets it

    @property
    def rows(self) -> int:
        return self.fun.code.outputs.size

    @property
    def forward(self) -> bool:
        return Problem(self.fun, mode=self.mode).forward

    def jacobian(self, x: Tree) -> tuple[Array, Array]:
        """The values, and the matrix over the raveled variables."""
        if self.jac is not None:
            return self.fun(x), self.jac(x)
        mode = jax.jacfwd if self.forward or self.rows >= vectors.size(x) else jax.jacrev
        return repaired(functools.partial(_matrix, mode), self.fun, x, self.box)[:2]

    def linearize(self, x: Tree) -> tuple[Array, Callable[[Array], Tree]]:
        """The values, and ``w -> Jᵀw``, which forms no matrix if it can be helped."""
        if self.jac is not None or self.forward:
            c, J = self.jacobian(x)
            J = jnp.where(jnp.isinf(c)[:, None], 0, J)
            return c, lambda w: vectors.unravel(vectors.matmul(w, J), x)
        if needs_repair(self.fun, x):
            return self.fun(x), lambda w: repaired(_product, self.fun, x, self.box, w)[1]
        return _linearized(self.fun, x)


@component
class Constraints:
    """All rows, in the order given. With no blocks there is one, which is zero.

    A row that is infinite on a side where it has no limit, such as ∞ − x ≥ 0, holds whatever x is.
    It is handed on as a constant far inside its range.
    """

    blocks: list[Block]
    lower: Array
    upper: Array

    @property
    def forward(self) -> bool:
        """Whether derivatives must be taken in forward mode."""
        return any(block.forward for block in self.blocks)

    @property
    def equality(self) -> Array:
        """Which rows are equalities."""
        return self.lower == self.upper

    def _join(self, pieces: list[Array], *shape: int) -> Array:
        return jnp.concatenate(pieces) if pieces else jnp.zeros((1, *shape), self.lower.dtype)

    def _finite(self, pieces: list[Array]) -> tuple[Array, Array]:
        """The values with stand-ins for those that are harmlessly infinite, and which they are."""
        c = self._join(pieces)
        void = jnp.isinf(c) & ((c == self.upper) | (c == self.lower)) & ~self.equality
        inside = 2 * jnp.clip(0, self.lower, self.upper) + jnp.sign(c) * far_value(c.dtype)
        return jnp.where(void, lax.stop_gradient(inside), c), void

    def values(self, x: Tree) -> Array:
        """c(x)."""
        return self._finite([block.fun(x) for block in self.blocks])[0]

    def jacobian(self, x: Tree) -> tuple[Array, Array]:
        """c(x), and its Jacobian over the raveled variables."""
        pairs = [block.jacobian(x) for block in self.blocks]
        c, void = self._finite([c for c, _ in pairs])
        return c, jnp.where(void[:, None], 0, self._join([J for _, J in pairs], vectors.size(x)))

    def linearize(self, x: Tree) -> tuple[Array, Callable[[Array], Tree]]:
        """c(x), and ``w -> Jᵀw``."""
        pairs = [block.linearize(x) for block in self.blocks]
        ends = np.cumsum([block.rows for block in self.blocks])
        values, void = self._finite([c for c, _ in pairs])

        def transposed(w: Array) -> Tree:
            total, w = vectors.zeros(x), jnp.where(void, 0, w)
            for (c, product), end in zip(pairs, ends, strict=True):
                total = vectors.add(total, product(w[end - c.size : end]))
            return total

        return values, transposed

    def curvature(self, x: Tree, w: Array) -> Callable[[Tree], Tree]:
        """``v -> Σ wᵢ∇²cᵢ(x) v``."""
        if self.blocks and (told := self.blocks[0].hessians):
            return functools.partial(vectors.times, vectors.tensordot(w, told(x), 1))
        linear = jax.linearize(lambda x: self.linearize(x)[1](w), x)[1]
        return lambda v: linear(vectors.cast_like(v, x))

    def excess(self, c: Array) -> Array:
        """By how much each of the values ``c`` is above its range, or (negative) below it."""
        return c - jnp.clip(c, self.lower, self.upper)

    def slack(self, c: Array) -> Array:
        """The distance of each of the values ``c`` from its nearer limit; negative outside."""
        return jnp.minimum(c - self.lower, self.upper - c)

    def active_limit(self, multipliers: Array) -> Array:
        """The limit at which each row is active, by the sign of its multiplier."""
        return jnp.where(multipliers < 0, self.upper, self.lower)


def rows_of(problem: Problem, x: Tree) -> Constraints:
    """The constraints of ``problem``, so that a method needs no second path for having none.

    It then gets one row without limits, since Orbax cannot save a state with empty arrays.
    """
    if problem.constraints is not None:
        blocks = [dataclasses.replace(b, box=problem.bounds) for b in problem.constraints.blocks]
        return dataclasses.replace(problem.constraints, blocks=blocks)
    inf = jnp.full(1, jnp.inf, vectors.scalar_dtype(x))
    return Constraints([], -inf, inf)
