"""From the arguments of `minimize` to a `Plan`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

from qnopt.api.limits import as_budget, as_tolerances, history_rows
from qnopt.api.methods import choose_solver
from qnopt.constraints.bounds import as_box
from qnopt.constraints.posing import constrain
from qnopt.core import vectors
from qnopt.core.parts import Tree
from qnopt.core.posing import pose
from qnopt.core.run import Plan
from qnopt.core.solver import Solver
from qnopt.core.variables import Layout
from qnopt.interop.numpy import HostFunction
from qnopt.interop.scipy import split_options
from qnopt.linesearch.wolfe import Wolfe


class Settings(TypedDict, total=False):
    """The keywords of `minimize` that shape a solve."""

    jac: Any
    hess: Any
    hessp: Any
    bounds: Any
    constraints: Any
    tol: Any
    gtol: Any
    xtol: Any
    ftol: Any
    maxiter: Any
    maxfev: Any
    has_aux: bool
    history: bool
    options: Mapping[str, Any] | None


def _with_wolfe_options(solver: Any, changes: Mapping[str, Any]) -> Solver:
    if not isinstance(getattr(solver, "line_search", None), Wolfe):
        raise ValueError(
            f"The options c1, c2 and maxls belong to a Wolfe search, which this {solver.name!r} "
            "does not use. Leave them out, or pass a line_search with the settings that you want."
        )
    return dataclasses.replace(solver, line_search=solver.line_search.changed(**changes))


def make_plan(
    fun: Callable[..., Any],
    x: Tree,
    layout: Layout,
    args: Any,
    method: str | Solver | None,
    settings: Mapping[str, Any],
) -> tuple[Plan, Tree]:
    """Check and trace everything. Returns the plan, and ``x`` moved into the bounds."""
    keywords, factory, wolfe = split_options(settings.get("options"))
    for name in keywords.keys() - {"history"}:
        if settings.get(name) is not None and keywords[name] is not None:
            raise ValueError(f"{name} is given both as a keyword and in options. Give it once.")
    get = (
        dict(settings) | {k: v for k, v in keywords.items() if v is not None and v is not False}
    ).get

    bounds, constraints = get("bounds"), get("constraints")
    if constraints is None or (isinstance(constraints, list | tuple) and not constraints):
        constraints = None
    solver = choose_solver(
        method, factory, vectors.size(x), bounds is not None, constraints is not None
    )
    if wolfe:
        solver = _with_wolfe_options(solver, wolfe)
    tolerances = as_tolerances(solver, x, *map(get, ("tol", "gtol", "xtol", "ftol")))
    budget = as_budget(solver, x, get("maxiter"), get("maxfev"))
    rows = history_rows(x, budget, get("maxiter") is not None) if get("history") else 0
    if isinstance(fun, HostFunction) and bounds is not None:
        fun = dataclasses.replace(fun, box=as_box(bounds, x))
    derivatives = {name: get(name) for name in ("jac", "hess", "hessp")}
    problem = pose(fun, x, layout, args, has_aux=bool(get("has_aux")), **derivatives)
    if bounds is not None or constraints is not None:
        problem, x = constrain(
            problem, x, layout, bounds, () if constraints is None else constraints
        )
    return Plan(solver.fitted(problem, x, tolerances), problem, tolerances, budget, rows), x
