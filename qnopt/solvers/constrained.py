"""Methods for bounds and general constraints."""

import dataclasses
from collections.abc import Callable
from typing import Any

from qnopt.constraints.rounds import Schedule
from qnopt.constraints.subspace import Boxed
from qnopt.core.checks import check_count, check_number
from qnopt.core.solver import Solver
from qnopt.curvature.limited import Limited
from qnopt.linesearch.choice import LineSearchLike
from qnopt.solvers.bounded import BoxedDescent
from qnopt.solvers.descent import Descent
from qnopt.solvers.outer import Outer
from qnopt.solvers.quasi_newton import bfgs, lbfgs
from qnopt.solvers.sequential import SQP

# The method table lies above this module, and leaves here the function that looks a name up.
RESOLVERS: dict[str, Callable[[str | Solver], Any]] = {}


def with_bounds(solver: Solver) -> Solver:
    """L-BFGS-B with the options of ``solver``, which came from `qnopt.lbfgs`."""
    assert isinstance(solver, Descent) and isinstance(solver.model, Limited)
    if solver.model.preconditioner is not None:
        raise ValueError(
            "lbfgs cannot honour bounds with a preconditioner. Leave it out, and rescale the "
            "variables instead."
        )
    model = dataclasses.replace(solver.model, memory=solver.model.memory or 10)
    return BoxedDescent("l-bfgs-b", Boxed(model), solver.line_search)


def l_bfgs_b(memory: int = 10, *, line_search: LineSearchLike = None) -> Solver:
    """Limited-memory BFGS in a box, in O(memory · n) space.

    An iteration follows the projected gradient to the generalized Cauchy point, minimizes the
    model over the variables that are still free there, and searches along the result. Without
    bounds it is `lbfgs`.

    Args:
        memory: how many steps to remember.
        line_search: one from `qnopt.linesearch`, its name, or a step rule.
    """
    return with_bounds(lbfgs(memory, line_search=line_search))


def _checked_ctol(ctol: Any) -> Any:
    if ctol is not None:
        check_number("ctol", ctol, strict=True)
    return ctol


def sqp(*, ctol: float | None = None, max_size: int = 5_000) -> Solver:
    """Sequential quadratic programming, for constrained problems of up to a few hundred variables.

    Each iteration minimizes a quadratic model of the Lagrangian, kept by damped BFGS, under the
    linearized constraints, and searches on an ℓ₁ merit function. Linearizations that conflict
    are relaxed. An iteration takes O(n³) time. Without bounds or constraints it is `bfgs`.

    Args:
        ctol: the largest violation that counts as feasible. By default it follows the scale of
            each constraint and the dtype.
        max_size: refuse more variables than this.
    """
    return SQP("sqp", _checked_ctol(ctol), check_count("max_size", max_size))


def _inners(inner: str | Solver | None) -> tuple[Solver, ...]:
    if inner is None:
        return bfgs(), l_bfgs_b()
    solver = RESOLVERS["inner"](inner)
    if isinstance(solver, Outer):
        raise ValueError(
            f"{solver.name!r} cannot be an inner method, since it needs one itself. Use one for "
            "unconstrained or bounded problems, such as 'bfgs' or 'l-bfgs-b'."
        )
    if solver.name == "lbfgs" and solver.model.preconditioner is None:
        solver = with_bounds(solver)
    return (solver,)


def _outer(name: str, inner: str | Solver | None, schedule: Schedule) -> Solver:
    check_number("rho", schedule.rho, strict=True)
    check_number("growth", schedule.growth, 1, strict=True)
    _checked_ctol(schedule.ctol)
    return Outer(name, schedule, _inners(inner))


def augmented_lagrangian(
    inner: str | Solver | None = None,
    *,
    rho: float = 10.0,
    growth: float = 10.0,
    ctol: float | None = None,
) -> Solver:
    """The method of multipliers, for constrained problems of any size.

    Rounds of ``inner`` minimize f − λᵀc + ½ρ|c|², in Rockafellar's form for inequalities. After
    each, λ is updated, and ρ grows if the violation has not halved. The Jacobian of
    a large problem is used only in products.

    Args:
        inner: the solver of the subproblems, or its name. It keeps its model from round to round,
            and must honour the bounds if there are any. By default it is `bfgs` up to 1000
            variables, and `l_bfgs_b` beyond that or with bounds.
        rho: the first ρ, in units that follow the scale of f and of each constraint.
        growth: the factor by which ρ grows.
        ctol: as in `sqp`.
    """
    return _outer("augmented-lagrangian", inner, Schedule(rho, growth, True, ctol))


def penalty(
    inner: str | Solver | None = None,
    *,
    rho: float = 10.0,
    growth: float = 10.0,
    ctol: float | None = None,
) -> Solver:
    """The quadratic penalty method: minimize f + ½ρ|violation|² for ever larger ρ.

    The iterates approach the constraints from outside. The options are those of
    `augmented_lagrangian`, which is the same method made well-conditioned.
    """
    return _outer("penalty", inner, Schedule(rho, growth, False, ctol))


def barrier(
    inner: str | Solver | None = None,
    *,
    mu: float = 0.1,
    shrink: float = 0.1,
    ctol: float | None = None,
) -> Solver:
    """The logarithmic barrier method: minimize f − μ·Σ log(slack) for ever smaller μ.

    An inequality that holds strictly at the start does so at every iterate. Equalities, and
    inequalities until they hold strictly, are treated as in `augmented_lagrangian`.

    Args:
        inner: as in `augmented_lagrangian`.
        mu: the first μ, in units that follow the scale of f.
        shrink: the factor by which μ falls after each round.
        ctol: as in `sqp`.
    """
    check_number("mu", mu, strict=True)
    check_number("shrink", shrink, 0, 1, strict=True)
    return _outer("barrier", inner, Schedule(10.0, 10.0, True, ctol, mu, shrink))
