"""The global minimum of the model in the ball, by Moré and Sorensen's method.

It solves (B + λI)s = −g for the λ ≥ 0 at which B + λI is positive semidefinite and either λ = 0
or s is on the boundary. Cholesky factorizations, unlike an eigendecomposition, stay accurate
when the variables differ widely in scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.parts import part
from qnopt.core.vectors import matmul
from qnopt.curvature import factors
from qnopt.curvature.factors import lengths
from qnopt.curvature.krylov import to_boundary
from qnopt.trustregion.protocol import Candidate, Quadratic, Rule
from qnopt.trustregion.steps import from_raveled

_MOST_FACTORIZATIONS = 60


class _Step(NamedTuple):
    s: Array
    gain: Array  # −2m(s)
    shift: Array  # its λ
    limited: Array  # whether it is on the boundary


class _Search(NamedTuple):
    trial: Array  # the next λ
    low: Array  # the solution's λ lies between these two
    high: Array
    z: Array  # tends to the eigenvector of the least eigenvalue
    best: _Step
    rounds: Array
    done: Array


def _refine(B: Array, g: Array, search: _Search) -> _Search:
    """Factorize at one λ, for a ball of radius one."""
    eps = vectors.epsilon(g)
    lam, z = search.trial, search.z
    factor, definite = factors.cholesky(factors.shifted(B, lam))
    w = factor.half(g)
    s, energy = -factor.back(w), jnp.sum(w * w)
    length = lengths(s)
    definite &= jnp.isfinite(length)
    inside = definite & (length <= 1)

    # Inverse iteration. The Rayleigh quotient of z bounds the least eigenvalue from above.
    for _ in range(2):
        w = factor.half(z)
        w /= lengths(w)
        z = factor.back(w)
        z /= (growth := lengths(z))
    quotient = growth**-2
    found = definite & jnp.isfinite(z).all()
    z = jnp.where(found, z, search.z)
    rounding = 4 * eps * jnp.sum(abs(z) * matmul(abs(B), abs(z)))
    concave = found & (lam - quotient > rounding + 32 * eps * lam)

    # No step gains more than (energy + λ)/2. A step that is too long is scaled back. One that is
    # too short stays, or, given negative curvature, goes on along z: that covers the hard case.
    along = jnp.where(jnp.sum(s * z) < 0, -z, z)
    t = to_boundary(length**2, jnp.sum(s * along), jnp.ones_like(lam))
    extended = inside & concave
    step = jnp.where(extended, s + t * along, s / jnp.maximum(length, 1))
    gap = jnp.where(extended, t * t * quotient, lam * (1 - length**2))
    gap = jnp.where(inside, gap, (1 - 1 / length) ** 2 * energy)
    gain = jnp.where(extended, energy + lam - gap, energy + lam * length**2)
    gain = jnp.where(inside, gain, lam + energy / length * (2 - 1 / length))
    solved = definite & (gap <= eps ** (2 / 3) * (energy + lam))
    better = solved | (definite & (gain >= search.best.gain))
    limited = ~inside | extended | (length > 0.99)

    low = jnp.where(inside, search.low, lam)
    low = jnp.maximum(low, jnp.where(concave, lam - quotient, 0))
    high = jnp.where(inside, lam, search.high)
    # Newton's step for 1/‖s(λ)‖ = 1, which is nearly linear, never ends above the solution.
    newton = lam + (length - 1) / jnp.sum(factor.half(s / length) ** 2)
    # A step can be too long through rounding alone, along a nearly singular direction.
    newton = jnp.where(inside, newton, jnp.minimum(jnp.maximum(newton, lam + rounding / 2), high))
    # Just above the bound from z lies the hard case's λ, if z has converged.
    near = low + (high - low) / 1000
    fallback = jnp.where(inside, near, jnp.maximum(jnp.sqrt(low) * jnp.sqrt(high), near))
    trial = jnp.where(definite & (newton > low) & (newton <= high), newton, fallback)
    # Zero is tried as soon as nothing speaks against it.
    trial = jnp.where(inside & (low == 0) & (search.rounds == 0) & ~(newton > 0), 0, trial)

    # Rounding hides further change in λ: in B + λI, or beside B when there is no gradient.
    floor = jnp.where(energy > 0, rounding, eps)
    blurred = (high - low <= 4 * eps * high) | (inside & ~extended & (lam <= floor))
    blurred |= inside & (search.low > 0) & (high - search.low <= rounding)
    best = vectors.where(better, _Step(step, gain, lam, limited), search.best)
    return _Search(trial, low, high, z, best, search.rounds + 1, solved | blurred)


@part
class Exact(Rule):
    """The best step in the ball, to about two thirds of the digits of the model's value."""

    def __call__(self, model: Quadratic, limit: Array, shift: Array, tolerance: Array) -> Candidate:
        # In these units the radius is one, and nothing is larger.
        g = vectors.ravel(model.g) / limit
        unit = jnp.maximum(jnp.max(abs(model.matrix)), jnp.max(abs(g)))
        unit = jnp.where(unit > 0, unit, 1)
        B, g = model.matrix / unit, g / unit

        # Gershgorin's discs bracket λ.
        size, entries = lengths(g), factors.diagonal(B)
        spread = jnp.sum(abs(B), axis=1) - abs(entries)
        low = jnp.maximum(jnp.maximum(-jnp.min(entries), size - jnp.max(entries + spread)), 0)
        high = 1.01 * (size + jnp.maximum(jnp.max(spread - entries), 0))
        high += 16 * vectors.epsilon(g)
        # The Cauchy point is the step to beat.
        u = -g / jnp.where(size > 0, size, 1)
        curvature = jnp.sum(u * matmul(B, u))
        reach = jnp.where(curvature > size, size / curvature, jnp.where(size > 0, 1, 0))
        # Any vector with no pattern will do for z.
        z = jnp.asarray(np.random.default_rng(0).normal(size=g.size), g.dtype)
        search = _Search(
            jnp.clip(shift / unit, low, high),
            *(low, high, z / lengths(z)),
            _Step(reach * u, reach * (2 * size - reach * curvature), high, reach >= 1),
            jnp.zeros((), jnp.int32),
            ~jnp.isfinite(high),
        )
        search = lax.while_loop(
            lambda search: ~search.done & (search.rounds < _MOST_FACTORIZATIONS),
            lambda search: _refine(B, g, search),
            search,
        )
        best = search.best
        return from_raveled(model, limit * best.s, best.limited, unit * best.shift)
