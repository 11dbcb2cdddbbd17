"""The iteration of SQP, on a damped BFGS estimate B of the Lagrangian's Hessian."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.checks import check_dense
from qnopt.core import Solver, Tolerances, check_termination, is_running, is_success, termination
from qnopt.core.restart import FIRST, RECOVERY_STEP, Restart, first_restart, recovery_diagonal
from qnopt.core.stages import Needs
from qnopt.core.state import FINISH, START, State, counted, moved_to
from qnopt.core.termination import ConstraintSummary, Criteria, Decision, IterationSummary
from qnopt.linalg import HALF_DIGITS, Tree, matmul, vectors
from qnopt.linalg.factorizations import diagonal_matrix
from qnopt.linesearch.interface import Line
from qnopt.methods.quasi_newton.broyden import bfgs, broyden_update
from qnopt.methods.quasi_newton.secant import damped, rescaled, swapped_pair
from qnopt.methods.searching import Search, begin_search, record_trial
from qnopt.methods.sqp import elastic
from qnopt.methods.sqp.elastic import Linearized, MultiplierCaps, first_caps
from qnopt.methods.sqp.merit import MeritSearch, weighted_violation
from qnopt.problems import Problem, Solution, feasibility, rows_of
from qnopt.problems.feasibility import FeasibilityTolerance, feasibility_tolerance
from qnopt.problems.scaled import over, scale_of
from qnopt.tracing import component

_SEARCH = MeritSearch()
# A weight above its multiplier makes d a descent direction. The margin covers its error.
_WEIGHT_MARGIN = 1.1
# Where the violation alone decides on the first step, a full one must remove this share of it.
_FIRST_DECREASE = 0.1
# Steps in a row that gain only rounding in the merit function make a stall.
_MOST_STALLED_STEPS = 5
# Linearizations are not to be trusted beyond this many times the size of x.
_LONGEST_STEP = 2


class SQPState(NamedTuple):
    """``state.inner`` of SQP."""

    B: Array
    updates: Array
    c: Array
    A: Array  # the Jacobian of c
    multipliers: Array
    size: Array  # the largest magnitude seen in each row
    caps: MultiplierCaps
    d: Array  # the step to search along, raveled
    weights: Array  # of the violations in the merit function
    search: Search  # keeps the `Linearized` point of its best trial
    restart: Restart
    stalled_steps: Array  # successive steps that gained no more than rounding
    restart_error: Array  # the rows' error at the last restart


def _bfgs(B: Array, s: Array, y: Array, first: Array, wanted: Array) -> tuple[Array, Array]:
    """Damped BFGS for B, since the Lagrangian need not be convex; and whether it was applied.

    That is DFP's formula (φ = 0) with s and y swapped, so the pair's ``yHy`` is sᵀBs.
    """
    pair = swapped_pair(s, y, matmul(B, s))
    # The updates soon grow a B that is too small, but damping is slow to shrink one that is too
    # large. So the first B is kept below the curvature seen, though not so far as to vanish.
    ratio = pair.sy / pair.yHy
    limited = jnp.clip(1, vectors.epsilon(s) ** HALF_DIGITS * ratio, ratio)
    factor = jnp.where(first & (ratio > 0), limited, 1)
    change = broyden_update(damped(rescaled(pair, factor)), phi=0.0, gamma=1.0)
    change = change._replace(gamma=factor).unless_invalid(wanted)
    return change.applied(B), change.valid


def _here(state: State) -> Linearized:
    return Linearized(state.value, state.grad, state.aux, state.inner.c, state.inner.A)


def _change(state: State, at: Linearized) -> Array:
    """y: how the Lagrangian's gradient changes from the iterate to ``at``."""
    multipliers = state.inner.multipliers
    return at.residual(multipliers) - _here(state).residual(multipliers)


def along_step(problem: Problem, state: State, step: Array) -> Tree:
    """The point x + step·d, within any bounds."""
    s = vectors.unravel(step * state.inner.d, state.x)
    return vectors.where(step == 0, state.x, problem.step(state.x, s))


@component
class SQP(Solver):
    """The options are those of `qnopt.sqp`."""

    ctol: Any
    max_size: int

    handles_bounds = handles_constraints = True

    @property
    def needs(self) -> Needs:
        return Needs.NOTHING

    def for_problem(self, problem: Problem, x: Tree, tolerances: Tolerances) -> Solver:
        if problem.bounds is None and problem.constraints is None:  # The step is then −B⁻¹g.
            plain = dataclasses.replace(bfgs(max_size=self.max_size), name=self.name)
            return plain.for_problem(problem, x, tolerances)
        check_dense(vectors.size(x), self.max_size, "augmented-lagrangian")
        return self

    def empty_inner(self, problem: Problem, state: State) -> Tree:
        n, m = vectors.size(state.x), rows_of(problem, state.x).lower.size
        zero, count = jnp.zeros_like(state.value), jnp.int32(0)
        d, c, B, A = (jnp.zeros(shape, zero.dtype) for shape in (n, m, (n, n), (m, n)))
        at, line = Linearized(zero, state.grad, state.aux, c, A), Line(*[zero] * len(Line._fields))
        return SQPState(
            *(B, count, c, A, c, c, first_caps(c), d, c),
            *(begin_search(_SEARCH, line, None, at), first_restart(), count, zero + jnp.inf),
        )

    def trial_point(self, problem: Problem, state: State) -> Tree:
        step = jnp.where(state.phase == START, 0, state.inner.search.step)
        return along_step(problem, state, step)

    def evaluate_trial(self, problem: Problem, state: State) -> State:
        return self.evaluated_at(problem, state, self.trial_point(problem, state))

    def evaluated_at(self, problem: Problem, state: State, x: Tree) -> State:
        """`evaluate_trial`, where ``x`` is the point of the search's step."""
        inner: SQPState = state.inner
        rows, before = rows_of(problem, state.x), inner.search
        starting = state.phase == START
        trial = Linearized(*problem.evaluate(x), *rows.jacobian(x))

        # The merit function's own slope jumps at every kink; the Lagrangian's change is smooth.
        slope = before.line.slope0 + jnp.sum(_change(state, trial) * inner.d)
        violation = weighted_violation(rows, inner.weights, trial.c)
        merit = trial.f + violation
        # At a start where f is flat, the weights come out with no relation to its scale. They
        # would veto every step towards the constraints, so the violation alone decides the first.
        f0, expected = before.line.f0, before.step * before.line.slope0
        unscaled = (inner.updates == 0) & (
            vectors.epsilon(f0) ** HALF_DIGITS * (merit - f0) > -expected
        )
        left = 1 - _FIRST_DECREASE * before.step
        unscaled &= violation < left * weighted_violation(rows, inner.weights, inner.c)
        merit = jnp.where(unscaled & (merit < jnp.inf), f0 + expected / 2, merit)
        slope = jnp.where(unscaled, 0 * slope, slope)
        search, ended = record_trial(_SEARCH, before, merit, slope, trial, state.monitor.largest_f)
        search = vectors.where(starting, search.ended_at(0, jnp.zeros_like(f0), trial), search)
        phase = jnp.where(starting | ended, FINISH, state.phase)
        return counted(state, phase, inner._replace(search=search))

    def solution(self, problem: Problem, state: State) -> Solution:
        inner: SQPState = state.inner
        residual = vectors.unravel(_here(state).residual(inner.multipliers), state.x)
        residual = vectors.max_norm(
            over(problem.free_gradient(state.x, residual), scale_of(problem))
        )
        rows, point = rows_of(problem, state.x), Solution(*state[:4])
        solution = feasibility.with_kkt(point, rows, inner.c, inner.multipliers, residual)
        return solution if problem.constraints else solution._replace(multipliers=inner.c[:0])

    def _allowed(self, x: Tree, at: Linearized, size: Array) -> FeasibilityTolerance:
        terms = matmul(abs(at.A), abs(vectors.ravel(x)))
        return feasibility_tolerance(x, at.c, terms, size, self.ctol)

    def is_feasible(self, problem: Problem, state: State) -> Array:
        inner: SQPState = state.inner
        errors = feasibility.gaps(rows_of(problem, state.x), inner.c, inner.multipliers)
        return jnp.all(errors <= self._allowed(state.x, _here(state), inner.size).tolerated)

    def _update(
        self, problem: Problem, state: State, x: Tree, at: Linearized
    ) -> tuple[Array, Array]:
        """The new B, and the number of updates in it."""
        inner: SQPState = state.inner
        s, moved = vectors.ravel(vectors.subtract(x, state.x)), inner.search.best.step != 0
        B, valid = _bfgs(inner.B, s, _change(state, at), inner.updates == 0, moved)

        # With no curvature to go on, move each variable by at most its size. A first B that is
        # larger than I is lowered towards it, by up to √eps, which saves a tenth of the work.
        z, g = abs(vectors.ravel(x)), vectors.ravel(problem.free_gradient(x, at.g))
        first = inner.restart.due == FIRST
        size = jnp.where(first, jnp.maximum(z, 1), RECOVERY_STEP * vectors.nonzero(z))
        g = jnp.where(jnp.any(g != 0), g, inner.caps.gradient_scale / size)
        D = 1 / recovery_diagonal(size, g)
        D = jnp.where((D > 0) & (jnp.inf > D), D, 1)
        D = jnp.where(first, jnp.clip(1, vectors.epsilon(D) ** HALF_DIGITS * D, D), D)
        B = jnp.where(inner.restart.now, diagonal_matrix(D), B)
        return B, jnp.where(inner.restart.now, 0, inner.updates + valid.astype(jnp.int32))

    def _next_step(
        self, problem: Problem, state: State, x: Tree
    ) -> tuple[SQPState, FeasibilityTolerance, Array]:
        """Update B with the step to ``x`` and find the next, with the merit's slope on it."""
        inner: SQPState = state.inner
        rows, at = rows_of(problem, x), inner.search.kept
        B, updates = self._update(problem, state, x, at)
        excess = abs(rows.excess(at.c))
        size = jnp.maximum(inner.size, jnp.sum(abs(at.A), axis=1) + excess)
        allowed = self._allowed(x, at, size)
        caps, first = inner.caps.updated(x, at, excess), inner.restart.due == FIRST
        d, multipliers = elastic.step(problem, x, at, B, caps.cap, allowed.rounding, first)
        caps = caps._replace(capped=jnp.any(abs(multipliers) >= caps.cap))

        # Powell's (1978) weights follow the multipliers up at once, and down by halves.
        least = _WEIGHT_MARGIN * abs(multipliers)
        earlier = jnp.where(inner.updates == 0, 0, inner.weights)
        weights = jnp.minimum(jnp.maximum(least, (least + earlier) / 2), caps.cap)
        reduction = jnp.sum(weights * (excess - abs(rows.excess(at.c + matmul(at.A, d)))))
        slope = jnp.sum(vectors.ravel(at.g) * d) - reduction
        slope = jnp.minimum(slope, -jnp.sum(d * matmul(B, d)))
        new = B, updates, at.c, at.A, multipliers, size, caps, d, weights
        return SQPState._make((*new, *inner[len(new) :])), allowed, slope

    def finish_iteration(self, problem: Problem, state: State, tolerances: Tolerances) -> State:
        x = along_step(problem, state, state.inner.search.best.step)
        return self.finished_at(problem, state, tolerances, x)

    def finished_at(self, problem: Problem, state: State, tolerances: Tolerances, x: Tree) -> State:
        """`finish_iteration`, where ``x`` is the point of the search's best trial."""
        search: Search = state.inner.search
        moved = search.best.step != 0
        inner, allowed, slope = self._next_step(problem, state, x)
        rows, at, d, multipliers = rows_of(problem, x), search.kept, inner.d, inner.multipliers

        # Test the Lagrangian for termination. If the quadratic program failed, that is f alone.
        residual = problem.free_gradient(x, vectors.unravel(at.residual(multipliers), x))
        nit = state.nit + moved.astype(jnp.int32)
        summary = search.summary(
            inner.restart,
            downhill=(slope < 0) & (slope > -jnp.inf),
            x=x,
            f=at.f,
            g=vectors.where(jnp.isfinite(slope), residual, vectors.widen(at.g)),
            s=vectors.subtract(x, state.x),
            decrease=jnp.where(moved, state.value - at.f, 0),
            d=vectors.unravel(d, x),
            predicted=-slope / 2,
            noise=search.noise + 2 * jnp.sum(abs(multipliers) * allowed.rounding),
            scale=scale_of(problem),
        )
        decision = check_termination(state.monitor, summary, tolerances, nit, problem.value_dtype)
        inner, decision = _with_constraints(problem, inner, allowed, summary, decision, tolerances)

        # Begin the next search.
        guess = jnp.minimum(1, _LONGEST_STEP * (1 + vectors.max_norm(x)) / vectors.max_norm(d))
        active = (multipliers != 0) | (rows.excess(at.c) != 0)
        noise = decision.noise + 2 * jnp.sum(jnp.where(active, inner.weights * allowed.rounding, 0))
        shortest = vectors.epsilon(x) / 2 / decision.monitor.next_step
        merit = at.f + weighted_violation(rows, inner.weights, at.c)
        line = Line(merit, slope, guess, shortest, jnp.ones_like(slope), noise)
        search = begin_search(_SEARCH, line, None, at)
        restart = inner.restart.following(decision.restart)
        state = moved_to(decision.applied(state), (x, *at[:3]))
        return state._replace(nit=nit, inner=inner._replace(search=search, restart=restart))


def _with_constraints(
    problem: Problem,
    inner: SQPState,
    allowed: FeasibilityTolerance,
    it: IterationSummary,
    decision: Decision,
    tolerances: Tolerances,
) -> tuple[SQPState, Decision]:
    """The ``decision`` on the Lagrangian stands where the rows are met. Elsewhere they decide."""
    x, search, caps, monitor = it.x, inner.search, inner.caps, decision.monitor
    rows, eps = rows_of(problem, x), vectors.epsilon(x)
    excess, errors = abs(rows.excess(inner.c)), feasibility.gaps(rows, inner.c, inner.multipliers)
    met, ended = jnp.all(errors <= allowed.wanted), ~is_running(decision.status)
    # The Lagrangian's gradient is negligible beside the terms of Aᵀλ that cancel in it.
    terms = vectors.unravel(matmul(abs(inner.multipliers), abs(inner.A)), x)
    balanced = vectors.max_norm(it.g) <= eps**HALF_DIGITS * vectors.max_norm(
        feasibility.off_bounds(problem, x, terms)
    )

    # Away from the constraints f measures no progress, so the merit function does. A restart is
    # worth trying if the caps can still rise, or the last one has halved the error.
    futile = it.moved & (search.line.f0 - search.best.f <= search.line.noise)
    stalled_steps = jnp.where(futile, inner.stalled_steps + 1, 0)
    stalled = it.failed | (stalled_steps >= _MOST_STALLED_STEPS)
    stalled |= ~termination.is_visible(monitor.next_step, eps)
    error = vectors.max_norm(jnp.where(errors > 0, errors / allowed.wanted, 0))
    retry = (caps.capped & (caps.level < caps.highest)) | (error < inner.restart_error / 2)
    retry &= stalled & ~met

    found = Criteria.of(decision.status)
    arrived = tolerances.default and met & balanced & (
        monitor.next_step <= termination.DEFAULT_STEP
    )
    found = found._replace(
        non_finite=found.non_finite | ~jnp.isfinite(jnp.sum(inner.c) + jnp.sum(inner.A)),
        step=found.step | (arrived & ~is_success(decision.status)),
    )
    summary = ConstraintSummary(
        met=met,
        nearly_met=jnp.all(errors <= allowed.tolerated),
        violated=jnp.any(excess > allowed.tolerated),
        followed=jnp.all(excess <= allowed.far),
        balanced=balanced,
        conflicting=caps.capped,
        stalled=jnp.where(met, ended | decision.restart, stalled),
        exhausted=jnp.where(met, ended, stalled & ~retry),
    )
    status, feasible = (
        termination.constrained(found, summary).status(),
        jnp.all(excess <= allowed.wanted),
    )
    restart = is_running(status) & (retry | (feasible & decision.restart))
    monitor = vectors.where(feasible, monitor, monitor.without_progress())
    earlier = jnp.where(met & it.moved & ~futile, jnp.inf, inner.restart_error)
    error = jnp.where(retry, error, earlier)
    inner = inner._replace(stalled_steps=stalled_steps, restart_error=error)
    return inner, Decision(status, restart, monitor, decision.noise)
