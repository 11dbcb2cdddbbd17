"""Small factorizations as plain loops, since a LAPACK call keeps a solve out of one kernel."""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from qnopt.core.vectors import matmul

# A matrix with this many entries is past the single kernel anyway, and the libraries are faster.
LIBRARY_SIZE = 4096


def solve(A: Array, B: Array) -> Array:
    """A⁻¹B for a matrix B, by Gauss–Jordan elimination with partial pivoting."""
    n = len(A)
    index = jnp.arange(n, dtype=jnp.int32)

    def eliminate(T: Array, k: Array) -> tuple[Array, None]:
        p = lax.argmax(jnp.where(index >= k, abs(T[:, k]), -1), 0, jnp.int32)
        pivot = (T[p] / T[p, k])[None, :]
        T = jnp.where((index == p)[:, None], T[k][None, :], T)
        return jnp.where((index == k)[:, None], pivot, T - T[:, k][:, None] * pivot), None

    return lax.scan(eliminate, jnp.hstack([A, B]), index)[0][:, n:]


def inverse_root(B: Array) -> Array:
    """The upper triangular J with JJᵀ = B⁻¹; not finite unless B is positive definite."""
    n = len(B)
    identity = jnp.eye(n, dtype=B.dtype)
    if B.size >= LIBRARY_SIZE:
        L = lax.linalg.cholesky(B, symmetrize_input=False)
        return jax.scipy.linalg.solve_triangular(L, identity, lower=True).T
    index = jnp.arange(n, dtype=jnp.int32)

    def conjugate(J: Array, k: Array) -> tuple[Array, None]:
        """Gram–Schmidt in the inner product of B."""
        products = matmul(matmul(B, J[:, k]), J)
        J -= J[:, k][:, None] * jnp.where(index > k, products / products[k], 0)[None, :]
        return J * jnp.where(index == k, lax.rsqrt(products[k]), 1)[None, :], None

    return lax.scan(conjugate, identity, index)[0]
