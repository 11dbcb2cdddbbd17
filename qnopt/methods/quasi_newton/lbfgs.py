"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

With H₀ = γM, the last m steps as the rows of S and Y, R the upper triangle of SYᵀ and D its
diagonal,

    Hg = γMg + Sᵀp − γ(YM)ᵀq,    q = R⁻¹Sg,    p = R⁻ᵀ((D + γYMYᵀ)q − γYMg).

The rows of S and YM share one ring buffer per leaf, written in place. An iteration reads it
twice: for its product with g, and to combine its rows. The products with a new y are differences
of the products with g.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnopt.checks import check_period
from qnopt.core import Solver, safe_unit
from qnopt.linalg import Tree, matmul, vectors
from qnopt.linalg.ring_buffer import combine_rows, row_products, write_pair
from qnopt.linesearch.choice import LineSearchLike, as_line_search
from qnopt.linesearch.wolfe import default_wolfe
from qnopt.methods.curvature import Proposal, Step
from qnopt.methods.descent import Descent
from qnopt.methods.preconditioner import Preconditioned, as_preconditioner
from qnopt.problems import Problem, scaled
from qnopt.tracing import component

# Ten pairs are customary. More save evaluations, which is what counts when the objective is the
# cost, and take time, which shows when it is not. The default buys most of the saving of 40 pairs
# for half of their extra time: it keeps the history below half of a dense matrix (n/4), and within
# a core's cache. `python -m benchmarks.defaults memory` measures this on 57 problems.
FEWEST_PAIRS, _MOST_PAIRS, _CACHED_ENTRIES = 10, 40, 2**15


class LimitedMemory(NamedTuple):
    """The last m pairs. Small arrays are indexed by slot, and are zero for empty slots."""

    rows: Tree  # per leaf (2m, ...): s of slot i in row 2i, My in row 2i + 1
    products: Array  # (m, 2): the rows times the last gradient
    R_inv: Array
    sy: Array  # D
    yMy: Array
    gamma: Array
    unit: Array  # M is this multiple of the preconditioner
    updates: Array

    def inverse_hessian(self) -> "InverseHessian":
        return InverseHessian(self)


def _times(memory: LimitedMemory, products: Array, Mv: Tree) -> Tree:
    """Hv, given the rows' products with v."""
    gamma = memory.gamma
    q = matmul(memory.R_inv, products[:, 0])
    p = matmul(memory.sy * q + gamma * (matmul(memory.yMy, q) - products[:, 1]), memory.R_inv)
    return vectors.add(combine_rows(memory.rows, jnp.stack([p, -gamma * q], axis=1)), Mv, gamma)


class InverseHessian(NamedTuple):
    """L-BFGS's inverse Hessian as an operator: ``H @ v``, ``H(v)`` or ``H.todense()``.

    ``v`` is shaped like x, or is raveled.
    """

    memory: LimitedMemory
    scale: Tree = None  # the memory is of the variables x/scale

    def _like(self) -> Tree:
        if self.memory.gamma.ndim:
            raise ValueError("This operator is batched. Apply it under jax.vmap, or pick a lane.")
        return jax.tree.map(lambda rows: rows[0], self.memory.rows)

    @property
    def shape(self) -> tuple[int, int]:
        """(n, n)."""
        n = vectors.size(self._like())
        return n, n

    def matvec(self, v: Tree) -> Tree:
        """The product with ``v``."""
        like, memory = self._like(), self.memory
        if jax.tree.map(jnp.shape, v) != jax.tree.map(jnp.shape, like):
            flat = jnp.asarray(v, memory.gamma.dtype)
            if flat.ndim == 2:
                return jax.vmap(self.matvec, 1, 1)(flat)
            return vectors.ravel(self.matvec(vectors.unravel(flat, like)))
        v = scaled.times(jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), v, like), self.scale)
        Hv = _times(memory, row_products(memory.rows, v), vectors.scale(memory.unit, v))
        return scaled.times(Hv, self.scale)

    __call__ = __matmul__ = dot = matvec  # type: ignore[misc]

    def todense(self) -> Array:
        """The matrix over the raveled variables."""
        return vectors.as_matrix(self.matvec, self._like())


class PreconditionedMemory(LimitedMemory):
    """The memory of a preconditioned run, which does not hold enough to apply H."""

    def inverse_hessian(self) -> None:  # type: ignore[override]
        return None


def default_memory(n: int) -> int:
    """The pairs to keep for ``n`` variables."""
    return min(max(min(_CACHED_ENTRIES // max(n, 1), n // 4), FEWEST_PAIRS), _MOST_PAIRS)


@component
class LBFGS(Preconditioned):
    """d = −Hg from the last ``memory`` steps. The options are those of `lbfgs`."""

    memory: int | None
    scaling: bool

    needs_scale = True

    def empty(self, problem: Problem, x: Tree) -> LimitedMemory:
        m, dtype = self.memory or default_memory(vectors.size(x)), vectors.scalar_dtype(x)
        rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (2 * m, *a.shape)), vectors.zeros(x))
        products, R_inv, sy, yMy = (
            jnp.zeros(shape, dtype) for shape in ((m, 2), (m, m), m, (m, m))
        )
        one = jnp.ones((), dtype)
        kind = LimitedMemory if self.preconditioner is None else PreconditionedMemory
        return kind(rows, products, R_inv, sy, yMy, one, one, jnp.int32(0))

    def _curvature(self, unit: Array, y: Tree, My: Tree) -> Array:
        """yᵀMy. Without a preconditioner it does not read My, which then needs no storage."""
        if self.preconditioner is None:
            y = My = vectors.scale(jnp.sqrt(unit), y)
        return vectors.dot(y, My)

    def update(self, memory: LimitedMemory, step: Step) -> LimitedMemory:
        """Store the pair of ``step`` if it has positive curvature, and multiply by its gradient."""
        unit = jnp.where(step.restart, safe_unit(step.g), memory.unit)
        My = self.times(unit, step.y)
        sy, yMy = vectors.dot(step.s, step.y), self._curvature(unit, step.y, My)
        sy, yMy = (jnp.where(step.moved, a, 1) for a in (sy, yMy))  # keeps derivatives finite
        store = step.moved & (sy > 0) & jnp.isfinite(sy / yMy + yMy / sy + 1 / sy)
        slot = memory.updates % memory.sy.size
        rows = write_pair(memory.rows, slot, (step.s, My), store)
        products = row_products(rows, step.g)

        # Dropping the oldest pair deletes a row and a column of R⁻¹; adding one borders it.
        new = jnp.arange(memory.sy.size, dtype=jnp.int32) == slot
        old = ~new & (memory.sy > 0)
        with_y = jnp.where(old[:, None], products - memory.products, 0)
        cross = new[:, None] | new[None, :]
        R_inv = jnp.where(cross, 0, memory.R_inv)
        column = jnp.where(new, 1, -matmul(R_inv, with_y[:, 0])) / sy
        border = jnp.where(new, yMy, with_y[:, 1])
        bordered = (
            jnp.where(new[None, :], column[:, None], R_inv),
            jnp.where(new, sy, memory.sy),
            jnp.where(cross, jnp.where(new[None, :], border[:, None], border[None, :]), memory.yMy),
        )
        small = vectors.where(store, bordered, memory[2:5])
        R_inv, D, YMY = (jnp.where(step.restart, 0, a) for a in small)
        gamma = jnp.where(store, sy / yMy, memory.gamma) if self.scaling else memory.gamma
        gamma = jnp.where(step.restart, 1, gamma)
        updates = jnp.where(step.restart, 0, memory.updates + store.astype(jnp.int32))
        return type(memory)(rows, products, R_inv, D, YMY, gamma, unit, updates)

    def propose(self, problem: Problem, memory: LimitedMemory, step: Step) -> Proposal:
        memory = self.update(memory, step)
        Mg = self.times(-memory.unit, step.g)
        return Proposal(_times(memory, -memory.products, Mg), memory, memory.updates > 0)


def lbfgs(
    memory: int | None = None,
    *,
    preconditioner: Any = None,
    scaling: bool = True,
    line_search: LineSearchLike = None,
) -> Solver:
    """Limited-memory BFGS (Nocedal, 1980; Liu and Nocedal, 1989), in O(memory · n) time and space.

        d = −Hg,    H = γM after the BFGS updates of the last steps,    γ = sᵀy/yᵀMy

    Args:
        memory: how many steps to remember. By default it is 10, and up to 40 for between 44
            and 3,000 variables, which saves evaluations. For a very cheap objective 10 is faster.
        preconditioner: a positive definite approximation M of the inverse Hessian, to start
            from: a matrix, a diagonal or a function ``v -> Mv``.
        scaling: whether to multiply M by sᵀy/yᵀMy of the latest step.
        line_search: one from `qnopt.linesearch`, its name, or a step rule.
    """
    model = LBFGS(as_preconditioner(preconditioner), check_period("memory", memory), bool(scaling))
    return Descent("lbfgs", model, as_line_search(line_search, default_wolfe()))
