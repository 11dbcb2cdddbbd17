"""Dense quasi-Newton updates, each as the coefficients of one rank-two formula.

With u = Hy, every update is H₊ = γH + a·ssᵀ + b·(suᵀ + usᵀ) + c·uuᵀ. Swapping H with B and s
with y gives the B form of the complementary method.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.core.parts import part
from qnopt.core.vectors import matmul


class Pair(NamedTuple):
    """A step with what an update needs of it, over the raveled variables."""

    s: Array
    y: Array
    Hy: Array
    sy: Array
    yHy: Array
    sBs: Array  # exact if s is along −Hg; otherwise a lower bound


class RankTwo(NamedTuple):
    """H₊ = γH + p₁q₁ᵀ + p₂q₂ᵀ, to be applied only if ``valid``."""

    gamma: Array
    p1: Array
    q1: Array
    p2: Array
    q2: Array
    valid: Array

    def applied(self, H: Array) -> Array:
        """The updated matrix, in one pass over it."""
        return self.gamma * H + (
            self.p1[:, None] * self.q1[None, :] + self.p2[:, None] * self.q2[None, :]
        )

    def times(self, v: Array, Hv: Array) -> Array:
        """H₊v from Hv, without a pass over the matrix."""
        return self.gamma * Hv + self.p1 * jnp.sum(self.q1 * v) + self.p2 * jnp.sum(self.q2 * v)

    def unless_invalid(self, wanted: Any = True) -> "RankTwo":
        """This update, or one that changes nothing."""
        valid = self.valid & wanted
        p1, q1, p2, q2 = (jnp.where(valid, v, 0) for v in self[1:5])
        return RankTwo(jnp.where(valid, self.gamma, 1), p1, q1, p2, q2, valid)


class Update(abc.ABC):
    """A formula for H₊."""

    definite = True  # whether it keeps H positive definite

    @abc.abstractmethod
    def apply(
        self, H: Array, factor: Array, pair: Pair, wanted: Array, g: Array, Hg: Array
    ) -> tuple[Array, Array, Array]:
        """Update ``factor``·H, if ``wanted`` and possible; return H₊, H₊g and whether it was."""


class RankTwoUpdate(Update):
    """A formula that needs of H only its product with y."""

    @abc.abstractmethod
    def __call__(self, pair: Pair) -> RankTwo: ...

    def apply(
        self, H: Array, factor: Array, pair: Pair, wanted: Array, g: Array, Hg: Array
    ) -> tuple[Array, Array, Array]:
        change = self(pair)
        change = change._replace(gamma=change.gamma * factor).unless_invalid(wanted)
        return change.applied(H), change.times(g, Hg), change.valid


@part
class Formula(Update):
    """A user's ``function(H, s, y) -> H₊``."""

    function: Callable[[Array, Array, Array], Array]

    definite = False

    def apply(
        self, H: Array, factor: Array, pair: Pair, wanted: Array, g: Array, Hg: Array
    ) -> tuple[Array, Array, Array]:
        new = jnp.asarray(self.function(factor * H, pair.s, pair.y), H.dtype)
        if new.shape != H.shape:
            raise ValueError(f"update must return a matrix of shape {H.shape}, not {new.shape}.")
        valid = wanted & jnp.isfinite(new).all()
        H = jnp.where(valid, new, H)
        return H, matmul(H, g), valid


def family(pair: Pair, phi: Any, gamma: Any) -> RankTwo:
    """H₊ = γ(H − uuᵀ/yᵀu + φ·yᵀu·vvᵀ) + ssᵀ/sᵀy, with u = Hy and v = s/sᵀy − u/yᵀu.

    Expanded, so that for BFGS the two terms in uuᵀ cancel exactly.
    """
    s, _, u, sy, yu, _ = pair
    w, h = s * (1 / sy), yu / sy
    q1 = (1 + gamma * phi * h) * s - gamma * phi * u
    q2 = gamma * ((phi - 1) / yu * u - phi * w)
    # The cosine of s and y in the metric of H: below rounding, the pair says nothing.
    valid = (sy > 0) & (yu > 0) & (h * (pair.sBs / sy) < float(jnp.finfo(sy.dtype).eps) ** -2)
    valid &= jnp.isfinite(h * gamma * phi * (1 / sy)) & (gamma > 0)
    return RankTwo(gamma * jnp.ones_like(sy), w, q1, u, q2, valid)


@part
class Broyden(RankTwoUpdate):
    """The family with fixed φ: 1 is BFGS, 0 is DFP.

    γ is fixed too, unless ``blend`` is set: then it is Oren and Luenberger's
    (1 − blend)·sᵀy/yᵀHy + blend·sᵀBs/sᵀy.
    """

    phi: Any
    gamma: Any = 1.0
    blend: Any = None

    def __call__(self, pair: Pair) -> RankTwo:
        gamma = self.gamma
        if self.blend is not None:
            gamma = (1 - self.blend) * pair.sy / pair.yHy + self.blend * pair.sBs / pair.sy
        return family(pair, self.phi, gamma)


@part
class SelfScaled(RankTwoUpdate):
    """Al-Baali's choice of γ = 1/τ, and of φ too if ``choose_phi``."""

    choose_phi: bool

    def __call__(self, pair: Pair) -> RankTwo:
        h, b = pair.yHy / pair.sy, pair.sBs / pair.sy
        a, r = b * h - 1, jnp.minimum(1, 1 / b)
        n = pair.s.size
        if not self.choose_phi or n == 1:
            return family(pair, 1.0, 1 / r)
        usable = a > 100 * float(jnp.finfo(a.dtype).eps)
        a = jnp.where(usable, a, 1)
        # 1 − √(a/(1+a)), written so that it does not cancel when a is large.
        rho = jnp.minimum(1, h / ((1 + a) * (1 + jnp.sqrt(a / (1 + a)))))
        theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
        sigma = jnp.maximum(1 + a * theta, rho)
        q = sigma ** (1 / (1 - n))
        tau = jnp.where(
            theta <= 0,
            jnp.minimum(r * q, sigma),
            r * jnp.minimum(q, 1 / jnp.where(theta > 0, theta, 1)),
        )
        return family(
            pair, jnp.where(usable, (1 - theta) / sigma, 1), 1 / jnp.where(usable, tau, r)
        )


@part
class SymmetricRankOne(RankTwoUpdate):
    """H₊ = H + rrᵀ/rᵀy with r = s − Hy, skipped if |rᵀy| < ``skip``·Σ|rᵢyᵢ|."""

    skip: Any = 1e-8

    definite = False

    def __call__(self, pair: Pair) -> RankTwo:
        r = pair.s - pair.Hy
        ry = jnp.sum(r * pair.y)
        rounding = 4 * float(jnp.finfo(ry.dtype).eps) * jnp.sum(abs(pair.s * pair.y))
        valid = abs(ry) > self.skip * jnp.sum(abs(r * pair.y)) + rounding
        zero = jnp.zeros_like(r)
        return RankTwo(jnp.ones_like(ry), r, r / jnp.where(valid, ry, 1), zero, zero, valid)
