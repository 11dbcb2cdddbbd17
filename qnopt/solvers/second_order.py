"""Methods that use the Hessian: Newton's with a line search or a damping, and trust regions."""

import math
from collections.abc import Mapping
from typing import Any, TypedDict, Unpack

import jax.numpy as jnp
import numpy as np

from qnopt.core.checks import (
    DENSE_LIMIT,
    check_choice,
    check_count,
    check_number,
    check_options,
    check_period,
)
from qnopt.core.parts import is_traced
from qnopt.core.solver import Solver
from qnopt.curvature.newton import Newton, SubspaceNewton, TruncatedNewton
from qnopt.curvature.preconditioner import as_preconditioner
from qnopt.curvature.updates import Broyden, SymmetricRankOne
from qnopt.linesearch.choice import LineSearchLike, as_line_search
from qnopt.linesearch.rules import fixed
from qnopt.linesearch.wolfe import strong_wolfe
from qnopt.solvers.descent import Descent
from qnopt.solvers.trust import TrustRegion
from qnopt.trustregion.controls import Damping, Radius
from qnopt.trustregion.exact import Exact
from qnopt.trustregion.models import Hessian, HessianProducts, Secant
from qnopt.trustregion.protocol import Curvature
from qnopt.trustregion.steps import Damped, Dogleg, Steihaug


def newton(
    *,
    safeguard: bool = True,
    refresh: int | None = 1,
    line_search: LineSearchLike = None,
    max_size: int = DENSE_LIMIT,
) -> Solver:
    """Newton's method: search along d = −B⁻¹g, where B is the Hessian.

    If B is not positive definite, a multiple of its diagonal is added until it is.

    Args:
        safeguard: ``False`` gives the pure method, x₊ = x − B⁻¹g with no shift and no search. It
            may go uphill, diverge, or converge to a saddle or a maximum.
        refresh: evaluate and factorize B every this many iterations; ``None`` keeps that of x₀.
        line_search: one from `qnopt.linesearch`, its name, or a step rule.
        max_size: refuse more variables than this.

    Examples:
        >>> import qnopt
        >>> f = lambda x: (x[0] - 1) ** 2 + 10 * (x[1] - x[0]) ** 2
        >>> result = qnopt.minimize(f, [0.0, 3.0], method=qnopt.newton(), gtol=1e-3)
        >>> int(result.nit)
        1
    """
    model = Newton(
        bool(safeguard),
        check_period("refresh", refresh),
        check_count("max_size", max_size),
        uphill=not safeguard and line_search is None,
    )
    search = as_line_search(line_search, strong_wolfe() if safeguard else fixed())
    return Descent("newton", model, search)


def newton_cg(
    *, preconditioner: Any = None, cg_steps: int | None = None, line_search: LineSearchLike = None
) -> Solver:
    """Truncated Newton: solve Bd = −g roughly, by conjugate gradients on Hessian-vector products.

    It needs O(n) memory. The inner solve tightens as the gradient falls, and ends early at
    negative curvature.

    Args:
        preconditioner: a positive definite approximation M of the inverse Hessian: a matrix, a
            diagonal or a function ``v -> Mv``.
        cg_steps: the most products in one iteration. Default: 10n, up to 2000.
        line_search: one from `qnopt.linesearch`, its name, or a step rule.
    """
    model = TruncatedNewton(as_preconditioner(preconditioner), check_period("cg_steps", cg_steps))
    return Descent("newton-cg", model, as_line_search(line_search, strong_wolfe()))


def _checked_subspace(N: Any) -> Any:
    if N is None:
        return None
    if not is_traced(N):
        N = np.asarray(sorted(N) if isinstance(N, set | frozenset) else N)
        if N.ndim == 1 and N.dtype == bool:
            N = np.flatnonzero(N)
    N = N if hasattr(N, "ndim") else jnp.asarray(N)
    if N.ndim not in (1, 2) or N.size == 0 or N.dtype.kind not in "iuf":
        raise ValueError(
            "subspace must be a matrix with a column for each direction, or a non-empty list of "
            f"coordinates, but is {N!r}."
        )
    if not is_traced(N) and not np.isfinite(N).all():
        raise ValueError("subspace must be finite, but holds NaN or inf.")
    return N[:, None] if N.ndim == 1 and N.dtype.kind == "f" else N


def subspace_newton(
    subspace: Any = None,
    *,
    cg_steps: int = 1,
    line_search: LineSearchLike = None,
    max_size: int = DENSE_LIMIT,
) -> Solver:
    """Luenberger's combined method: a Newton step on span(N), then a steepest-descent step.

    The Newton step is −N(NᵀBN)⁻¹Nᵀg. Both steps are taken on the quadratic model at x, and one
    search along their sum ends the iteration. It costs a Hessian-vector product for each column
    of N and each further step.

    Args:
        subspace: N as an (n, k) matrix over the raveled variables, or coordinates as integers
            or a mask. Choose the directions of greatest curvature. Default: the first ten
            coordinates.
        cg_steps: take this many conjugate-gradient steps; the first is steepest descent.
        line_search: one from `qnopt.linesearch`, its name, or a step rule.
        max_size: refuse a subspace with more dimensions than this.
    """
    model = SubspaceNewton(
        _checked_subspace(subspace),
        check_count("cg_steps", cg_steps),
        check_count("max_size", max_size),
    )
    return Descent("subspace-newton", model, as_line_search(line_search, strong_wolfe()))


def damped_newton(
    damping: float | None = None, *, eta: float = 1e-3, max_size: int = DENSE_LIMIT
) -> Solver:
    """Solve (B + μI)s = −g, where B is the Hessian and the gain ratio ρ steers μ.

    An accepted step multiplies μ by max(1/3, 1 − (2ρ − 1)³), and rejected ones by at least 2, 4,
    8 and so on. μ is also raised until B + μI is positive definite.

    Args:
        damping: the first μ. Default: ‖g‖, which makes the first step no longer than about one.
        eta: accept a step if ρ is above this.
        max_size: refuse more variables than this.
    """
    if damping is not None:
        check_number("damping", damping, strict=True)
    check_number("eta", eta, 0, 0.5)
    model = Hessian(check_count("max_size", max_size))
    return TrustRegion("damped-newton", model, Damped(), Damping(damping, eta))


class RadiusOptions(TypedDict, total=False):
    """The options that steer a trust radius; `trust_exact` describes them."""

    initial_trust_radius: float | None
    max_trust_radius: float
    eta: float
    shrink_below: float
    grow_above: float
    shrink: float
    grow: float
    max_size: int


class TrustOptions(RadiusOptions, total=False):
    """The options that every trust-region method takes; `trust_exact` describes them."""

    model: str
    step: str
    cg_steps: int | None


def radius_control(options: Mapping[str, Any]) -> Radius:
    """The control that the `RadiusOptions` among ``options`` stand for."""
    control = Radius(
        options.get("initial_trust_radius"),
        options.get("max_trust_radius", math.inf),
        options.get("eta", 0.15),
        options.get("shrink_below", 0.25),
        options.get("grow_above", 0.75),
        options.get("shrink", 0.25),
        options.get("grow", 2.0),
    )
    if is_traced(control.largest) or control.largest != math.inf:
        check_number("max_trust_radius", control.largest, strict=True)
    for name in ("eta", "shrink_below", "grow_above"):
        check_number(name, getattr(control, name), 0, 1)
    check_number("shrink", control.shrink, 0, 1, strict=True)
    check_number("grow", control.grow, 1)
    ordered = [("shrink_below", control.shrink_below, "grow_above", control.grow_above)]
    if control.initial is not None:
        check_number("initial_trust_radius", control.initial, strict=True)
        ordered.append(
            ("initial_trust_radius", control.initial, "max_trust_radius", control.largest)
        )
    for small, a, large, b in ordered:
        if not is_traced((a, b)) and a > b:
            raise ValueError(f"{small} must not exceed {large}, but they are {a} and {b}.")
    return control


def _chosen(kind: str, name: Any, choices: Mapping[str, Any]) -> Any:
    name = name.lower() if isinstance(name, str) else name
    check_choice(kind, name, choices)
    return choices[name]


def _trust_region(name: str, step: str, options: TrustOptions) -> Solver:
    check_options(name, options, TrustOptions)
    rules = {
        "cauchy": Steihaug(1),
        "dogleg": Dogleg(),
        "exact": Exact(),
        "steihaug": Steihaug(check_period("cg_steps", options.get("cg_steps"))),
    }
    rule = _chosen("step", options.get("step", step), rules)
    max_size = check_count("max_size", options.get("max_size", DENSE_LIMIT))
    models: dict[str, Curvature] = {
        "exact": Hessian(max_size) if rule.factorizes else HessianProducts(),
        "bfgs": Secant(max_size, Broyden(0.0)),  # DFP's formula is BFGS for B.
        "sr1": Secant(max_size, SymmetricRankOne()),
    }
    model = _chosen("model", options.get("model", "exact"), models)
    return TrustRegion(name, model, rule, radius_control(options))


def trust_exact(**options: Unpack[TrustOptions]) -> Solver:
    """A trust region whose step minimizes the model exactly. It leaves saddles and maxima.

    The gain ratio ρ is the decrease of the objective over that of the model. An iteration ends
    with an accepted step; a rejected one costs an evaluation but no Hessian.

    Args:
        **options: these are shared by all trust-region methods.

            - ``model``: ``"exact"`` for the Hessian (the default), ``"bfgs"`` or ``"sr1"``.
            - ``step``: ``"cauchy"``, ``"dogleg"``, ``"exact"`` or ``"steihaug"``, in place of the
              method's own.
            - ``initial_trust_radius``: default 1, or ‖x₀‖/1000 if that is larger.
            - ``max_trust_radius``: default ∞.
            - ``eta``: accept a step if ρ is above this. Default: 0.15.
            - ``shrink_below``, ``shrink``: if ρ is below the first, multiply the radius by the
              second. Defaults: ¼ and ¼.
            - ``grow_above``, ``grow``: likewise if ρ is above the first and the step is on the
              boundary. Defaults: ¾ and 2.
            - ``cg_steps``: the most products in one Steihaug step. Default: 10n, up to 2000.
            - ``max_size``: refuse a matrix for more variables than this. Default: 20,000.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qnopt
        >>> result = qnopt.minimize(lambda x: jnp.cos(x).sum(), [0.0, 0.0], method="trust-exact")
        >>> round(float(result.fun), 4)
        -2.0
    """
    return _trust_region("trust-exact", "exact", options)


def dogleg(**options: Unpack[TrustOptions]) -> Solver:
    """A trust region with Powell's dogleg step. The model may be indefinite.

    Options as in `trust_exact`.
    """
    return _trust_region("dogleg", "dogleg", options)


def trust_ncg(**options: Unpack[TrustOptions]) -> Solver:
    """A trust region with Steihaug's step, on Hessian-vector products in O(n) memory.

    Options as in `trust_exact`.
    """
    return _trust_region("trust-ncg", "steihaug", options)
