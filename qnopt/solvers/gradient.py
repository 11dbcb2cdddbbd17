"""Gradient methods that need O(n) memory and no more."""

from typing import Any, TypedDict, Unpack

from qnopt.core.checks import check_choice, check_number, check_options, check_period
from qnopt.core.solver import Solver
from qnopt.curvature.first_order import BETAS, ConjugateGradient, Memoryless, Steepest
from qnopt.curvature.preconditioner import as_preconditioner
from qnopt.linesearch.choice import LineSearchLike, as_line_search
from qnopt.linesearch.rules import StepRule
from qnopt.linesearch.wolfe import strong_wolfe
from qnopt.solvers.descent import Descent


def steepest_descent(*, preconditioner: Any = None, line_search: LineSearchLike = None) -> Solver:
    """Steepest descent, d = −Sg.

    If a negative f still falls steadily after 128 steps, every 32nd search is along the drift
    from x₀, so that an objective with no minimum is recognised.

    Args:
        preconditioner: a fixed positive definite S, as a matrix, a diagonal or a function
            ``v -> Sv``. Default: I.
        line_search: one from `qnopt.linesearch`, its name, or a step rule.
    """
    search = as_line_search(line_search, strong_wolfe())
    model = Steepest(as_preconditioner(preconditioner), leaps=not isinstance(search, StepRule))
    return Descent("steepest-descent", model, search)


class ConjugateOptions(TypedDict, total=False):
    """The options of `cg` besides ``beta``."""

    restart: int | None
    orthogonality: float | None
    preconditioner: Any
    line_search: LineSearchLike


def _conjugate(name: str, beta: str, options: ConjugateOptions) -> Solver:
    check_options(name, options, ConjugateOptions)
    orthogonality = options.get("orthogonality")
    if orthogonality is not None:
        check_number("orthogonality", orthogonality, strict=True)
    model = ConjugateGradient(
        as_preconditioner(options.get("preconditioner")),
        check_period("restart", options.get("restart")),
        beta,
        orthogonality,
    )
    return Descent(name, model, as_line_search(options.get("line_search"), strong_wolfe(c2=0.1)))


def cg(beta: str = "hager-zhang", **options: Unpack[ConjugateOptions]) -> Solver:
    """Nonlinear conjugate gradients, d₊ = −Sg₊ + βd.

    A direction that does not go downhill is replaced by −Sg.

    Args:
        beta: ``"hager-zhang"``, ``"polak-ribiere"`` (clipped at 0), ``"fletcher-reeves"``,
            ``"hestenes-stiefel"`` or ``"dai-yuan"``.
        **options: any of these.

            - ``restart``: take a steepest-descent step every so many steps.
            - ``orthogonality``: also restart when |g₊ᵀSg| is this share of g₊ᵀSg₊ or more.
              Powell suggests 0.2.
            - ``preconditioner``: S, as in `steepest_descent`.
            - ``line_search``: one from `qnopt.linesearch`, its name, or a step rule.
    """
    beta = beta.lower().replace("_", "-") if isinstance(beta, str) else beta
    check_choice("beta", beta, BETAS)
    return _conjugate("cg", beta, options)


def fletcher_reeves(**options: Unpack[ConjugateOptions]) -> Solver:
    """`cg` with β = g₊ᵀSg₊/gᵀSg, and with its options."""
    return _conjugate("fletcher-reeves", "fletcher-reeves", options)


def polak_ribiere(**options: Unpack[ConjugateOptions]) -> Solver:
    """`cg` with β = max(0, g₊ᵀS(g₊ − g)/gᵀSg), and with its options."""
    return _conjugate("polak-ribiere", "polak-ribiere", options)


def memoryless_bfgs(
    phi: float = 1.0,
    *,
    scaling: bool = True,
    restart: int | None = None,
    preconditioner: Any = None,
    line_search: LineSearchLike = None,
) -> Solver:
    """The update of `broyden`, applied afresh to I or a preconditioner at every step.

    Args:
        phi: φ ≥ 0. One is BFGS, zero is DFP.
        scaling: whether to multiply the preconditioner S by sᵀy/yᵀSy first.
        restart: take a steepest-descent step every so many steps.
        preconditioner: S, as in `steepest_descent`.
        line_search: one from `qnopt.linesearch`, its name, or a step rule.
    """
    check_number("phi", phi)
    model = Memoryless(
        as_preconditioner(preconditioner), check_period("restart", restart), phi, bool(scaling)
    )
    return Descent("memoryless-bfgs", model, as_line_search(line_search, strong_wolfe(c2=0.1)))
