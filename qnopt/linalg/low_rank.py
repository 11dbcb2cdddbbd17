"""A symmetric matrix that is kept as a diagonal and m changes of rank two, in O(mn) numbers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.linalg.factorizations import diagonal_matrix
from qnopt.linalg.ring_buffer import combine_rows, row_products, write_pair
from qnopt.linalg.vectors import full_precision


class PairChange(NamedTuple):
    """H₊ = γH + VᵀWV, where V has the two rows ``pair``. It is made only if ``valid``."""

    gamma: Array
    pair: tuple[Array, Array]
    weights: Array  # W, which is 2 × 2
    valid: Array


class LowRank(NamedTuple):
    """H = D + Σ VᵢᵀWᵢVᵢ. A slot whose weights are zero is empty."""

    diagonal: Array
    rows: Array  # (2m, n): Vᵢ in rows 2i and 2i + 1
    weights: Array  # (m, 2, 2)

    @classmethod
    def empty(cls, m: int, n: int, dtype: Any) -> "LowRank":
        """Zero, with room for ``m`` pairs."""
        return cls(*(jnp.zeros(shape, dtype) for shape in (n, (2 * m, n), (m, 2, 2))))

    @classmethod
    def near(cls, H: Array, m: int) -> "LowRank":
        """``H``, exactly if it is cI plus a matrix of rank 2m < n/2. Larger terms come first."""
        values, axes = jnp.linalg.eigh(H)
        c = jnp.median(values)
        order = jnp.argsort(-abs(values - c))[: 2 * m]
        weights = (values - c)[order].reshape(m, 2, 1) * jnp.eye(2, dtype=H.dtype)[None]
        return cls(jnp.full_like(values, c), axes.T[order], weights)

    def times(self, v: Array) -> Array:
        """Hv."""
        terms = self.weights * row_products(self.rows, v)[:, None, :]
        shares = jnp.sum(jnp.where(self.weights == 0, 0, terms), axis=2)
        return self.diagonal * v + combine_rows(self.rows, shares)

    def changed(self, change: PairChange, slot: Array) -> "LowRank":
        """The matrix after ``change``, whose pair takes the empty ``slot``."""
        gamma = jnp.where(change.valid, change.gamma, 1)
        new = change.valid & (jnp.arange(len(self.weights), dtype=slot.dtype) == slot)
        weights = jnp.where(new[:, None, None], change.weights[None], gamma * self.weights)
        rows = write_pair(self.rows, slot, change.pair, change.valid)
        return LowRank(gamma * self.diagonal, rows, weights)

    def reset(self, diagonal: Array) -> "LowRank":
        """The diagonal matrix, with all slots empty."""
        return LowRank(diagonal, self.rows, jnp.zeros_like(self.weights))

    def matrix(self) -> Array:
        """H as an n × n array."""
        V = self.rows.reshape(len(self.weights), 2, -1)
        change = jnp.einsum("mai,mab,mbj->ij", V, self.weights, V, precision=full_precision(V))
        return diagonal_matrix(self.diagonal) + change
