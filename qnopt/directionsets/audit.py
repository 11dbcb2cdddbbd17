"""The round that a stuck direction set walks before the solve may end.

With a gradient it is one leg of steepest descent. Without one, a set can be stuck far from a
minimum, in a valley or on a crease that none of its directions follows. Powell's test finds
those: jump aside, sweep the axes to get back into the valley, and search along the line from the
old point to the new one. Where several creases meet it can miss the way down, so it also notes
whether f rises along that line like a kink, in which case nothing is proved.
"""

import jax
import jax.numpy as jnp
from jax import Array

from qnopt.core import stopping, vectors
from qnopt.core.parts import Tree
from qnopt.directionsets.protocol import Leg, Place, axis, normalized

# The jump back divides the distance from the first point by this.
_NEARER = 8.0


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
    """A jump, n searches, a jump most of the way back, and a search from the first point."""
    x, k, n = place.x, place.k, vectors.size(place.x)
    # An irregular pattern that differs from round to round, so that no valley is always missed.
    phase = (jnp.arange(n, dtype=k.dtype) + rounds % 1000).astype(extent.dtype)
    pattern = vectors.unravel(_share(x) * jnp.cos(1 + 2.4 * phase), x)
    jump = jax.tree.map(jnp.multiply, pattern, _sizes(x, extent))
    e = axis(k - 1, x)
    sweep = vectors.scale(_share(x) / stopping.relative_size(e, x, extent), e)
    chord = vectors.scale(jnp.where(k == n + 1, 1 / _NEARER - 1, _NEARER), place.s)
    d = vectors.where(k == 0, jump, vectors.where(k <= n, sweep, chord))
    return Leg(d, k > n + 1, vectors.max_norm(d))


def is_jump(k: Array, n: int) -> Array:
    """Whether leg ``k`` of `powell` goes to its end without a search."""
    return (k == 0) | (k == n + 1)


def noted(rises: Array, k: Array, n: int, rise: Array) -> Array:
    """Keep how far f lies above the first point after the jump, the sweep and the jump back."""
    return jnp.where(jnp.stack([k == 0, k == n, k == n + 1]), rise, rises)


def is_creased(rises: Array, noise: Array) -> Array:
    """Whether the point lies on a kink that the axes could not find their way back to."""
    jumped, swept, near = rises
    # A kink rises in proportion to the distance, a smooth minimum to its square.
    linear = (near > swept / (2 * _NEARER)) & (near > 100 * noise)
    return linear & (swept > jumped / 100)
