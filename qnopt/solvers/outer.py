"""Penalty, barrier and augmented Lagrangian: rounds of an inner solver on a `Subproblem`.

The inner solver runs on the one loop, a trip for a trip, and keeps its model from one round to
the next. Iterations and evaluations are its own.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnopt.constraints import feasibility
from qnopt.constraints.rounds import Round, Schedule
from qnopt.constraints.subproblem import Seen, Subproblem
from qnopt.core import stopping, vectors
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.core.solver import Answer, Solver
from qnopt.core.state import SETTLE, START, State
from qnopt.core.status import Status, is_running
from qnopt.core.stopping import Tolerances
from qnopt.solvers.bounded import Confined

# Up to this many variables the default inner solver is dense, which copes with a stiffer penalty.
_DENSE_INNER = 1000


class OuterState(NamedTuple):
    """``state.inner`` of an outer method."""

    sub: State  # of the inner solver; its aux is a `Seen`
    round: Round
    anchor: tuple[Tree, Seen]  # where the round began
    begun: Array  # the iteration at which it did, or −1 before its first evaluation
    met: Array  # whether the rows were as good as wanted at the last iterate


@part
class Outer(Confined):
    """An outer method.

    Attributes:
        schedule: sets the terms of each round.
        inners: the solver for small problems without bounds, and last the one for all others.
            `fitted` leaves one.
    """

    schedule: Schedule
    inners: tuple[Solver, ...]

    handles_constraints: ClassVar[bool] = True

    @property
    def uses_gradient(self) -> bool:
        return self.inners[0].uses_gradient

    def fitted(self, problem: Problem, x: Tree, tolerances: Tolerances) -> Solver:
        small = problem.bounds is None and vectors.size(x) <= _DENSE_INNER
        inner = self.inners[0 if small else -1]
        if problem.bounds is not None and not inner.handles_bounds:
            raise ValueError(
                f"The inner method {inner.name!r} cannot honour bounds. Use 'l-bfgs-b' or 'sqp', "
                "or give the bounds as constraints."
            )
        if problem.constraints is None:
            return dataclasses.replace(inner, name=self.name).fitted(problem, x, tolerances)
        inner = inner.fitted(dataclasses.replace(problem, constraints=None), x, tolerances)
        return dataclasses.replace(self, inners=(inner,))

    def radius(self, state: State) -> Array | None:
        return self.inners[0].radius(state.inner.sub)

    def blank_inner(self, problem: Problem, state: State) -> OuterState:
        first = self.schedule.first(problem, state.x)
        sub = self.inners[0].blank(Subproblem.of(problem, first.terms, state.x), state.x)
        return OuterState(sub, first, (state.x, sub.aux), state.nit - 1, jnp.zeros((), bool))

    def probe(self, problem: Problem, state: State) -> State:
        inner: OuterState = state.inner
        sub, monitor = inner.sub, inner.sub.monitor
        fresh = stopping.blank_monitor(sub.x)._replace(
            reach=monitor.reach, first_gradient=monitor.first_gradient, height=monitor.height
        )
        sub = sub._replace(
            status=state.status,
            phase=state.phase,
            monitor=vectors.where(state.phase == START, fresh, monitor),
        )
        sub = self.inners[0].probe(Subproblem.of(problem, inner.round.terms, sub.x), sub)
        inner = inner._replace(sub=sub, begun=jnp.where(state.phase == START, -1, inner.begun))
        return state._replace(
            nfev=sub.nfev, njev=sub.njev, nhev=sub.nhev, phase=sub.phase, inner=inner
        )

    def answer(self, problem: Problem, state: State) -> Answer:
        inner: OuterState = state.inner
        seen, last = inner.sub.aux, inner.round
        answer = Answer(state.x, state.value, state.grad, state.aux)
        rows, gradient = problem.constraints, inner.sub.grad
        # In mid-round the subproblem's gradient is the Lagrangian's, at the implied multipliers.
        latest = last.multipliers, last.residual
        if gradient is not None:
            residual = vectors.max_norm(problem.free_gradient(state.x, gradient))
            implied = last.terms.evaluate(rows, seen.c)[1]
            latest = vectors.where(inner.begun >= 0, (implied, residual), latest)
        return feasibility.with_kkt(answer, rows, seen.c, *latest)

    def _has_done_enough(self, problem: Problem, sub: State, current: Round) -> Array:
        """Whether solving further is pointless, since the terms are about to change by more."""
        if sub.grad is None:
            return jnp.zeros((), bool)
        terms = current.terms
        change = terms.evaluate(problem.constraints, sub.aux.c)[1] - current.estimates
        left = vectors.scale(1 / terms.force, problem.free_gradient(sub.x, sub.grad))
        reference = vectors.norm(change * current.norms / terms.force)
        return vectors.norm(left) <= current.forcing * reference

    def settle(self, problem: Problem, state: State, tolerances: Tolerances) -> State:
        inner: OuterState = state.inner
        solver, current = self.inners[0], inner.round
        # The user's tolerances could end rounds before x has moved, so they wait for the rows.
        waiting = jax.tree.map(lambda tolerance: jnp.where(inner.met, tolerance, 0), tolerances)
        sub = solver.settle(Subproblem.of(problem, current.terms, state.x), inner.sub, waiting)
        current = current._replace(terms=current.terms._replace(force=sub.aux.force))
        anchor = vectors.where(inner.begun < 0, (sub.x, sub.aux), inner.anchor)
        begun = jnp.where(inner.begun < 0, sub.nit, inner.begun)

        met = jnp.all(current.terms.progress(problem.constraints, sub.aux.c)[0] <= current.wanted)
        early = ~met & (sub.nit > begun) & (sub.phase != SETTLE)
        closing = ~is_running(sub.status) | (early & self._has_done_enough(problem, sub, current))
        running = jnp.full_like(sub.status, int(Status.RUNNING))
        current, status, retreat = lax.cond(
            closing,
            lambda: self.schedule.close(problem, current, sub.x, sub.aux, sub.status),
            lambda: (current, running, jnp.zeros((), bool)),
        )

        def start_again(carry: tuple[Array, State]) -> tuple[Array, State]:
            blank = solver.blank(Subproblem.of(problem, current.terms, state.x), anchor[0])
            counts = {name: getattr(carry[1], name) for name in ("nit", "nfev", "njev", "nhev")}
            return ~carry[0], blank._replace(aux=anchor[1], **counts)

        # A loop of one trip or none, which unlike a branch does not copy the inner state.
        sub = lax.while_loop(lambda carry: carry[0], start_again, (retreat, sub))[1]
        seen: Seen = sub.aux
        return state._replace(
            x=sub.x,
            value=seen.value,
            grad=seen.grad if self.uses_gradient else None,
            aux=seen.aux,
            status=status,
            nit=sub.nit,
            nhev=sub.nhev,
            phase=jnp.where(closing, START, sub.phase),
            monitor=sub.monitor,
            inner=OuterState(sub, current, anchor, jnp.where(closing, -1, begun), met),
        )
