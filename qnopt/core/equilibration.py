"""Finding the scale of each variable from a few gradients, whatever its units.

The sizes σ are right when a step of σᵢ in any variable changes f by about the same amount. A probe
steps by s = σz, with random signs z, and sees the gradient change by y. Then |σᵢyᵢ| measures the
length of row i of the scaled Hessian, and σᵢ is divided by its root, as in Ruiz's (2001) iteration;
Bradley and Murray (2011) do the like with exact products. A matrix so balanced is nearly as well
conditioned as any scaling can make it (van der Sluis, 1969).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnopt.linalg import FEW_DIGITS, ROUNDINGS, Tree, vectors
from qnopt.problems import Box, scaled

# The first probe may change a size by this many factors of two, and each later one by this share
# of that, so that they cannot oscillate. The first six span 10⁴⁰, and the rest average out what
# chance has put into y.
_FIRST_OCTAVES, _DAMPING, _SEARCHING, MOST_PROBES = 48, 2 / 3, 6, 10
# A size that exceeds its variable grows by at most this factor, so that f is not evaluated much
# further out than where it first changes. It shrinks as much where f is not finite.
_STRIDE = 2**16
# Sizes within this factor of each other count as equal: chance in y explains that much.
_ALIKE = 4
_CHANCE = float(np.log(_ALIKE))
# Odd multipliers that mix the bits of an index. The first is the prime nearest 2³²/φ.
_MIXERS = np.uint32(2654435761), np.uint32(2246822519)


def locality(x: Tree) -> float:
    """The share of a variable's range that a probe covers: local, yet far above rounding."""
    return vectors.epsilon(x) ** FEW_DIGITS


def _pattern(like: Array, seed: Array) -> Array:
    """Numbers with no pattern, of either sign and of ½ to 1½ in size, so that they rarely cancel.

    ``jax.random`` would keep the solve from being one kernel.
    """
    bits, shape = jnp.full_like(like, seed, jnp.uint32), like.shape
    for axis in (*range(len(shape)), None, None):
        bits += 1 if axis is None else lax.broadcasted_iota(bits.dtype, shape, axis)
        bits *= _MIXERS[0]
        bits = (bits ^ lax.div(bits, np.uint32(2**15))) * _MIXERS[1]
    u = bits.astype(jnp.float32) / 2.0**31 - 1
    return u + jnp.where(u < 0, -0.5, 0.5).astype(u.dtype)


def signs(x: Tree, probe: Array, box: Box | None) -> Tree:
    """z for probe number ``probe``. It leads inwards where ``x`` lies on a bound."""
    leaves, structure = jax.tree.flatten(x)
    seeds = (probe + MOST_PROBES * i for i in range(len(leaves)))
    pairs = zip(leaves, seeds, strict=True)
    z = jax.tree.unflatten(structure, (_pattern(a, k).astype(a.dtype) for a, k in pairs))
    if box is None:
        return z
    return jax.tree.map(lambda z, blocked: jnp.where(blocked, z, -z), z, box.blocked(x, z))


def first_sizes(x: Tree, typical: Tree) -> Tree:
    """σ before any probe. ``typical`` is the size of a variable that is zero."""
    return jax.tree.map(lambda x, a: locality(x) * jnp.where(x == 0, a, abs(x)), x, typical)


def refined(
    sizes: Tree, x: Tree, typical: Tree, g: Tree, y: Tree, change: Array, probe: Array
) -> tuple[Tree, Array]:
    """The sizes at which f changes by ``change``, given a probe's y; and whether they have settled.

    A variable in which f is linear has no curvature to go by, so its slope ``g`` counts too, with
    the weight at which the two agree a whole range away from a minimum.
    """
    limit = jnp.exp2(_FIRST_OCTAVES * _DAMPING ** probe.astype(change.dtype))
    share = 1 / jnp.maximum(probe + 2 - _SEARCHING, 1).astype(change.dtype)
    finite = jnp.isfinite(vectors.max_norm(y))

    def leaf(size: Array, x: Array, typical: Array, g: Array, y: Array) -> Array:
        wanted, most, power = (vectors.cast(a, size.dtype) for a in (change, limit, share))
        seen = size * (abs(y) + locality(x) * abs(g))
        factor = jnp.clip((jnp.sqrt(wanted) * lax.rsqrt(seen)) ** power, 1 / most, most)
        own = jnp.maximum(abs(x), typical)
        ceiling = jnp.where(seen > 0, jnp.maximum(own, _STRIDE * size), locality(x) * own)
        new = jnp.where(finite, jnp.minimum(factor * size, ceiling), size / _STRIDE)
        return jnp.maximum(new, ROUNDINGS * vectors.epsilon(x) * abs(x))

    new = jax.tree.map(leaf, sizes, x, typical, g, y)
    moved = vectors.largest(lambda a, b: jnp.maximum(a / b, b / a), new, sizes)
    return new, finite & (moved <= _ALIKE) & (share == 1)


def _deviations(scale: Tree, sizes: Tree) -> tuple[Array, Tree]:
    """The mean of log(size/scale), and how far each entry is off it, if more than by chance."""
    logs = jax.tree.map(lambda size, old: jnp.log(size) - jnp.log(old), sizes, scale)
    mean = vectors.total(lambda a: a, logs) / sum(a.size for a in jax.tree.leaves(logs))
    off = jax.tree.map(lambda a: a - vectors.cast(mean, a.dtype), logs)
    return mean, jax.tree.map(lambda a: jnp.where(abs(a) > _CHANCE, a, 0), off)


def is_misscaled(scale: Tree, sizes: Tree) -> Array:
    """Whether ``sizes`` differ from ``scale`` by enough to repay a restart."""
    return vectors.max_norm(_deviations(scale, sizes)[1]) > 2 * _CHANCE


def rescaled(scale: Tree, sizes: Tree) -> Tree:
    """The scale that ``sizes`` stand for. Variables that ``scale`` had alike stay alike."""
    mean, deviations = _deviations(scale, sizes)

    def leaf(old: Array, deviation: Array) -> Array:
        factor = jnp.exp(vectors.cast(mean, old.dtype) + deviation)
        return scaled.power_of_two(old * factor / locality(old))

    return jax.tree.map(leaf, scale, deviations)
