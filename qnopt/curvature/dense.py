"""A dense estimate H of the inverse Hessian, updated in O(n²)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.checks import DENSE_LIMIT, check_dense
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.curvature.protocol import Model, Proposal, Step, safe_unit
from qnopt.curvature.updates import Pair, Update

# Past this size a product with H costs more than the rest of an iteration, so Hy is taken as a
# difference of products with gradients. Below it the direct product is free and more accurate.
_ONE_PRODUCT = 256


class DenseMemory(NamedTuple):
    """H, its product with the last gradient, and the updates made since it was last reset."""

    H: Array
    Hg: Array
    updates: Array

    def inverse_hessian(self) -> Array:
        return self.H


@part
class Dense(Model):
    """d = −Hg, with H maintained by ``update``. The options are those of `qnopt.broyden`."""

    update: Update
    hess_inv0: Any = None
    initial_scaling: bool | None = None
    restart: int | None = None
    damped: bool = False
    max_size: int = DENSE_LIMIT

    overshoots = True

    def check(self, x: Tree) -> None:
        n = vectors.size(x)
        check_dense(n, self.max_size)
        if self.hess_inv0 is not None and jnp.shape(self.hess_inv0) not in ((), (n,), (n, n)):
            raise ValueError(
                f"hess_inv0 must be a number, a diagonal of shape ({n},) or a matrix of shape "
                f"({n}, {n}), but has shape {jnp.shape(self.hess_inv0)}."
            )

    def blank(self, problem: Problem, x: Tree) -> DenseMemory:
        n, dtype = vectors.size(x), vectors.scalar_dtype(x)
        return DenseMemory(jnp.zeros((n, n), dtype), jnp.zeros(n, dtype), jnp.zeros((), jnp.int32))

    def _initial_diagonal(self, step: Step, g: Array) -> Array:
        given = self.hess_inv0
        diagonal = jnp.full_like(g, safe_unit(g))
        if given is not None and jnp.ndim(given) < 2:
            diagonal = jnp.broadcast_to(vectors.cast(given, g.dtype), g.shape)
        # After a failure, measure each variable in its own size: bad scaling is the usual cause.
        size, steepness = lax.stop_gradient((abs(vectors.ravel(step.x)), abs(g)))
        size = jnp.where(size > 0, size, 1)
        return jnp.where(step.recovering, size * (size / jnp.max(size * steepness)), diagonal)

    def _initial(self, step: Step, g: Array, needed: Array) -> tuple[Array, Array]:
        """The matrix to restart from, and its product with g, if they are ``needed``."""
        given = self.hess_inv0
        diagonal = lax.cond(
            needed, lambda: self._initial_diagonal(step, g), lambda: jnp.zeros_like(g)
        )
        H = jnp.where(jnp.eye(g.size, dtype=bool), diagonal[None, :], 0)
        if given is not None and jnp.ndim(given) == 2:
            H = jnp.where(step.recovering, H, vectors.cast(given, g.dtype))
            return H, vectors.matmul(H, g)
        return H, diagonal * g

    def _first_scale(self, pair: Pair) -> Array:
        """The factor for H₀ before its first update."""
        gamma = pair.sy / pair.yHy
        if self.initial_scaling is True:
            return gamma
        # The updates soon shrink an H that is too large, but are slow to grow one that is too
        # small. So H₀ is only kept from being smaller than γ, or so large that it would swamp γ.
        return jnp.clip(1, gamma, gamma * float(jnp.finfo(gamma.dtype).eps) ** -0.5)

    def propose(self, problem: Problem, memory: DenseMemory, step: Step) -> Proposal:
        g, s, y = (vectors.ravel(v) for v in (step.g, step.s, step.y))
        H, updates = memory.H, memory.updates
        Hg = vectors.matmul(H, g)
        Hy = Hg - memory.Hg if g.size > _ONE_PRODUCT else vectors.matmul(H, y)
        g_old = vectors.ravel(step.g_old)
        sg, gHg = jnp.sum(s * g_old), jnp.sum(g_old * memory.Hg)
        sy, yHy = jnp.sum(s * y), jnp.sum(y * Hy)
        # Without a step these are zero, and dividing by them would spoil derivatives.
        sy, yHy, gHg = (jnp.where(step.moved, a, 1) for a in (sy, yHy, gHg))
        # By Cauchy and Schwarz both are lower bounds on sᵀBs; the first is exact along −Hg.
        pair = Pair(s, y, Hy, sy, yHy, jnp.maximum(sg * (sg / gHg), sy * (sy / yHy)))

        factor = jnp.ones_like(sy)
        if self.initial_scaling is not False and self.hess_inv0 is None:
            factor = jnp.where((updates == 0) & (sy > 0), self._first_scale(pair), 1)
            pair = pair._replace(Hy=factor * Hy, yHy=factor * yHy, sBs=pair.sBs / factor)
        pair = _damped(pair) if self.damped else pair
        H, Hg, valid = self.update.apply(H, factor, pair, step.moved, g, Hg)
        updates += valid.astype(jnp.int32)

        restart = step.restart
        if self.restart is not None:
            restart |= updates >= self.restart
        H0, H0g = self._initial(step, g, restart)
        H = jnp.where(restart, H0, H)
        Hg = jnp.where(restart, H0g, Hg)
        updates = jnp.where(restart, 0, updates)
        d = -Hg
        if not self.update.definite:
            # Along negative curvature the way down is the other way. If neither way is clearly
            # down, keep H but take a steepest-descent step as long as the last.
            length = jnp.where(step.moved, jnp.max(abs(s)), 1) / lax.stop_gradient(jnp.max(abs(g)))
            gHg = jnp.sum(g * Hg)
            sloped = abs(gHg) >= 1e-3 * jnp.sum(abs(g * Hg))
            d = jnp.where(sloped, jnp.sign(gHg) * d, -length * g)
        scaled = updates > 0 if self.hess_inv0 is None else (updates > 0) | ~step.recovering
        return Proposal(vectors.unravel(d, step.x), DenseMemory(H, Hg, updates), scaled)


def _damped(pair: Pair) -> Pair:
    """Powell's damping in H form: move s towards Hy until sᵀy ≥ yᵀHy/5."""
    s, _, Hy, sy, yHy, sBs = pair
    t = jnp.where(sy < 0.2 * yHy, 0.8 * yHy / (yHy - sy), 1)
    return pair._replace(
        s=t * s + (1 - t) * Hy,
        sy=t * sy + (1 - t) * yHy,
        sBs=t * t * sBs + 2 * t * (1 - t) * sy + (1 - t) ** 2 * yHy,
    )
