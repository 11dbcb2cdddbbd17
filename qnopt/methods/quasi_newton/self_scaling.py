"""Members of the Broyden class that choose the scaling γ, and perhaps φ, anew at every step."""

from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp

from qnopt.checks import check_number
from qnopt.core import Solver
from qnopt.linalg import vectors
from qnopt.methods.quasi_newton import broyden
from qnopt.methods.quasi_newton.broyden import BroydenClass
from qnopt.methods.quasi_newton.dense import DenseOptions, dense_solver
from qnopt.methods.quasi_newton.secant import SecantPair
from qnopt.tracing import component

# bh − 1 cancels where s is parallel to Hy. Below this many roundings it is taken for zero.
_CANCELLED = 100


@component
class OrenLuenberger(BroydenClass):
    """See `self_scaling`."""

    phi: Any
    blend: Any

    def parameters(self, pair: SecantPair) -> tuple[Any, Any]:
        gamma = (1 - self.blend) * pair.sy / pair.yHy + self.blend * pair.sBs / pair.sy
        return broyden.safeguarded(self.phi, pair), gamma


@component
class SelfScaled(BroydenClass):
    """See `ssbfgs`, and `ssbroyden` if ``choose_phi``."""

    choose_phi: bool

    grows = True

    def parameters(self, pair: SecantPair) -> tuple[Any, Any]:
        h, b, n = pair.yHy / pair.sy, pair.sBs / pair.sy, pair.s.size
        a, r = b * h - 1, jnp.minimum(1, 1 / b)
        if not self.choose_phi or n == 1:
            return 1.0, 1 / r
        usable = a > _CANCELLED * vectors.epsilon(a)
        a = jnp.where(usable, a, 1)
        # 1 − √(a/(1+a)), written so that it does not cancel when a is large.
        rho = jnp.minimum(1, h / ((1 + a) * (1 + jnp.sqrt(a / (1 + a)))))
        theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
        sigma = jnp.maximum(1 + a * theta, rho)
        q = sigma ** (1 / (1 - n))
        limit = 1 / jnp.where(theta > 0, theta, 1)
        tau = jnp.where(theta <= 0, jnp.minimum(r * q, sigma), r * jnp.minimum(q, limit))
        phi, tau = jnp.where(usable, (1 - theta) / sigma, 1), jnp.where(usable, tau, r)
        return phi, 1 / tau


def self_scaling(
    phi: float | Callable[[Any], Any] = 0.0, blend: float = 0.0, **options: Unpack[DenseOptions]
) -> Solver:
    """Oren and Luenberger's (1974) method: `broyden` with γ chosen anew at every step.

        γ = (1 − blend)·sᵀy/yᵀHy + blend·sᵀBs/sᵀy,    B = H⁻¹

    Args:
        phi: any real φ, or a function of the step, as in `broyden`.
        blend: between 0 and 1.
        **options: as in `broyden`.
    """
    check_number("blend", blend, 0, 1)
    update = OrenLuenberger(broyden.checked_phi(phi), blend)
    return dense_solver("self-scaling", update, options, phi)


def ssbfgs(**options: Unpack[DenseOptions]) -> Solver:
    """Al-Baali's (1998) self-scaled BFGS, which scales H up but never down.

        φ = 1,    γ = max(1, sᵀBs/sᵀy),    B = H⁻¹

    It is `broyden` with these values, and has its options.
    """
    return dense_solver("ssbfgs", SelfScaled(choose_phi=False), options)


def ssbroyden(**options: Unpack[DenseOptions]) -> Solver:
    """The self-scaled Broyden method, as Urbán, Stefanou and Pons (2025) give it after Al-Baali.

        h = yᵀHy/sᵀy,    b = sᵀBs/sᵀy,    a = bh − 1,    r = min(1, 1/b)
        ρ = min(1, h(1 − √(a/(1 + a)))),    θ = max((ρ − 1)/a, min(1/ρ, (1 − b)/b))
        σ = 1 + aθ,    q = σ^(1/(1 − n))
        φ = (1 − θ)/σ,    1/γ = min(rq, σ) if θ ≤ 0, else r·min(q, 1/θ)

    It is `broyden` with this φ and γ, and has its options. Where a = 0, as always for n = 1, the
    step is that of `ssbfgs`.
    """
    return dense_solver("ssbroyden", SelfScaled(choose_phi=True), options)
