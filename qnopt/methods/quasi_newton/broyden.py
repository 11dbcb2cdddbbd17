"""BFGS, DFP and the Broyden class: the rank-two updates that give H₊y = s."""

from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp

from qnopt.checks import check_finite, check_number
from qnopt.core import Solver
from qnopt.linalg import RankTwo, vectors
from qnopt.linalg.low_rank import PairChange
from qnopt.methods.quasi_newton.dense import DenseOptions, dense_solver
from qnopt.methods.quasi_newton.secant import SecantPair, Update
from qnopt.tracing import component

# A negative φ must leave H₊ this share of the determinant that DFP's update would give it. Counts
# hardly change between 0.01 and 0.5, so it is the share that overrules φ least.
_LEAST_DETERMINANT = 0.01


def broyden_update(pair: SecantPair, phi: Any, gamma: Any) -> RankTwo:
    """H₊ = γ(H − uuᵀ/yᵀu + φ·yᵀu·vvᵀ) + ssᵀ/sᵀy, with u = Hy and v = s/sᵀy − u/yᵀu.

    Expanded as γH + (s/sᵀy)q₁ᵀ + uq₂ᵀ, so that for BFGS the two terms in uuᵀ cancel exactly.
    """
    s, _, u, sy, yu, sBs, _ = pair
    w, h = s * (1 / sy), yu / sy
    q1 = (1 + gamma * phi * h) * s - gamma * phi * u
    q2 = gamma * ((phi - 1) / yu * u - phi * w)
    # hb is 1/cos² of s and y in the metric of H. With a cosine below eps, the pair says nothing.
    valid = (sy > 0) & (yu > 0) & (h * (sBs / sy) < vectors.epsilon(sy) ** -2)
    valid &= jnp.isfinite(h * gamma * phi * (1 / sy)) & (gamma > 0)
    return RankTwo(gamma * jnp.ones_like(sy), w, q1, u, q2, valid)


def safeguarded(phi: Any, pair: SecantPair) -> Any:
    """The φ of this step; one, which is BFGS, where H₊ would be indefinite or nearly singular.

    det H₊ is 1 + φ(hb − 1) times that of DFP's update, with h = yᵀHy/sᵀy and b = sᵀBs/sᵀy.
    """
    if isinstance(phi, int | float) and phi >= 0:
        return phi
    phi = jnp.asarray(phi(pair) if callable(phi) else phi, pair.sy.dtype)
    if phi.shape:
        raise ValueError(f"phi must return a scalar, but returned shape {phi.shape}.")
    share = 1 + phi * ((pair.yHy / pair.sy) * (pair.sBs / pair.sy) - 1)
    return jnp.where(jnp.isfinite(phi) & ((phi >= 0) | (share >= _LEAST_DETERMINANT)), phi, 1)


class BroydenClass(Update):
    """An update that is `broyden_update` with its own choice of φ and γ."""

    def parameters(self, pair: SecantPair) -> tuple[Any, Any]:
        """φ and γ."""
        raise NotImplementedError

    def __call__(self, pair: SecantPair) -> RankTwo:
        return broyden_update(pair, *self.parameters(pair))

    def as_pair(self, pair: SecantPair) -> PairChange:
        # The formula holds in any basis, so it gives the weights in the basis of s and Hy.
        s, Hy = jnp.eye(2, dtype=pair.s.dtype)
        change = broyden_update(pair._replace(s=s, Hy=Hy), *self.parameters(pair))
        weights = change.applied(jnp.zeros((2, 2), s.dtype))
        return PairChange(change.gamma, (pair.s, pair.Hy), weights, change.valid)


@component
class Broyden(BroydenClass):
    """The class with a given φ and a fixed γ. φ = 1 is BFGS, and φ = 0 is DFP."""

    phi: Any
    gamma: Any = 1.0

    def parameters(self, pair: SecantPair) -> tuple[Any, Any]:
        return safeguarded(self.phi, pair), self.gamma


def checked_phi(phi: Any) -> Any:
    """``phi`` if it is a function or a finite number, or raise."""
    return phi if callable(phi) else check_finite("phi", phi)


def broyden(
    phi: float | Callable[[Any], Any] = 0.5, gamma: float = 1.0, **options: Unpack[DenseOptions]
) -> Solver:
    """The Broyden (1967) class of dense updates to the inverse Hessian estimate H.

        H₊ = γ(H − Hy(Hy)ᵀ/yᵀHy + φ·yᵀHy·vvᵀ) + ssᵀ/sᵀy,    v = s/sᵀy − Hy/yᵀHy

    An iteration takes O(n²) time and memory. A pair with sᵀy ≤ 0 is skipped.

    Args:
        phi: any real φ, or a JAX function ``phi(step)`` that returns it. One is BFGS, zero is DFP.
            ``step`` has the vectors ``s``, ``y`` and ``Hy`` over the raveled variables, the
            products ``sy``, ``yHy`` and ``sBs`` with B = H⁻¹, and ``k``, the updates since the last
            restart. Where φ would leave H₊ indefinite or nearly singular, the update is BFGS's.
        gamma: a fixed scaling γ > 0, applied at every update.
        **options: these are shared by all dense methods.

            - ``line_search``: one from `qnopt.linesearch`, its name, or a step rule.
            - ``hess_inv0``: the first H, as a matrix, a diagonal or a number. Default: I.
            - ``initial_scaling``: ``True`` multiplies I by sᵀy/yᵀy before the first update and
              ``False`` leaves it. By default I is scaled up, but down only if it is too large
              by more than 1/√eps. A ``hess_inv0`` is never scaled.
            - ``restart``: go back to the first H after m updates, which is a partial quasi-Newton
              method. If m ≤ n/4 it stores the m pairs (s, Hy) and no matrix, in O(mn) time and
              memory, unless ``hess_inv0`` is a matrix. ``"auto"`` is n + 1, and ``None`` never.
              Default: ``"auto"`` if φ < ½ and the line search is a loose one, else ``None``.
            - ``damped``: damp a pair with little curvature (Powell, 1978) rather than skip it.
            - ``max_size``: refuse a matrix of more variables than this. Default: 20,000.
    """
    check_number("gamma", gamma, strict=True)
    return dense_solver("broyden", Broyden(checked_phi(phi), gamma), options, phi)


def bfgs(**options: Unpack[DenseOptions]) -> Solver:
    """The method of Broyden (1970), Fletcher (1970), Goldfarb (1970) and Shanno (1970).

        H₊ = (I − ρsyᵀ)H(I − ρysᵀ) + ρssᵀ,    ρ = 1/sᵀy

    It is `broyden` with φ = 1, and has its options.

    Examples:
        >>> import qnopt
        >>> solver = qnopt.bfgs(line_search=qnopt.linesearch.exact())
        >>> f = lambda x: (x - 3.0) ** 2
        >>> state = solver.update(f, solver.init(f, 0.0))
        >>> round(float(state.x), 4)
        3.0
    """
    return dense_solver("bfgs", Broyden(1.0), options)


def dfp(**options: Unpack[DenseOptions]) -> Solver:
    """The method of Davidon (1959) and Fletcher and Powell (1963).

        H₊ = H − Hy(Hy)ᵀ/yᵀHy + ssᵀ/sᵀy

    It is `broyden` with φ = 0, and has its options.
    """
    return dense_solver("dfp", Broyden(0.0), options, phi=0.0)
