"""Step rules that solve the subproblem roughly, but no worse than the Cauchy point."""

import jax.numpy as jnp
from jax import Array

from qnopt.core import vectors
from qnopt.core.parts import part
from qnopt.core.vectors import matmul
from qnopt.curvature import factors, krylov
from qnopt.curvature.factors import lengths
from qnopt.curvature.newton import newton_factor
from qnopt.trustregion.protocol import Candidate, Quadratic, Rule, norm


def gain(model: Quadratic, s: Array) -> Array:
    """−m(s) for a raveled step. It is NaN if the matrix is not finite."""
    B = model.matrix
    decrease = -jnp.sum(s * (vectors.ravel(model.g) + matmul(B, s) / 2))
    return jnp.where(jnp.isfinite(B).all(), decrease, jnp.nan)


def from_raveled(model: Quadratic, s: Array, limited: Array, shift: Array) -> Candidate:
    """The candidate for a step that was found with the matrix."""
    s = jnp.where(jnp.isfinite(s).all(), s, 0)
    step = vectors.unravel(s, model.g)
    return Candidate(step, gain(model, s), lengths(s), limited, shift, jnp.zeros((), jnp.int32))


@part
class Steihaug(Rule):
    """Conjugate gradients, cut off at the boundary. Their first step is the Cauchy point."""

    steps: int | None = None

    factorizes = False

    def __call__(self, model: Quadratic, limit: Array, shift: Array, tolerance: Array) -> Candidate:
        steps = self.steps or krylov.default_steps(vectors.size(model.g))
        found = krylov.truncated_cg(model.times, model.g, tolerance, steps, radius=limit)
        decrease = jnp.where(found.finite, found.gain, jnp.nan)
        return Candidate(found.s, decrease, norm(found.s), found.blocked, shift, found.products)


@part
class Dogleg(Rule):
    """Powell's path from the Cauchy point to the Newton point, as far as the radius allows.

    An indefinite B is shifted to give a Newton point. The path may then rise, so its end is
    compared with the Cauchy point, and with the Newton direction taken to the boundary.
    """

    def __call__(self, model: Quadratic, limit: Array, shift: Array, tolerance: Array) -> Candidate:
        B, g = model.matrix, vectors.ravel(model.g)
        size = lengths(g)
        u = -g / jnp.where(size > 0, size, 1)
        curvature = jnp.sum(u * matmul(B, u))
        # From here on, lengths are in units of the radius.
        reach = jnp.where(curvature > 0, jnp.minimum(size / curvature / limit, 1), 1)
        cauchy = reach * u
        factor, used = newton_factor(B, abs(g) / limit, shift)
        newton = -factor.solve(g) / limit
        leg, far = newton - cauchy, lengths(newton)
        leg /= lengths(leg)
        bend = cauchy + leg * krylov.to_boundary(
            reach**2, jnp.sum(cauchy * leg), jnp.ones_like(far)
        )
        s, limited = jnp.where(far <= 1, newton, jnp.where(reach < 1, bend, cauchy)), ~(far <= 1)

        concave = ~(jnp.sum(newton / far * matmul(B, newton / far)) > 0)
        best = gain(model, limit * s)
        for other, allowed, on_boundary in (
            (newton / far, concave, True),
            (cauchy, True, reach >= 1),
        ):
            decrease = gain(model, limit * other)
            better = allowed & jnp.isfinite(decrease) & ~(decrease <= best)
            s, best, limited = (
                jnp.where(better, new, old)
                for new, old in ((other, s), (decrease, best), (on_boundary, limited))
            )
        return from_raveled(model, limit * s, limited, used)


@part
class Damped(Rule):
    """(B + μI)s = −g, where the limit is μ. It is raised until the matrix is positive definite."""

    def __call__(self, model: Quadratic, limit: Array, shift: Array, tolerance: Array) -> Candidate:
        B, g = model.matrix, vectors.ravel(model.g)
        info = jnp.finfo(g.dtype)
        # No μ below the most negative diagonal entry can succeed, nor one lost in rounding.
        rounding = float(info.eps) * jnp.max(abs(B)) + float(info.tiny)
        retry = jnp.maximum(-2 * jnp.min(factors.diagonal(B)), rounding)
        factor, mu = factors.convexified(B, jnp.ones_like(g), limit, retry)
        found = from_raveled(model, -factor.solve(g), jnp.zeros((), bool), mu)
        # The gain is μ‖s‖² + ½sᵀBs. The damping has decided the step if its term is the larger,
        # unless it is as small as a singular B allows.
        limited = 2 * mu * found.length * found.length > found.gain
        return found._replace(limited=limited & ((mu == limit) | (mu > 64 * rounding)))
