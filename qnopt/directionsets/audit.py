"""The round that a stuck direction set walks before the solve may end.

With a gradient it is one leg of steepest descent. Without one, a set can be stuck far from a
minimum, in a valley or on a crease that none of its directions follows. Powell's test finds
those: jump aside, sweep the axes to get back into the valley, and search along the line from the
old point to the new one.
"""

import jax
import jax.numpy as jnp
from jax import Array

from qnopt.core import stopping, vectors
from qnopt.core.parts import Tree
from qnopt.directionsets.protocol import Leg, Place, axis, normalized


def _share(x: Tree) -> float:
    """The jump relative to x: far above √eps, where values blur, yet still local."""
    return vectors.epsilon(vectors.widen(x)) ** 0.25 + 4 * vectors.epsilon(x)


def _sizes(x: Tree, extent: Array) -> Tree:
    """The magnitude of each variable, kept away from zero."""
    floor = stopping.ZERO * jnp.where(extent > 0, jnp.minimum(extent, 1), 1)
    return jax.tree.map(
        lambda a: (abs(a) + floor.astype(a.real.dtype)).astype(a.dtype), vectors.widen(x)
    )


def steepest(place: Place, extent: Array) -> Leg:
    """Steepest descent with each variable measured in its own size: bad scaling is common."""
    sizes = normalized(_sizes(place.x, extent))
    d = jax.tree.map(lambda a, g: a * a * g, sizes, normalized(place.g))
    # The first trial must be far enough away to show a kink for what it is.
    distance = jnp.where(extent > vectors.epsilon(extent) ** 0.5, extent / 10, 1)
    return Leg(d, jnp.ones((), bool), distance)


def powell(place: Place, extent: Array, rounds: Array) -> Leg:
    """Leg 0 is the jump, and the last leg starts from the round's first point again."""
    x, k, n = place.x, place.k, vectors.size(place.x)
    # An irregular pattern that differs from round to round, so that no valley is always missed.
    phase = (jnp.arange(n, dtype=k.dtype) + rounds % 1000).astype(extent.dtype)
    pattern = vectors.unravel(_share(x) * jnp.cos(1 + 2.4 * phase), x)
    jump = jax.tree.map(jnp.multiply, pattern, _sizes(x, extent))
    e = axis(k - 1, x)
    sweep = vectors.scale(_share(x) / stopping.relative_size(e, x, extent), e)
    d = vectors.where(k == 0, jump, vectors.where(k <= n, sweep, place.s))
    return Leg(d, k > n, vectors.max_norm(d))
