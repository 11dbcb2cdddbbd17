"""A curvature model joined to a line search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.core import stopping, vectors
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Evaluation, Problem
from qnopt.core.solver import Answer, Solver
from qnopt.core.state import FIRST, NO_RESTART, PROBE, RECOVERY, SETTLE, START, State
from qnopt.core.status import Status, first_of
from qnopt.core.stopping import Tolerances
from qnopt.curvature.protocol import Model, Proposal, Step
from qnopt.linesearch import progress
from qnopt.linesearch.protocol import Line, LineSearch, Trial
from qnopt.linesearch.rules import StepRule


class DescentState(NamedTuple):
    """``state.inner`` of a line-search method."""

    direction: Tree
    search: progress.Search  # keeps (gradient, aux) of its best trial
    model: Tree
    restart: Array  # a reset that is due
    restarted: Array  # the reset that came before this search
    lowest: Tree  # the best (x, f, g, aux) so far, if a step rule can lead uphill


@part
class Descent(Solver):
    """Search along the model's direction, then let the model learn from the step."""

    model: Model
    line_search: LineSearch

    def fitted(self, problem: Problem, x: Tree, tolerances: Tolerances) -> Solver:
        self.model.check(x)
        return self

    def along(self, problem: Problem, x: Tree, step: Array, d: Tree) -> Tree:
        """The point x + step·d."""
        return vectors.moved(x, step, d)

    def usable(self, problem: Problem, x: Tree, at_x: Evaluation) -> Evaluation:
        """The evaluation as the model and the search are to see it."""
        return at_x

    def blank_inner(self, problem: Problem, state: State) -> DescentState:
        x, first = state.x, jnp.full((), FIRST, jnp.int32)
        search = progress.blank(self.line_search, problem, x, (state.grad, state.aux))
        lowest = tuple(state[:4]) if isinstance(self.line_search, StepRule) else None
        return DescentState(
            vectors.zeros(x), search, self.model.blank(problem, x), first, first, lowest
        )

    def _at_start(self, search: progress.Search, value: Array) -> progress.Search:
        """A search of no trials that ended at α = 0, which is how a new point enters."""
        zero = jnp.zeros_like(value)
        return search._replace(
            best=Trial(zero, value, zero), trials=jnp.zeros_like(search.trials), noise=zero
        )

    def probe(self, problem: Problem, state: State) -> State:
        inner: DescentState = state.inner
        starting, d = state.phase == START, inner.direction
        x = self.along(problem, state.x, jnp.where(starting, 0, inner.search.step), d)
        f, g, aux = self.usable(problem, x, problem.evaluate(x))
        noise_cap = vectors.epsilon(f) ** 0.5 * state.monitor.height
        search, ended = progress.observe(
            self.line_search, inner.search, f, vectors.dot(g, d), (g, aux), noise_cap
        )
        search = vectors.where(starting, self._at_start(search, f)._replace(kept=(g, aux)), search)
        return state._replace(
            nfev=state.nfev + 1,
            njev=state.njev + 1,
            phase=jnp.where(starting | ended, SETTLE, state.phase),
            inner=inner._replace(search=search),
        )

    def adopt(self, problem: Problem, state: State, at_x: Evaluation) -> State:
        kept = self.usable(problem, state.x, at_x)[1:]
        search = self._at_start(state.inner.search, at_x.value)._replace(kept=kept)
        phase = jnp.full_like(state.phase, SETTLE)
        return state._replace(phase=phase, inner=state.inner._replace(search=search))

    def _reached(self, problem: Problem, state: State) -> tuple[Tree, Array, Tree, Tree]:
        """The search's best trial, with its value, gradient and aux."""
        best, (g, aux) = state.inner.search.best, state.inner.search.kept
        return self.along(problem, state.x, best.step, state.inner.direction), best.f, g, aux

    def answer(self, problem: Problem, state: State) -> Answer:
        # A budget can end in mid-search, at a trial that is better than the last iterate.
        point, lowest = self._reached(problem, state), state.inner.lowest
        if lowest is not None:
            lost = state.status == int(Status.SEARCH_FAILED)
            lost |= state.status == int(Status.NON_FINITE)
            point = vectors.where(lost & (lowest[1] < point[1]), lowest, point)
        return Answer(*point)

    def _natural_step(self, state: State, proposal: Proposal, length: Array) -> Array:
        """The model's best idea of the step along its direction, whose norm is ``length``."""
        inner: DescentState = state.inner
        best, line, extent = inner.search.best, inner.search.line, state.monitor.extent
        # With no curvature to go on, move by one, or further if x is large or has many entries.
        # After a failure, when x may be near the minimum, move by a tenth of x.
        distance = jnp.maximum(max(1, vectors.size(state.x) ** 0.5 / 16), 1e-3 * extent)
        distance = jnp.where((inner.restart == RECOVERY) & (extent > 0), extent / 10, distance)
        # Otherwise go by where the last search's slopes put its minimum.
        growth = jnp.minimum(line.slope0 / (line.slope0 - best.slope), 4)
        previous = best.step * jnp.where(growth > 0, growth, 4)
        warm = jnp.where(best.step > 0, previous, line.guess)
        unscaled = jnp.where(inner.restart > NO_RESTART, distance / length, warm)
        return jnp.where(proposal.scaled, 1, unscaled)

    def settle(self, problem: Problem, state: State, tolerances: Tolerances) -> State:
        inner: DescentState = state.inner
        search = inner.search
        x, f, g, aux = point = self._reached(problem, state)
        s, y = vectors.subtract(x, state.x), vectors.subtract(g, state.grad)
        searched, moved = search.trials > 0, search.best.step != 0
        restart, recovering = inner.restart > NO_RESTART, inner.restart == RECOVERY
        step = Step(x, g, s, y, state.grad, inner.direction, moved, restart, recovering, f)
        proposal = self.model.propose(problem, inner.model, step)

        d = proposal.d
        slope, length = vectors.dot(g, d), vectors.norm(d)
        guess = self._natural_step(state, proposal, length)
        nit = state.nit + moved.astype(jnp.int32)
        after_recovery = searched & (inner.restarted == RECOVERY)
        evidence = stopping.Evidence(
            x=x,
            f=f,
            g=problem.free_gradient(x, g),
            s=s,
            decrease=jnp.where(moved, state.value - f, 0),
            moved=moved,
            failed=(searched & ~moved) | ~(((slope < 0) | proposal.uphill) & jnp.isfinite(slope)),
            d=d,
            length=guess,
            remaining=-guess * slope / 2,
            informed=~restart,
            noise=search.noise,
            promise=jnp.where(after_recovery & (search.promise >= 0), search.promise, jnp.nan),
            height=jnp.where(after_recovery, abs(search.first_f), 0),
            exact=proposal.exact,
        )
        verdict = stopping.judge(state.monitor, evidence, tolerances, nit, problem.value_dtype)
        monitor = verdict.monitor

        longest = 10 * stopping.RUNAWAY * vectors.size(x) ** 0.5 * monitor.reach / length
        if proposal.longest is not None:
            longest = jnp.minimum(longest, proposal.longest)
        shortest = vectors.epsilon(x) / 2 * guess / monitor.next_step
        if self.model.overshoots:
            # Fletcher's estimate: expect to gain what the last step gained.
            expected = -2.02 * evidence.decrease / slope
            telling = proposal.scaled & (evidence.decrease > 100 * verdict.noise)
            guess = jnp.where(telling, jnp.minimum(guess, expected), guess)
        line = Line(f, slope, jnp.maximum(guess, 2 * shortest), shortest, longest, verdict.noise)
        broken = proposal.finite is not True and ~proposal.finite & (verdict.status != 0)
        state = state._replace(
            x=x,
            value=f,
            grad=g,
            aux=aux,
            status=first_of((broken, Status.NON_FINITE), otherwise=verdict.status),
            nit=nit,
            nhev=state.nhev + proposal.nhev,
            phase=jnp.where(verdict.restart, state.phase, PROBE),
            monitor=monitor,
        )
        due = jnp.where(verdict.restart, RECOVERY, NO_RESTART).astype(jnp.int32)
        search = progress.begin_along(self.line_search, problem, x, d, line, (g, aux))
        lowest = inner.lowest and vectors.where(f < inner.lowest[1], point, inner.lowest)
        inner = DescentState(d, search, proposal.memory, due, inner.restart, lowest)
        return state._replace(inner=inner)
