"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel.

With H₀ = γM, the last m steps as the rows of S and Y, R the upper triangle of SYᵀ and D its
diagonal,

    Hg = γMg + Sᵀp − γ(YM)ᵀq,    q = R⁻¹Sg,    p = R⁻ᵀ((D + γYMYᵀ)q − γYMg).

The rows of S and YM share one ring buffer per leaf, written in place. An iteration reads it
twice: for its product with g, and to combine its rows. The products with a new y are differences
of the products with g.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from qnopt.core import vectors
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.core.vectors import matmul
from qnopt.curvature.preconditioner import check_preconditioner, precondition
from qnopt.curvature.protocol import Model, Proposal, Step, safe_unit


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


def row_products(rows: Tree, v: Tree) -> Array:
    """The inner product of every row with ``v``, as (m, 2)."""
    dtype = vectors.scalar_dtype(v)

    def leaf(rows: Array, v: Array) -> Array:
        v = vectors.conjugate(v)
        # On a mesh with explicit axes, JAX wants to be told where a contraction's result goes.
        sharding = jax.typeof(v).sharding
        whole = sharding.update(spec=PartitionSpec()) if any(sharding.spec) else None
        product = jnp.tensordot(rows, v, v.ndim, precision="highest", out_sharding=whole)
        return vectors.cast(product.real, dtype)

    products = jax.tree.leaves(jax.tree.map(leaf, rows, vectors.widen(v)))
    return functools.reduce(lax.add, products).reshape(-1, 2)


def combine_rows(rows: Tree, weights: Array) -> Tree:
    """The sum of the rows with ``weights``, given as (m, 2)."""
    flat = weights.reshape(-1)
    return jax.tree.map(
        lambda a: jnp.tensordot(vectors.cast(flat, a.dtype), a, 1, precision="highest"), rows
    )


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
        v = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), v, like)
        return _times(memory, row_products(memory.rows, v), vectors.scale(memory.unit, v))

    def __call__(self, v: Tree) -> Tree:
        return self.matvec(v)

    def __matmul__(self, v: Tree) -> Tree:
        return self.matvec(v)

    def dot(self, v: Tree) -> Tree:
        """SciPy's name for `matvec`."""
        return self.matvec(v)

    def todense(self) -> Array:
        """The matrix over the raveled variables."""
        like = self._like()
        basis = jnp.eye(self.shape[0], dtype=self.memory.gamma.dtype)
        return jax.vmap(lambda e: vectors.ravel(self.matvec(vectors.unravel(e, like))))(basis)


class PreconditionedMemory(LimitedMemory):
    """The memory of a preconditioned run, which does not hold enough to apply H."""

    def inverse_hessian(self) -> None:  # type: ignore[override]
        return None


def _default_memory(n: int) -> int:
    """More pairs save evaluations, and cost little while they stay in a core's cache."""
    return min(max(min(2**15 // max(n, 1), n // 4), 10), 40)


@part
class Limited(Model):
    """d = −Hg from the last ``memory`` steps. The options are those of `qnopt.lbfgs`."""

    memory: int | None
    preconditioner: Any = None
    scaling: bool = True

    def check(self, x: Tree) -> None:
        check_preconditioner(self.preconditioner, x)

    def blank(self, problem: Problem, x: Tree) -> LimitedMemory:
        m, dtype = self.memory or _default_memory(vectors.size(x)), vectors.scalar_dtype(x)
        rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (2 * m, *a.shape)), vectors.zeros(x))
        products, R_inv, sy, yMy = (
            jnp.zeros(shape, dtype) for shape in ((m, 2), (m, m), (m,), (m, m))
        )
        one = jnp.ones((), dtype)
        kind = LimitedMemory if self.preconditioner is None else PreconditionedMemory
        return kind(rows, products, R_inv, sy, yMy, one, one, jnp.zeros((), jnp.int32))

    def learn(self, memory: LimitedMemory, step: Step) -> LimitedMemory:
        """Store the pair of ``step`` if it has positive curvature, and multiply by its gradient."""
        unit = jnp.where(step.restart, safe_unit(step.g), memory.unit)
        My = vectors.scale(unit, precondition(self.preconditioner, step.y))
        # Without a preconditioner, My then has one use, and is never stored apart from its row.
        halves = (
            (vectors.scale(jnp.sqrt(unit), step.y),) * 2
            if self.preconditioner is None
            else (step.y, My)
        )
        sy, yMy = vectors.dot(step.s, step.y), vectors.dot(*halves)
        sy, yMy = (jnp.where(step.moved, a, 1) for a in (sy, yMy))  # keeps derivatives finite
        store = step.moved & (sy > 0) & jnp.isfinite(sy / yMy + yMy / sy + 1 / sy)
        slot = memory.updates % memory.sy.size

        def write(index: Array, rows: Array, row: Array) -> Array:
            # XLA works in place only if it sees that both use the very same index.
            old = lax.dynamic_slice_in_dim(rows, index, 1, allow_negative_indices=False)
            new = lax.select(store, row[None], old)
            return lax.dynamic_update_slice_in_dim(
                rows, new, index, 0, allow_negative_indices=False
            )

        rows = jax.tree.map(functools.partial(write, 2 * slot), memory.rows, step.s)
        rows = jax.tree.map(functools.partial(write, 2 * slot + 1), rows, My)
        products = row_products(rows, step.g)

        # Dropping the oldest pair deletes a row and a column of R⁻¹; adding one borders it.
        new = jnp.arange(memory.sy.size, dtype=jnp.int32) == slot
        old = ~new & (memory.sy > 0)
        with_y = jnp.where(old[:, None], products - memory.products, 0)
        cross = new[:, None] | new[None, :]
        R_inv = jnp.where(cross, 0, memory.R_inv)
        column = jnp.where(new, 1, -matmul(R_inv, with_y[:, 0])) / sy
        border = jnp.where(new, yMy, with_y[:, 1])
        learned = (
            jnp.where(new[None, :], column[:, None], R_inv),
            jnp.where(new, sy, memory.sy),
            jnp.where(cross, jnp.where(new[None, :], border[:, None], border[None, :]), memory.yMy),
        )
        small = vectors.where(store, learned, memory[2:5])
        R_inv, D, YMY = (jnp.where(step.restart, 0, a) for a in small)
        gamma = jnp.where(store, sy / yMy, memory.gamma) if self.scaling else memory.gamma
        return type(memory)(
            rows,
            products,
            R_inv,
            D,
            YMY,
            jnp.where(step.restart, 1, gamma),
            unit,
            jnp.where(step.restart, 0, memory.updates + store.astype(jnp.int32)),
        )

    def propose(self, problem: Problem, memory: LimitedMemory, step: Step) -> Proposal:
        memory = self.learn(memory, step)
        Mg = vectors.scale(-memory.unit, precondition(self.preconditioner, step.g))
        return Proposal(_times(memory, -memory.products, Mg), memory, memory.updates > 0)
