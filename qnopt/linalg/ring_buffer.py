"""The last m pairs of vectors, as the rows of one (2m, ...) array for each leaf.

Pair i lies in rows 2i and 2i + 1. Rows are written in place, and each function reads them once.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from qnopt.linalg import vectors
from qnopt.linalg.vectors import LIBRARY_SIZE, Tree, tensordot

# 2m rows of this many entries stay in a core's cache. Blocks pay once there are a few dozen.
_BLOCK, _FEWEST_BLOCKS = 256, 32


def write_pair(rows: Tree, slot: Array, pair: tuple[Tree, Tree], wanted: Array) -> Tree:
    """``rows`` with ``pair`` in ``slot``, if that is ``wanted``."""

    def write(index: Array, rows: Array, row: Array) -> Array:
        # XLA works in place only if it sees that both use the very same index.
        old = lax.dynamic_slice_in_dim(rows, index, 1, allow_negative_indices=False)
        new = lax.select(wanted, row[None], old)
        return lax.dynamic_update_slice_in_dim(rows, new, index, 0, allow_negative_indices=False)

    rows = jax.tree.map(functools.partial(write, 2 * slot), rows, pair[0])
    return jax.tree.map(functools.partial(write, 2 * slot + 1), rows, pair[1])


def _summed(A: Array, B: Array, axes: Any) -> Array:
    """`tensordot` over the variables. A mesh with explicit axes must be told where that goes."""
    if not vectors.is_sharded_explicitly(B):
        return tensordot(A, B, axes)
    return tensordot(A, B, axes, out_sharding=jax.typeof(B).sharding.update(spec=PartitionSpec()))


def row_products(rows: Tree, v: Tree) -> Array:
    """The inner product of every row with ``v``, as (m, 2)."""
    dtype = vectors.scalar_dtype(v)

    def leaf(rows: Array, v: Array) -> Array:
        return vectors.cast(_summed(rows, vectors.conjugate(v), v.ndim).real, dtype)

    products = jax.tree.leaves(jax.tree.map(leaf, rows, vectors.widen(v)))
    return functools.reduce(lax.add, products).reshape(-1, 2)


def combine_rows(rows: Tree, weights: Array) -> Tree:
    """The sum of the rows with ``weights``, given as (m, 2)."""
    flat = weights.reshape(-1)
    return jax.tree.map(lambda a: tensordot(vectors.cast(flat, a.dtype), a, 1), rows)


def _masked_products(rows: Array, mask: Array) -> Array:
    """One leaf's share of `split_products`, as (2m, 2m)."""
    is_first = (np.arange(len(rows)) % 2 == 0).reshape(-1, *[1] * mask.ndim)
    parts = jnp.where(mask[None] == is_first, rows, 0)
    if rows.size >= LIBRARY_SIZE:
        axes = [*range(1, rows.ndim)]
        return _summed(parts, rows, (axes, axes))
    # A matrix product would keep the solve out of one kernel.
    return lax.map(lambda v: _summed(rows, v, v.ndim), parts)


def _in_blocks(rows: Array, mask: Array) -> Array:
    """`_masked_products`, summed over blocks of variables that stay in a core's cache."""
    rows, mask = rows.reshape(len(rows), -1), mask.reshape(-1)

    def add(i: Array, total: Array) -> Array:
        # The last block overlaps the one before. Taking a remainder apart makes XLA copy the rows.
        start = jnp.minimum(i * _BLOCK, mask.size - _BLOCK)
        unseen = jnp.arange(_BLOCK, dtype=start.dtype) >= i * _BLOCK - start
        block, part = (lax.dynamic_slice_in_dim(a, start, _BLOCK, -1) for a in (rows, mask))
        return total + _masked_products(jnp.where(unseen[None], block, 0), part)

    zero = jnp.zeros((len(rows), len(rows)), rows.dtype)
    return lax.fori_loop(0, -(-mask.size // _BLOCK), add, zero)


def split_products(rows: Tree, mask: Tree) -> Array:
    """The products of all rows with a part of each, as (m, 2, m, 2).

    That part is the entries in ``mask`` for a pair's first row, and the others for its second.
    """
    dtype = vectors.scalar_dtype(rows)

    def leaf(rows: Array, mask: Array) -> Array:
        # Slicing would gather a leaf that is split over devices.
        if mask.size < _FEWEST_BLOCKS * _BLOCK or not vectors.on_one_device():
            return _masked_products(rows, mask)
        return lax.platform_dependent(rows, mask, cpu=_in_blocks, default=_masked_products)

    shares = [vectors.cast(a, dtype) for a in jax.tree.leaves(jax.tree.map(leaf, rows, mask))]
    return functools.reduce(lax.add, shares).reshape(len(shares[0]) // 2, 2, -1, 2)
