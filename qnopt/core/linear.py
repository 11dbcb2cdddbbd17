"""Symmetric linear systems for the derivative rule: exact, or NaN, never merely plausible."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.parts import Tree

Operator = Callable[[Tree], Tree]

# Up to here n products and a factorization are cheap, and cope with any conditioning.
DENSE_SIZE = 600


def _checked_solve(apply: Operator, b: Tree, solve: Callable[..., tuple[Tree, Array]]) -> Tree:
    """A differentiable solve that is NaN wherever ``solve`` says that it failed.

    In reverse mode a zero right-hand side asks for no derivative, and gets zero: a failed lane
    that the caller has masked out must not spoil the rest.
    """

    def forward(apply: Operator, b: Tree) -> Tree:
        z, ok = solve(apply, b)
        return jax.tree.map(lambda a: jnp.where(ok, a, jnp.nan), z)

    def reverse(apply: Operator, b: Tree) -> Tree:
        return vectors.where(vectors.max_norm(b) == 0, b, forward(apply, b))

    # JAX transposes a solve only if every leaf of b depends on the tangents, so all get an empty
    # sum of the others.
    if len(jax.tree.leaves(b)) > 1:
        nothing = vectors.total(lambda a: a[None][:0], b)
        b = jax.tree.map(lambda a: a + nothing.astype(a.dtype), b)
    return lax.custom_linear_solve(apply, b, forward, reverse, symmetric=True)


def gate(ok: Array, tangent: Tree) -> Tree:
    """``tangent`` if ``ok``, else NaN, in forward and in reverse mode."""
    return _checked_solve(lambda v: v, tangent, lambda _, b: (b, ok))


def _by_eigenvalues(apply: Operator, b: Tree, eps: float) -> tuple[Tree, Array]:
    """Solve with the matrix in hand, scaled so that a change of units is not singularity."""
    rhs = vectors.ravel(b)
    basis = jnp.eye(rhs.size, dtype=rhs.dtype)
    A = jax.vmap(lambda e: vectors.ravel(apply(vectors.unravel(e, b))))(basis)
    diagonal = abs(jnp.diagonal(A))
    D = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)
    for _ in range(3):  # Ruiz's equilibration, for the rows that have no diagonal entry
        peaks = jnp.max(abs(D[:, None] * A * D[None, :]), axis=1)
        D = jnp.where(peaks > 0, D * lax.rsqrt(peaks), D)
    w, V = jnp.linalg.eigh(D[:, None] * A * D[None, :])
    z = D * vectors.matmul(V, vectors.matmul(D * rhs, V) / w)
    return vectors.unravel(z, b), jnp.min(abs(w)) > 8 * eps * jnp.max(abs(w))


def _by_minres(apply: Operator, b: Tree, eps: float) -> tuple[Tree, Array]:
    """Solve from products alone, by Paige and Saunders' MINRES, which allows indefiniteness."""
    unit = vectors.max_norm(b)
    b = vectors.scale(1 / jnp.where(unit > 0, unit, 1), b)
    size = vectors.norm(b)
    zero, one = jnp.zeros_like(size), jnp.ones_like(size)
    nothing = vectors.zeros(b)

    def step(carry: tuple) -> tuple:
        # v: Lanczos vectors; w: search directions; (c, s): Givens rotations; r: residual norm.
        k, z, r, beta, (v, v_old), (w, w_old), (c, c_old), (s, s_old) = carry
        p = vectors.add(apply(v), v_old, -beta)
        alpha = vectors.dot(v, p)
        p = vectors.add(p, v, -alpha)
        beta_new = vectors.norm(p)
        lead = c * alpha - c_old * s * beta
        pivot = jnp.hypot(lead, beta_new)
        w_new = vectors.add(vectors.add(v, w, -s * alpha - c_old * c * beta), w_old, -s_old * beta)
        w_new = vectors.scale(1 / pivot, w_new)
        c_new, s_new = lead / pivot, beta_new / pivot
        v_new = vectors.scale(jnp.where(beta_new > 0, 1 / beta_new, 0), p)
        z = vectors.add(z, w_new, c_new * r)
        return k + 1, z, -s_new * r, beta_new, (v_new, v), (w_new, w), (c_new, c), (s_new, s)

    budget = min(20 * vectors.size(b), 100_000)
    v = vectors.scale(1 / size, b)
    z = lax.while_loop(
        lambda carry: (carry[0] < budget) & (abs(carry[2]) > eps**0.85 * size),
        step,
        (0, nothing, size, zero, (v, nothing), (nothing, nothing), (one, one), (zero, zero)),
    )[1]
    residual = vectors.norm(vectors.subtract(apply(z), b))
    return vectors.scale(unit, z), residual <= eps**0.4 * size


def solve_symmetric(apply: Operator, b: Tree, ok: Array, eps: float) -> Tree:
    """Solve ``apply(z) = b``, differentiably; NaN unless ``ok`` and the system is regular."""
    method = _by_eigenvalues if vectors.size(b) <= DENSE_SIZE else _by_minres

    def solve(apply: Operator, b: Tree) -> tuple[Tree, Array]:
        z, solved = method(apply, b, eps)
        return z, ok & solved

    return _checked_solve(apply, b, solve)
