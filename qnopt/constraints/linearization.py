"""What the outer methods need to know of the Jacobian J, from products where it is large."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnopt.constraints.general import Constraints
from qnopt.core import vectors
from qnopt.core.parts import Tree

# J is formed if it has no more entries than this, or no more rows than there would be probes.
_DENSE_ENTRIES = 10_000
_PROBES = 4
_MOST_STEPS = 100


class Linearization(NamedTuple):
    """The constraints at one point."""

    c: Array
    times: Callable[[Tree], Array]  # v -> Jv
    transposed: Callable[[Array], Tree]  # w -> Jᵀw
    norms: Array  # the length of each row
    leverage: Array  # how much it changes when every variable moves by its own size


def _lengths(A: Array) -> Array:
    """The norms of the rows of ``A``, safe from overflow."""
    unit = jnp.max(abs(A), axis=1)
    return jnp.where(unit > 0, unit * jnp.sqrt(jnp.sum((A / unit[:, None]) ** 2, axis=1)), 0)


def linearize(rows: Constraints, x: Tree) -> Linearization:
    """Linearize at ``x``. The row sizes of a large J are estimated from random products."""
    m, wide = rows.lower.size, vectors.widen(x)
    if m <= _PROBES or m * vectors.size(x) <= _DENSE_ENTRIES:
        c, J = rows.jacobian(x)
        # The J of a linear row is a constant, which XLA takes seconds to fold if it is long.
        J += 0 * vectors.ravel(x)[None, :]
        return Linearization(
            c,
            lambda v: vectors.matmul(J, vectors.ravel(v)),
            lambda w: vectors.unravel(vectors.matmul(w, J), x),
            _lengths(J),
            vectors.matmul(abs(J), abs(vectors.ravel(x))),
        )
    c, transposed = rows.linearize(x)
    pull_back = jax.vjp(transposed, jnp.zeros_like(c))[1]

    def times(v: Tree) -> Array:
        return pull_back(vectors.conjugate(v))[0]

    def probe(key: Array) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(wide)
        keys = jax.tree.unflatten(structure, jax.random.split(key, len(leaves)))
        z = jax.tree.map(lambda key, a: jax.random.normal(key, a.shape, a.dtype), keys, wide)
        return times(z), times(jax.tree.map(jnp.multiply, z, wide))

    samples = lax.map(probe, jax.random.split(jax.random.key(0), _PROBES))
    return Linearization(c, times, transposed, *(_lengths(a.T) / _PROBES**0.5 for a in samples))


def refine(
    at: Linearization, g: Tree, free: Callable[[Tree], Tree], start: Array, active: Array, go: Array
) -> Array:
    """The multipliers of the ``active`` rows that minimize |free(g − Jᵀλ)|, if ``go``.

    A stiff penalty multiplies the rounding of c into its own estimates, which are the ``start``
    of these conjugate gradients.
    """
    unit = jnp.maximum(vectors.max_norm(g), float(jnp.finfo(start.dtype).tiny) ** 0.5)
    scale = jnp.where(active & (at.norms > 0), 1 / at.norms, 0)
    r = vectors.scale(1 / unit, free(vectors.subtract(g, at.transposed(start))))
    # Going on below rounding would wander among the multipliers of redundant rows.
    floor = (10 * vectors.epsilon(start)) ** 2 * (1 + vectors.dot(r, r))

    def step(carry: tuple) -> tuple:
        k, change, r, p, previous = carry
        s = scale * at.times(r)
        ss = jnp.sum(s * s)
        p = s + ss / previous * p
        q = free(at.transposed(scale * p))
        useful = (ss > floor) & (vectors.dot(q, q) > 0)
        alpha = jnp.where(useful, ss / vectors.dot(q, q), 0)
        return jnp.where(useful, k - 1, 0), change + alpha * p, vectors.add(r, q, -alpha), p, ss

    steps = jnp.where(go, min(2 * start.size, _MOST_STEPS), 0)
    nothing = jnp.zeros_like(start)
    carry = steps, nothing, r, nothing, jnp.ones_like(unit)
    return start + unit * scale * lax.while_loop(lambda carry: carry[0] > 0, step, carry)[1]
