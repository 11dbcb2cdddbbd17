"""Sequential quadratic programming on a damped BFGS estimate B of the Lagrangian's Hessian."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.constraints import elastic, feasibility
from qnopt.constraints.elastic import Point, Prices
from qnopt.constraints.feasibility import Allowance, rows_of
from qnopt.constraints.merit import Arc, Backtracking
from qnopt.core import stopping, vectors
from qnopt.core.checks import check_dense
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.core.solver import Answer, Solver
from qnopt.core.state import FIRST, NO_RESTART, PROBE, RECOVERY, SETTLE, START, State
from qnopt.core.status import Status, first_of, is_running, is_success
from qnopt.core.stopping import Tolerances
from qnopt.core.vectors import matmul
from qnopt.curvature.dense import Dense
from qnopt.curvature.updates import Broyden, Pair, family
from qnopt.linesearch import progress
from qnopt.linesearch.protocol import Line, Trial
from qnopt.linesearch.wolfe import strong_wolfe
from qnopt.solvers.bounded import Confined
from qnopt.solvers.descent import Descent

_SEARCH = Backtracking()
# What the stopping rule notes of progress in f, which means nothing at an infeasible point.
_MARKS = ("noise", "f_mark", "g_mark", "stalls", "f_restart")


class SQPState(NamedTuple):
    """``state.inner`` of SQP."""

    B: Array
    updates: Array
    c: Array
    A: Array
    multipliers: Array
    size: Array  # the largest magnitude seen in each row
    prices: Prices
    arc: Arc
    search: progress.Search  # keeps the `Point` of its best trial
    restart: Array  # a reset that is due
    restarted: Array  # the reset that came before this search
    idle: Array  # successive steps that gained no more than rounding
    error_mark: Array  # the rows' error at the last reset


def _bfgs(B: Array, s: Array, y: Array, first: Array, wanted: Array) -> tuple[Array, Array]:
    """BFGS for B, which is DFP with s and y swapped, and whether it could be applied."""
    Bs = matmul(B, s)
    sy, sBs = jnp.sum(s * y), jnp.sum(s * Bs)
    # The updates soon grow a B that is too small, but damping is slow to shrink one that is too
    # large. So the first B is kept below the curvature seen, and not so far below as to vanish.
    ratio = sy / sBs
    factor = jnp.where(first & (sy > 0), jnp.clip(1, vectors.epsilon(s) ** 0.5 * ratio, ratio), 1)
    Bs, sBs = factor * Bs, factor * sBs
    # Powell's damping: the Lagrangian need not be convex, but B must stay positive definite.
    t = jnp.where(sy < 0.2 * sBs, 0.8 * sBs / (sBs - sy), 1)
    y, sy = t * y + (1 - t) * Bs, t * sy + (1 - t) * sBs
    change = family(Pair(y, s, Bs, sy, sBs, sy * (sy / sBs)), 0.0, 1.0)
    change = change._replace(gamma=factor).unless_invalid(wanted)
    return change.applied(B), change.valid


def _here(state: State) -> Point:
    return Point(state.value, state.grad, state.aux, state.inner.c, state.inner.A)


def _change(state: State, at: Point) -> Array:
    """y: how the Lagrangian's gradient changes from the iterate to ``at``."""
    multipliers = state.inner.multipliers
    return at.residual(multipliers) - _here(state).residual(multipliers)


@part
class SQP(Confined):
    """The options are those of `qnopt.sqp`."""

    ctol: Any
    max_size: int

    handles_constraints: ClassVar[bool] = True

    def fitted(self, problem: Problem, x: Tree, tolerances: Tolerances) -> Solver:
        if problem.bounds is None and problem.constraints is None:
            # With nothing to respect, the program's solution is −B⁻¹g.
            model = Dense(Broyden(1.0), max_size=self.max_size)
            return Descent(self.name, model, strong_wolfe()).fitted(problem, x, tolerances)
        check_dense(vectors.size(x), self.max_size, "augmented-lagrangian")
        return self

    def blank_inner(self, problem: Problem, state: State) -> SQPState:
        n, m = vectors.size(state.x), rows_of(problem, state.x).lower.size
        zero, count = jnp.zeros_like(state.value), jnp.zeros((), jnp.int32)
        d, c, B, A = (jnp.zeros(shape, zero.dtype) for shape in (n, m, (n, n), (m, n)))
        search = self._begin(Line(*[zero] * 6), Point(zero, state.grad, state.aux, c, A))
        return SQPState(
            *(B, count, c, A, c, c, elastic.first_prices(c), Arc(d, d, c, B, A, c), search),
            *(count + FIRST, count + FIRST, count, zero + jnp.inf),
        )

    def _begin(self, line: Line, at: Point) -> progress.Search:
        return progress.begin(_SEARCH, line, None, at)  # type: ignore[arg-type]

    def _along(self, problem: Problem, x: Tree, arc: Arc, step: Array) -> Tree:
        s, box = vectors.unravel(arc.at(step), x), problem.bounds
        new = vectors.narrow(vectors.add(x, s), x) if box is None else box.move(x, s)
        return vectors.where(step == 0, x, new)

    def probe(self, problem: Problem, state: State) -> State:
        inner: SQPState = state.inner
        rows, arc, before = rows_of(problem, state.x), inner.arc, inner.search
        starting = state.phase == START
        x = self._along(problem, state.x, arc, jnp.where(starting, 0, before.step))
        trial = Point(*problem.evaluate(x), *rows.jacobian(x))

        # The merit function's own slope jumps at every kink; the Lagrangian's change is smooth.
        y = _change(state, trial)
        slope, merit = before.line.slope0 + jnp.sum(y * arc.d), trial.f + arc.penalty(rows, trial.c)
        # At a start where f is flat, the weights come out with no relation to its scale. They
        # would veto every step towards the constraints, so the violation alone judges the first.
        f0, expected = before.line.f0, before.step * before.line.slope0
        blind = (inner.updates == 0) & (vectors.epsilon(f0) ** 0.5 * (merit - f0) > -expected)
        left = 1 - before.step / 10
        blind &= arc.penalty(rows, trial.c) < left * arc.penalty(rows, inner.c)
        merit = jnp.where(blind & (merit < jnp.inf), f0 + expected / 2, merit)
        slope = jnp.where(blind, 0 * slope, slope)
        noise_cap = vectors.epsilon(merit) ** 0.5 * state.monitor.height
        search, ended = progress.observe(_SEARCH, before, merit, slope, trial, noise_cap)

        # A full step that fails is tried again with its correction, if that promises to mend it.
        bend = arc.correction(trial.c)
        mended = trial.f + jnp.sum(inner.multipliers * (arc.expected - trial.c))
        bending = ~ended & (before.count == 0) & (before.step == 1)
        bending &= vectors.max_norm(bend) < vectors.max_norm(arc.d) / 2
        bending &= mended + arc.penalty(rows, arc.expected) < f0
        search = vectors.where(bending, before._replace(trials=search.trials), search)

        zero = jnp.zeros_like(merit)
        entered = search._replace(
            best=Trial(zero, zero, zero),
            trials=jnp.zeros_like(search.trials),
            noise=zero,
            kept=trial,
        )
        return state._replace(
            nfev=state.nfev + 1,
            njev=state.njev + 1,
            phase=jnp.where(starting | ended, SETTLE, state.phase),
            inner=inner._replace(
                search=vectors.where(starting, entered, search),
                arc=arc._replace(bend=jnp.where(bending, bend, arc.bend)),
            ),
        )

    def answer(self, problem: Problem, state: State) -> Answer:
        inner: SQPState = state.inner
        residual = vectors.unravel(_here(state).residual(inner.multipliers), state.x)
        return feasibility.with_kkt(
            super().answer(problem, state),
            *(rows_of(problem, state.x), inner.c, inner.multipliers),
            vectors.max_norm(problem.free_gradient(state.x, residual)),
        )

    def _learn(self, problem: Problem, state: State, x: Tree, at: Point) -> tuple[Array, Array]:
        """The new B, and the number of updates in it."""
        inner: SQPState = state.inner
        s, moved = vectors.ravel(vectors.subtract(x, state.x)), inner.search.best.step != 0
        B, valid = _bfgs(inner.B, s, _change(state, at), inner.updates == 0, moved)

        # With no curvature to go on, move each variable by at most its size, or by a tenth of it
        # after a failure. The first B is nearer I where it can be, which saves a tenth of the work.
        z, g = abs(vectors.ravel(x)), abs(vectors.ravel(problem.free_gradient(x, at.g)))
        first, restart = inner.restart == FIRST, inner.restart > NO_RESTART
        size = jnp.where(first, jnp.maximum(z, 1), jnp.where(z > 0, z, 1) / 10)
        work = jnp.max(size * g)
        D = jnp.where(work > 0, work, inner.prices.force) / size / size
        D = jnp.where((D > 0) & (jnp.inf > D), D, 1)
        D = jnp.where(first, jnp.clip(1, vectors.epsilon(D) ** 0.5 * D, D), D)
        B = jnp.where(restart, jnp.where(jnp.eye(z.size, dtype=bool), D[None, :], 0), B)
        return B, jnp.where(restart, 0, inner.updates + valid.astype(jnp.int32))

    def _plan(self, problem: Problem, state: State, x: Tree) -> tuple[SQPState, Allowance, Array]:
        """Learn from the step to ``x`` and find the next. Also returns the merit's slope on it."""
        inner: SQPState = state.inner
        rows, at = rows_of(problem, x), inner.search.kept
        B, updates = self._learn(problem, state, x, at)
        excess, leverage = abs(rows.excess(at.c)), matmul(abs(at.A), abs(vectors.ravel(x)))
        size = jnp.maximum(inner.size, jnp.sum(abs(at.A), axis=1) + excess)
        allowed = feasibility.allowance(x, at.c, leverage, size, self.ctol)
        prices, first = inner.prices.updated(x, at, excess), inner.restart == FIRST
        arc, multipliers = elastic.step(problem, x, at, B, prices.cap, allowed.rounding, first)
        prices = prices._replace(capped=jnp.any(abs(multipliers) >= prices.cap))

        # Powell's weights: above the multipliers, which makes d a descent direction.
        least = 1.1 * abs(multipliers)
        earlier = jnp.where(inner.updates == 0, 0, inner.arc.weights)
        weights = jnp.minimum(jnp.maximum(least, (least + earlier) / 2), prices.cap)
        relief = jnp.sum(weights * (excess - abs(rows.excess(arc.expected))))
        slope = jnp.sum(vectors.ravel(at.g) * arc.d) - relief
        slope = jnp.minimum(slope, -jnp.sum(arc.d * matmul(B, arc.d)))
        planned = B, updates, at.c, at.A, multipliers, size, prices, arc._replace(weights=weights)
        return SQPState._make((*planned, *inner[len(planned) :])), allowed, slope

    def settle(self, problem: Problem, state: State, tolerances: Tolerances) -> State:
        search: progress.Search = state.inner.search
        x = self._along(problem, state.x, state.inner.arc, search.best.step)
        inner, allowed, slope = self._plan(problem, state, x)
        rows, at, arc, multipliers = rows_of(problem, x), search.kept, inner.arc, inner.multipliers
        searched, moved = search.trials > 0, search.best.step != 0
        residual = problem.free_gradient(x, vectors.unravel(at.residual(multipliers), x))

        nit = state.nit + moved.astype(jnp.int32)
        after_recovery = searched & (inner.restarted == RECOVERY)
        evidence = stopping.Evidence(
            x=x,
            f=at.f + 0 * (jnp.sum(at.c) + jnp.sum(at.A)),
            g=vectors.where(jnp.isfinite(slope), residual, vectors.widen(at.g)),
            s=vectors.subtract(x, state.x),
            decrease=jnp.where(moved, state.value - at.f, 0),
            moved=moved,
            failed=(searched & ~moved) | ~((slope < 0) & (slope > -jnp.inf)),
            d=vectors.unravel(arc.d, x),
            remaining=-slope / 2,
            informed=inner.restart == NO_RESTART,
            noise=search.noise + 2 * jnp.sum(abs(multipliers) * allowed.rounding),
            promise=jnp.where(after_recovery & (search.promise >= 0), search.promise, jnp.nan),
            height=jnp.where(after_recovery, abs(search.first_f), 0),
        )
        verdict = stopping.judge(state.monitor, evidence, tolerances, nit, problem.value_dtype)
        inner, verdict = _review(problem, inner, allowed, evidence, verdict, tolerances)

        # Linearizations are not to be trusted far beyond the size of x.
        guess = jnp.minimum(1, 2 * (1 + vectors.max_norm(x)) / vectors.max_norm(arc.d))
        felt = (multipliers != 0) | (rows.excess(at.c) != 0)
        noise = verdict.noise + 2 * jnp.sum(jnp.where(felt, arc.weights * allowed.rounding, 0))
        shortest = vectors.epsilon(x) / 2 / verdict.monitor.next_step
        line = Line(
            at.f + arc.penalty(rows, at.c), slope, guess, shortest, jnp.ones_like(slope), noise
        )
        due = jnp.where(verdict.restart, RECOVERY, NO_RESTART).astype(jnp.int32)
        return state._replace(
            x=x,
            value=at.f,
            grad=at.g,
            aux=at.aux,
            status=verdict.status,
            nit=nit,
            phase=jnp.where(verdict.restart, state.phase, PROBE),
            monitor=verdict.monitor,
            inner=inner._replace(
                search=self._begin(line, at), restart=due, restarted=inner.restart
            ),
        )


def _review(
    problem: Problem,
    inner: SQPState,
    allowed: Allowance,
    seen: stopping.Evidence,
    verdict: stopping.Verdict,
    tolerances: Tolerances,
) -> tuple[SQPState, stopping.Verdict]:
    """The stopping rule's verdict stands where the rows are met. Elsewhere they decide."""
    x, search, prices, monitor = seen.x, inner.search, inner.prices, verdict.monitor
    rows, eps = rows_of(problem, x), vectors.epsilon(x)
    excess, gaps = abs(rows.excess(inner.c)), feasibility.gaps(rows, inner.c, inner.multipliers)
    met, close = jnp.all(gaps <= allowed.wanted), jnp.all(gaps <= allowed.tolerated)
    # The rows bear the gradient, and what is left of it is negligible beside that.
    borne = vectors.unravel(matmul(abs(inner.multipliers), abs(inner.A)), x)
    borne = feasibility.off_bounds(problem, x, borne)
    balanced = monitor.gradient <= eps**0.5 * vectors.max_norm(borne)

    # Away from the constraints f measures no progress, so the merit function does.
    futile = seen.moved & (search.line.f0 - search.best.f <= search.line.noise)
    idle = jnp.where(futile, inner.idle + 1, 0)
    lost = ~met & (seen.failed | (idle >= 5) | ~(monitor.next_step > eps / 4))
    error = vectors.max_norm(jnp.where(gaps > 0, gaps / allowed.wanted, 0))
    too_cheap = prices.capped & (prices.level < prices.highest)
    retry = lost & (too_cheap | (error < inner.error_mark / 2))

    runaway, solved = verdict.status == int(Status.UNBOUNDED), is_success(verdict.status)
    stuck = jnp.where(met, ~is_running(verdict.status) | verdict.restart, lost)
    arrived = met & balanced & (monitor.next_step <= stopping.DEFAULT_STEP)
    status = first_of(
        (verdict.status == int(Status.NON_FINITE), Status.NON_FINITE),
        (runaway & jnp.all(excess <= allowed.remote), Status.UNBOUNDED),
        (met & solved, verdict.status),
        (tolerances.default and arrived, Status.CONVERGED_STEP),
        (close & balanced & stuck, Status.PRECISION_LIMIT),
        (met, verdict.status),
        (~lost | retry, Status.RUNNING),
        (close & solved, Status.PRECISION_LIMIT),
        (jnp.any(excess > allowed.tolerated) & prices.capped, Status.INFEASIBLE),
        otherwise=Status.SEARCH_FAILED,
    )
    blank = stopping.blank_monitor(x)
    marks = {name: getattr(blank, name) for name in _MARKS}
    mark = jnp.where(retry, error, jnp.where(met & seen.moved & ~futile, jnp.inf, inner.error_mark))
    feasible = jnp.all(excess <= allowed.wanted)
    return inner._replace(idle=idle, error_mark=mark), verdict._replace(
        status=status,
        restart=is_running(status) & (retry | (feasible & verdict.restart)),
        monitor=vectors.where(feasible, monitor, monitor._replace(**marks)),
    )
