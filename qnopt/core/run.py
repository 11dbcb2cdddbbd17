"""A solve as pure functions: begin, advance within a budget, conclude."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.core import loop, vectors
from qnopt.core.optimality import differentiable
from qnopt.core.parts import Tree, is_traced
from qnopt.core.problem import Problem
from qnopt.core.result import Result
from qnopt.core.solver import UNLIMITED, Answer, Solver
from qnopt.core.state import START, State
from qnopt.core.status import Status, first_of, is_running, is_success
from qnopt.core.stopping import Tolerances, blank_monitor


class Budget(NamedTuple):
    """Iterations and evaluations for one call."""

    maxiter: Any
    maxfev: Any


class Plan(NamedTuple):
    """Everything about a solve but its start."""

    solver: Solver
    problem: Problem
    tolerances: Tolerances
    budget: Budget
    rows: int = 0  # of history


class Run(NamedTuple):
    """A solve under way, with the counts at which this call took it up."""

    state: State
    history: loop.History | None
    first_nit: Array
    first_nfev: Array

    def with_status(self, status: Array) -> "Run":
        return self._replace(state=self.state._replace(status=status))


class Outcome(NamedTuple):
    """A run with its best point."""

    run: Run
    answer: Answer
    success: Array


def _reopen(state: State) -> State:
    """A paused solve goes on as it was. One that had ended looks at its point again."""
    paused = is_running(state.status) | (state.status >= int(Status.STOPPED_BY_CALLBACK))
    for status in (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS):
        paused |= state.status == int(status)
    fresh = blank_monitor(state.x)._replace(first_gradient=state.monitor.first_gradient)
    return state._replace(
        status=jnp.full_like(state.status, int(Status.RUNNING)),
        phase=jnp.where(paused, state.phase, START),
        monitor=vectors.where(paused, state.monitor, fresh),
    )


def is_outside(box: Any, x: Tree) -> Array:
    """Whether ``x`` breaks a bound."""
    return vectors.max_norm(vectors.subtract(box.clip(x), x)) > 0


def begin(plan: Plan, start: Tree) -> Run:
    """Start from a point, or take up a state."""
    solver = plan.solver
    state = _reopen(start) if isinstance(start, State) else solver.blank(plan.problem, start)
    if isinstance(start, State) and plan.problem.bounds is not None:
        outside = is_outside(plan.problem.bounds, state.x)
        state = state._replace(
            status=first_of((outside, Status.INFEASIBLE), otherwise=state.status)
        )
    history = loop.blank_history(solver, state, plan.rows) if plan.rows else None
    return Run(state, history, state.nit, state.nfev)


def advance(plan: Plan, stretch: Budget | None, run: Run) -> Run:
    """Spend ``stretch`` of the budget, or all of it."""

    def last(spent: Array, more: Any) -> Array:
        return spent + jnp.minimum(more, UNLIMITED - spent)

    solver, problem, tolerances, budget, _ = plan
    state = run.state
    ends = stops = last(run.first_nit, budget.maxiter), last(run.first_nfev, budget.maxfev)
    if stretch is not None:
        stops = (
            jnp.minimum(ends[0], last(state.nit, stretch.maxiter)),
            jnp.minimum(ends[1], last(state.nfev, stretch.maxfev)),
        )
    state, history = loop.run(
        solver, problem, tolerances, state, *stops, run.history, run.first_nit
    )
    status = first_of(
        (~is_running(state.status), state.status),
        (state.nit >= ends[0], Status.MAX_ITERATIONS),
        (state.nfev >= ends[1], Status.MAX_EVALUATIONS),
        otherwise=Status.RUNNING,
    )
    return run._replace(state=state._replace(status=status), history=history)


def conclude(plan: Plan, run: Run) -> Outcome:
    """Read off the best point."""
    answer, dtype = plan.solver.answer(plan.problem, run.state), plan.problem.value_dtype
    if jnp.finfo(dtype).bits < jnp.finfo(answer.value.dtype).bits:
        answer = answer._replace(value=answer.value.astype(dtype))
    return Outcome(run, answer, is_success(run.state.status))


def as_result(plan: Plan, outcome: Outcome) -> Result:
    """The result, with derivatives with respect to whatever in ``plan`` is being traced."""
    (state, history, *_), answer, success = outcome
    if is_traced(plan.problem):
        answer = differentiable(plan.problem, answer, success, plan.tolerances.default)
    return Result(
        x=answer.x,
        fun=answer.value,
        jac=answer.grad,
        success=success,
        status=state.status,
        nit=state.nit,
        nfev=state.nfev,
        njev=state.njev,
        nhev=state.nhev,
        aux=answer.aux,
        history=history,
        multipliers=answer.multipliers,
        violation=answer.violation,
        kkt_residual=answer.kkt_residual,
        state=state,
        tolerances=plan.tolerances,
        method=plan.solver.name,
    )
