"""Quasi-Newton methods: the dense Broyden family, SR1 and the limited-memory forms."""

from typing import Any, TypedDict, Unpack

import jax.numpy as jnp
import numpy as np

from qnopt.core.checks import DENSE_LIMIT, check_count, check_number, check_options, check_period
from qnopt.core.parts import is_traced
from qnopt.core.solver import Solver
from qnopt.curvature.dense import Dense
from qnopt.curvature.limited import Limited
from qnopt.curvature.preconditioner import as_preconditioner
from qnopt.curvature.updates import Broyden, Formula, SelfScaled, SymmetricRankOne, Update
from qnopt.linesearch.choice import LineSearchLike, as_line_search
from qnopt.linesearch.wolfe import strong_wolfe
from qnopt.solvers.descent import Descent


class DenseOptions(TypedDict, total=False):
    """The options that every dense method takes; `broyden` describes them."""

    line_search: LineSearchLike
    hess_inv0: Any
    initial_scaling: bool | None
    restart: int | None
    damped: bool
    max_size: int


def _checked_hess_inv0(H: Any) -> Any:
    if H is None or is_traced(H):
        return H
    A = np.asarray(H, float)
    square = A.ndim == 2 and A.shape[0] == A.shape[1]
    if not np.isfinite(A).all():
        raise ValueError("hess_inv0 must be finite, but holds NaN or inf.")
    if square and not np.allclose(A, A.T, atol=1e-5 * abs(A).max()):
        raise ValueError("hess_inv0 must be symmetric. Pass (H + H.T) / 2.")
    try:
        np.linalg.cholesky(A if square else np.diag(np.sign(A).ravel().min(keepdims=True)))
    except np.linalg.LinAlgError:
        raise ValueError(
            "hess_inv0 must be positive definite. Add a multiple of the identity to it."
        ) from None
    return jnp.asarray(A)


def _dense(name: str, update: Update, c2: float, options: DenseOptions) -> Solver:
    check_options(name, options, DenseOptions)
    model = Dense(
        update,
        _checked_hess_inv0(options.get("hess_inv0")),
        options.get("initial_scaling"),
        check_period("restart", options.get("restart")),
        bool(options.get("damped", False)),
        check_count("max_size", options.get("max_size", DENSE_LIMIT)),
    )
    return Descent(name, model, as_line_search(options.get("line_search"), strong_wolfe(c2=c2)))


def _tightness(phi: Any) -> float:
    """The default c₂. The nearer an update is to DFP, the less it mends a loose search."""
    return 0.9 if not is_traced(phi) and phi >= 0.5 else 0.1


def broyden(phi: float = 0.5, gamma: float = 1.0, **options: Unpack[DenseOptions]) -> Solver:
    """The Broyden family of dense updates to the inverse Hessian estimate H.

        H₊ = γ(H − Hy(Hy)ᵀ/yᵀHy + φ·yᵀHy·vvᵀ) + ssᵀ/sᵀy,    v = s/sᵀy − Hy/yᵀHy

    An iteration takes O(n²) time and memory. A pair with sᵀy ≤ 0 is skipped.

    Args:
        phi: φ ≥ 0. One is BFGS, zero is DFP.
        gamma: a fixed scaling γ > 0, applied at every update.
        **options: these are shared by all dense methods.

            - ``line_search``: one from `qnopt.linesearch`, its name, or a step rule.
            - ``hess_inv0``: the first H, as a matrix, a diagonal or a number. Default: I.
            - ``initial_scaling``: ``True`` multiplies I by sᵀy/yᵀy before the first update and
              ``False`` leaves it. By default it is scaled only if it is far out of proportion.
            - ``restart``: go back to the first H after this many updates.
            - ``damped``: damp a pair with little curvature (Powell) rather than skip it.
            - ``max_size``: refuse more variables than this. Default: 20,000.
    """
    check_number("phi", phi)
    check_number("gamma", gamma, strict=True)
    return _dense("broyden", Broyden(phi, gamma), _tightness(phi), options)


def bfgs(**options: Unpack[DenseOptions]) -> Solver:
    """BFGS: `broyden` with φ = 1, and with its options.

    Examples:
        >>> import qnopt
        >>> solver = qnopt.bfgs(line_search=qnopt.linesearch.exact())
        >>> f = lambda x: (x - 3.0) ** 2
        >>> state = solver.update(f, solver.init(f, 0.0))
        >>> round(float(state.x), 4)
        3.0
    """
    return _dense("bfgs", Broyden(1.0), 0.9, options)


def dfp(**options: Unpack[DenseOptions]) -> Solver:
    """Davidon, Fletcher and Powell's method: `broyden` with φ = 0, and with its options."""
    return _dense("dfp", Broyden(0.0), 0.1, options)


def self_scaling(phi: float = 0.0, blend: float = 0.0, **options: Unpack[DenseOptions]) -> Solver:
    """Oren and Luenberger's method: `broyden` with γ chosen anew at every step.

        γ = (1 − blend)·sᵀy/yᵀHy + blend·sᵀBs/sᵀy,    B = H⁻¹

    Args:
        phi: φ ≥ 0.
        blend: between 0 and 1.
        **options: as in `broyden`.
    """
    check_number("phi", phi)
    check_number("blend", blend, 0, 1)
    return _dense("self-scaling", Broyden(phi, blend=blend), _tightness(phi), options)


def ssbfgs(**options: Unpack[DenseOptions]) -> Solver:
    """Al-Baali's self-scaled BFGS, which scales H up but never down. Options as in `broyden`."""
    return _dense("ssbfgs", SelfScaled(choose_phi=False), 0.9, options)


def ssbroyden(**options: Unpack[DenseOptions]) -> Solver:
    """Al-Baali's self-scaled Broyden method, which chooses φ and γ at every step.

    Options as in `broyden`.
    """
    return _dense("ssbroyden", SelfScaled(choose_phi=True), 0.9, options)


def sr1(skip: float = 1e-8, **options: Unpack[DenseOptions]) -> Solver:
    """The symmetric rank-one update, H₊ = H + uuᵀ/uᵀy with u = s − Hy.

    H may become indefinite; a direction that points uphill is then reversed.

    Args:
        skip: leave H as it is when |uᵀy| < ``skip``·Σ|uᵢyᵢ|.
        **options: as in `broyden`.
    """
    check_number("skip", skip)
    return _dense("sr1", SymmetricRankOne(skip), 0.9, options)


def quasi_newton(update: Any, **options: Unpack[DenseOptions]) -> Solver:
    """A dense quasi-Newton method with an update of your own.

    Args:
        update: a JAX function ``update(H, s, y)`` that returns the next inverse Hessian
            estimate, over the raveled variables. A non-finite result is skipped, and a direction
            that points uphill is reversed.
        **options: as in `broyden`.
    """
    if not callable(update):
        raise TypeError(f"update must be a function (H, s, y) -> H, but is {update!r}.")
    return _dense("quasi-newton", Formula(update), 0.9, options)


def lbfgs(
    memory: int | None = None,
    *,
    preconditioner: Any = None,
    scaling: bool = True,
    line_search: LineSearchLike = None,
) -> Solver:
    """Limited-memory BFGS, in O(memory · n) time and space.

    Args:
        memory: how many steps to remember. By default it is 10, and up to 40 for between 44
            and 3,000 variables, where the extra pairs cost less than the evaluations they save.
        preconditioner: a positive definite approximation M of the inverse Hessian, to start
            from: a matrix, a diagonal or a function ``v -> Mv``.
        scaling: whether to multiply M by sᵀy/yᵀMy of the latest step.
        line_search: one from `qnopt.linesearch`, its name, or a step rule.
    """
    model = Limited(
        check_period("memory", memory), as_preconditioner(preconditioner), bool(scaling)
    )
    return Descent("lbfgs", model, as_line_search(line_search, strong_wolfe()))
