"""The Gauss–Newton model ½‖Js + r‖², and Levenberg and Marquardt's step on it.

The radius bounds ‖Ds‖, where D holds the largest norm that each column of J has had (Moré), so
the units of the variables do not matter. All algebra is done on J and r scaled to unit columns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.parts import Tree, part
from qnopt.core.stopping import ZERO
from qnopt.core.vectors import matmul
from qnopt.curvature import factors
from qnopt.curvature.factors import lengths
from qnopt.trustregion.protocol import Candidate, Curvature, Lesson, Rule


def least_weight(like: Array) -> float:
    """A ridge that lies between rounding error and any singular value that means something."""
    return vectors.epsilon(like) ** 0.75


def nonzero(size: Array) -> Array:
    """``size`` as a divisor: one in place of zero."""
    return jnp.where(size == 0, 1, size)


def gram_inverse(R: Array) -> Array:
    """(RᵀR)⁻¹ for unit columns, with the least ridge, so that it exists whatever the rank."""
    weights = jnp.full(len(R), least_weight(R), R.dtype)
    return factors.ridge(R, jnp.zeros_like(weights), weights)[1].solve(
        jnp.eye(len(R), dtype=R.dtype)
    )


class JacobianMemory(NamedTuple):
    """J/sizes = QR and c = Qᵀr/‖r‖ at the current iterate."""

    R: Array
    c: Array
    sizes: Array  # the norms of J's columns
    residual: Array  # ‖r‖
    scale: Array  # D
    noise: Array
    extent: Array  # the largest entry of sizes·x so far

    def inverse_hessian(self) -> Array:
        """(JᵀJ)⁻¹."""
        inverse = jax.vmap(gram_inverse)(self.R.reshape(-1, *self.R.shape[-2:]))
        sizes = nonzero(self.sizes)
        return inverse.reshape(self.R.shape) / sizes[..., :, None] / sizes[..., None, :]

    @property
    def weights(self) -> Array:
        """D for the scaled variables. One whose column is zero does not move, whatever D is."""
        ratio = jnp.where(self.sizes > 0, self.scale / self.sizes, 0)
        return jnp.minimum(
            ratio, jnp.min(ratio, where=ratio > 0, initial=jnp.inf) / least_weight(ratio) ** 2
        )


class Linearization(NamedTuple):
    """The model at one point, with the room that the bounds leave for a step."""

    memory: JacobianMemory
    g: Tree
    below: Array | None
    above: Array | None


@part
class GaussNewton(Curvature):
    """B = JᵀJ, held as a triangular factor. ``x_scale`` is a fixed 1/D, or ``None``."""

    x_scale: Any
    max_size: int

    def check(self, x: Tree) -> None:
        if (n := vectors.size(x)) > self.max_size:
            raise ValueError(
                f"least_squares keeps a dense Jacobian and a {n:,} × {n:,} factor, and refuses "
                f"more than {self.max_size:,} variables. Pass the sum of squares to minimize with "
                "method='lbfgs' or 'trust-ncg', which need O(n) memory, or raise the limit with "
                f"options={{'max_size': {n}}}."
            )

    def blank(self, problem: Any, x: Tree) -> JacobianMemory:
        n, dtype = vectors.size(x), vectors.scalar_dtype(x)
        v, zero = jnp.zeros(n, dtype), jnp.zeros((), dtype)
        return JacobianMemory(jnp.zeros((n, n), dtype), v, v, zero, v, zero, zero)

    def learn(self, problem: Any, memory: JacobianMemory, lesson: Lesson) -> JacobianMemory:
        def renewed() -> JacobianMemory:
            r, columns = problem.linearized(lesson.x)
            sizes, residual = lengths(columns), lengths(r)
            R, c = factors.triangular(columns / nonzero(sizes)[:, None], r / nonzero(residual))
            # Each residual is a difference of terms about as large as Σ|Jᵢⱼxⱼ|, and carries their
            # rounding error. In a good fit that is far more than the rounding of f itself.
            x = abs(vectors.ravel(lesson.x))
            noise = 2 * vectors.epsilon(lesson.x) * lengths(r * matmul(x, abs(columns)))
            extent = jnp.maximum(memory.extent, jnp.max(sizes * x))
            return JacobianMemory(R, c, sizes, residual, memory.scale, noise, extent)

        memory = lax.cond(lesson.arrived, renewed, lambda: memory)
        if self.x_scale is not None:
            return memory._replace(scale=1 / vectors.cast(self.x_scale, memory.c.dtype))
        scale = jnp.maximum(memory.sizes, jnp.where(lesson.restart, 0, memory.scale))
        return memory._replace(scale=scale)

    def quadratic(self, problem: Any, memory: JacobianMemory, x: Tree, g: Tree) -> Linearization:
        if problem.bounds is None:
            return Linearization(memory, g, None, None)
        sides = problem.bounds.lower, problem.bounds.upper
        return Linearization(memory, g, *(vectors.ravel(vectors.subtract(b, x)) for b in sides))

    def cost(self, lesson: Lesson, candidate: Candidate) -> Array:
        return lesson.arrived.astype(jnp.int32)

    def natural_radius(self, memory: JacobianMemory, lesson: Lesson) -> Array:
        """The size of x. Where that says nothing, the size of a step that could cancel r."""
        size = lengths(memory.scale * vectors.ravel(lesson.x))
        cancel = memory.residual * jnp.max(memory.weights)
        least = jnp.where(lesson.recovering, cancel, cancel / 1000)
        return jnp.where(size > 0, jnp.maximum(size, least), 10 * cancel)

    def relative_size(self, memory: JacobianMemory, s: Tree, x: Tree) -> Array:
        s, x = (memory.sizes * abs(vectors.ravel(v)) for v in (s, x))
        return jnp.max(
            s / (x + ZERO * jnp.where(memory.extent > 0, memory.extent, memory.residual))
        )

    def noise(self, memory: JacobianMemory) -> Array:
        return memory.noise


def _in_ball(R: Array, c: Array, w: Array, radius: Array, shift: Array) -> tuple[Array, Array]:
    """Minimize ‖Ru + c‖ for ‖wu‖ ≤ radius, to within a tenth of it. Returns u and its λ."""

    def attempt(carry: tuple) -> tuple:
        count, lam, *_ = carry
        u, factor = factors.ridge(R, c, jnp.hypot(jnp.sqrt(lam) * w, least_weight(c)))
        length = lengths(w * u)
        done = ~(length > radius) & ((lam == 0) | ~(length < 0.9 * radius))
        # Newton's step for 1/‖wu‖ never ends above the solution, so it needs no bracket.
        change = (length / (0.95 * radius) - 1) / jnp.sum(factor.half(w * (w * u / length)) ** 2)
        following = jnp.where(done, lam, jnp.fmax(lam + change, 0))
        return count + 1, following, u * jnp.where(length > radius, radius / length, 1), done

    _, lam, u, _ = lax.while_loop(
        lambda carry: ~carry[3] & (carry[0] < 40), attempt, (0, shift, jnp.zeros_like(c), False)
    )
    return u, lam


def _gain(R: Array, c: Array, u: Array) -> Array:
    Ru = matmul(R, u)
    return -jnp.sum(Ru * (c + Ru / 2))


def _in_box(
    R: Array, c: Array, w: Array, radius: Array, shift: Array, low: Array, high: Array, held: Array
) -> tuple[Array, Array]:
    """`_in_ball` with low ≤ u ≤ high too. The variables that are ``held`` stay where they are.

    Each pass heads for the minimum over the free variables and holds those that meet a bound,
    so the model only falls, and there are at most n passes.
    """

    def advance(carry: tuple) -> tuple:
        u, lam, held, _ = carry
        fixed = jnp.where(held, u, 0)
        share = lengths(w * fixed) / radius
        left = radius * jnp.sqrt(jnp.maximum(1 - share**2, 1e-4))
        free = factors.triangular(jnp.where(held[:, None], 0, R.T), c + matmul(R, fixed))
        target, lam = _in_ball(*free, w, left, lam)
        target = jnp.where(held, u, target)

        clipped = jnp.clip(target, low, high)
        outside = (target < low) | (target > high)
        reach = jnp.where(outside, (clipped - u) / (target - u), 1)
        first = outside & (reach <= jnp.min(reach))
        stopped = jnp.where(first, clipped, jnp.clip(u + jnp.min(reach) * (target - u), low, high))
        # Taking all the bounds at once saves passes, where it is no worse.
        leap = _gain(R, c, clipped) > _gain(R, c, stopped)
        u, met = vectors.where(leap, (clipped, outside), (stopped, first))
        return u, lam, held | met, met.any()

    return lax.while_loop(lambda carry: carry[3], advance, (jnp.zeros_like(c), shift, held, True))[
        :2
    ]


@part
class LevenbergMarquardt(Rule):
    """(JᵀJ + λD²)s = −Jᵀr, with λ chosen so that s fits the radius, and within any bounds."""

    def __call__(
        self, model: Linearization, limit: Array, shift: Array, tolerance: Array
    ) -> Candidate:
        R, c, sizes, residual, *_ = model.memory
        # The step is s = unit·u, and its length is measured so that the least weight is one.
        unit, w = nonzero(residual) / nonzero(sizes), model.memory.weights
        least = jnp.min(w, where=w > 0, initial=jnp.inf)
        w, ruler = w / least, nonzero(residual) * jnp.where(least < jnp.inf, least, 1)
        if model.below is None or model.above is None:
            u, shift = _in_ball(R, c, w, limit / ruler, shift)
            s = unit * u
        else:
            g, low, high = vectors.ravel(model.g), model.below / unit, model.above / unit
            held = ((model.below >= 0) & (g >= 0)) | ((model.above <= 0) & (g <= 0))
            u, shift = _in_box(R, c, w, limit / ruler, shift, low, high, held)
            s = jnp.where(u <= low, model.below, jnp.where(u >= high, model.above, unit * u))
            s = jnp.where(u == 0, 0, s)
        gain = jnp.where(jnp.isfinite(sizes).all(), residual**2 * _gain(R, c, u), jnp.nan)
        step, none = vectors.unravel(s, model.g), jnp.zeros((), jnp.int32)
        return Candidate(step, gain, ruler * lengths(w * u), shift > 0, shift, none)
