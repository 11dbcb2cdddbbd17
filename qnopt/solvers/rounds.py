"""A direction set joined to a line search."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import stopping, vectors
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Evaluation, Problem
from qnopt.core.solver import Answer, Solver
from qnopt.core.state import PROBE, SETTLE, START, State
from qnopt.core.status import is_running
from qnopt.core.stopping import Tolerances
from qnopt.curvature.protocol import safe_unit
from qnopt.directionsets import audit
from qnopt.directionsets.protocol import DirectionSet, Leg, Place, Walked, normalized
from qnopt.linesearch import progress
from qnopt.linesearch.protocol import Line, LineSearch, Trial


class Position(NamedTuple):
    """A point with its value, gradient (or ``None``) and auxiliary output."""

    x: Tree
    f: Array
    g: Tree
    extra: Tree


class Round(NamedTuple):
    """The round in progress."""

    origin: Tree  # its first point
    gain: Array  # the decrease so far
    k: Array  # the leg in progress
    last: Array  # whether that leg ends the round
    audit: Array  # whether this is the round of `directionsets.audit`
    rises: Array  # what such a round has seen
    number: Array


class RoundsState(NamedTuple):
    """``state.inner`` of a direction-set method."""

    here: Position  # where the leg starts; within an iteration it can differ from state.x
    direction: Tree
    search: progress.Search  # keeps (gradient, aux) of its best trial
    memory: Tree  # the direction set's own
    round: Round
    entering: Array  # whether `here` came from outside, and not from a leg
    distance: Array  # how far the minimum lay in the last leg that moved, in the largest entry
    compliance: Array  # sᵀs/sᵀy of that leg, or zero


def _current(state: State) -> Position:
    return Position(state.x, state.value, state.grad, state.aux)


def _reached(inner: RoundsState) -> Position:
    best = inner.search.best
    return Position(
        vectors.moved(inner.here.x, best.step, inner.direction), best.f, *inner.search.kept
    )


@part
class Rounds(Solver):
    """Search along the legs of a direction set, and let the stopping rule judge each round."""

    directions: DirectionSet
    line_search: LineSearch
    gradient: bool

    @property
    def uses_gradient(self) -> bool:
        return self.gradient

    def fitted(self, problem: Problem, x: Tree, tolerances: Tolerances) -> Solver:
        self.directions.check(vectors.size(x))
        return self if tolerances.gtol is None else dataclasses.replace(self, gradient=True)

    def default_maxiter(self, n: int) -> int:
        if self.directions.iterates_rounds:
            return super().default_maxiter(n)
        return min(max(5_000 * n, 20_000), 200_000)

    def blank_inner(self, problem: Problem, state: State) -> RoundsState:
        here, d, zero = _current(state), vectors.zeros(state.x), jnp.zeros_like(state.value)
        search = progress.blank(self.line_search, problem, here.x, (here.g, here.extra))
        count, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        lap = Round(state.x, zero, count, no, no, jnp.zeros(3, zero.dtype), count)
        return RoundsState(here, d, search, self.directions.fresh(state.x), lap, no, zero, zero)

    def _forced(
        self, search: progress.Search, step: Array, f: Array, kept: Tree
    ) -> progress.Search:
        """``search``, ended at ``step`` whatever the value there."""
        zero = jnp.zeros_like(f)
        return search._replace(best=Trial(step, f, zero), kept=kept, noise=zero)

    def probe(self, problem: Problem, state: State) -> State:
        inner: RoundsState = state.inner
        starting, d = state.phase == START, inner.direction
        here = inner.here._replace(x=vectors.where(starting, state.x, inner.here.x))
        jumping = inner.round.audit & audit.is_jump(inner.round.k, vectors.size(d))
        jumping &= not self.gradient
        step = jnp.where(starting, 0, jnp.where(jumping, 1, inner.search.step))
        x = vectors.moved(here.x, step, d)
        if self.gradient:
            f, g, aux = problem.evaluate(x)
        else:
            (f, aux), g = problem.value(x), None
        slope = None if g is None else vectors.dot(g, d)
        noise_cap = vectors.epsilon(f) ** 0.5 * state.monitor.height
        search, ended = progress.observe(
            self.line_search, inner.search, f, slope, (g, aux), noise_cap
        )
        f = jnp.where(starting | jnp.isfinite(f), f, jnp.inf)
        search = vectors.where(starting | jumping, self._forced(search, step, f, (g, aux)), search)
        return state._replace(
            nfev=state.nfev + 1,
            njev=state.njev + int(self.gradient),
            phase=jnp.where(starting | jumping | ended, SETTLE, state.phase),
            inner=inner._replace(here=here, search=search, entering=starting),
        )

    def adopt(self, problem: Problem, state: State, at_x: Evaluation) -> State:
        inner: RoundsState = state.inner
        kept = at_x.grad if self.gradient else None, at_x.aux
        inner = inner._replace(
            here=inner.here._replace(x=state.x),
            search=self._forced(inner.search, jnp.zeros_like(at_x.value), at_x.value, kept),
            entering=jnp.ones_like(inner.entering),
        )
        return state._replace(phase=jnp.full_like(state.phase, SETTLE), inner=inner)

    def answer(self, problem: Problem, state: State) -> Answer:
        # A budget can end in mid-search, at a trial that is better than the last iterate.
        trial = _reached(state.inner)
        return Answer(*vectors.where(trial.f < state.value, trial, _current(state)))

    def _evidence(self, state: State, at: Position, lap: Round) -> stopping.Evidence:
        """What the stopping rule is shown. Only a finished round counts as a step."""
        search, s = state.inner.search, vectors.subtract(at.x, lap.origin)
        moved = lap.last & (vectors.max_norm(s) > 0)
        audited = lap.last & lap.audit
        if self.gradient:
            g, failed, informed = at.g, lap.last & ~moved, moved & ~lap.audit
            promise = jnp.where(audited & (search.promise >= 0), search.promise, jnp.nan)
        else:
            # A gradient that never shrinks vouches for nothing, so only an audit can end the solve.
            g = jax.tree.map(lambda a: jnp.full_like(a, jnp.finfo(a.dtype).tiny), s)
            failed, informed = lap.last & ~(lap.gain > search.line.noise), jnp.zeros((), bool)
            # In a plane the audit's sweep lands on a crease through x, and then follows it.
            doubt = audit.is_creased(lap.rises, search.line.noise) & (vectors.size(s) > 2)
            doubt &= abs(at.f) > vectors.epsilon(at.x) ** 0.75 * state.monitor.height
            promise = jnp.where(audited, jnp.where(doubt, jnp.inf, abs(lap.gain)), jnp.nan)
        # A step rule can go uphill, and what an audit found down there then says nothing.
        promise = jnp.where(lap.gain < -100 * search.line.noise, jnp.inf, promise)
        return stopping.Evidence(
            x=at.x,
            f=at.f,
            g=g,
            s=s,
            decrease=jnp.where(moved, lap.gain, 0),
            moved=moved,
            failed=failed,
            d=s,
            remaining=lap.gain,
            informed=informed,
            noise=search.noise,
            promise=promise,
            height=jnp.where(audited & self.gradient, abs(search.first_f), 0),
        )

    def _aim(self, state: State, inner: RoundsState, leg: Leg, noise: Array) -> tuple[Tree, Line]:
        """The leg's direction, pointing downhill if that is known, and its line."""
        (x, f, g, _), monitor = inner.here, state.monitor
        distance = jnp.where(
            inner.distance > 0, inner.distance, jnp.maximum(1, monitor.extent / 1e3)
        )
        distance = jnp.where(leg.distance > 0, leg.distance, distance)
        if g is None:
            d, slope = leg.d, jnp.full_like(f, jnp.nan)
            guess = distance / vectors.max_norm(d)
        else:
            # The projection of −g on the leg, so that a fixed step means what it does for −g.
            u = normalized(leg.d)
            gu = vectors.dot(g, u)
            level = abs(gu) <= vectors.epsilon(f) * vectors.total(lambda g, u: abs(g * u), g, u)
            unit = safe_unit(gu)
            d = vectors.scale(jnp.where(level, 0, -unit * gu / vectors.dot(u, u)), u)
            slope, newton = vectors.dot(g, d), inner.compliance / unit
            # The last leg's curvature may be far from this one's, so the set's guess is a floor.
            guess = jnp.where(leg.distance > 0, 0.5, 1) * distance / vectors.max_norm(d)
            floor = jnp.where((leg.distance > 0) | (newton == 0), guess, 0)
            guess = jnp.maximum(newton, floor)
        shortest = vectors.epsilon(x) / 2 / stopping.relative_size(d, x, monitor.extent)
        longest = 10 * stopping.RUNAWAY * monitor.reach / vectors.max_norm(d)
        return d, Line(f, slope, jnp.maximum(guess, 4 * shortest), shortest, longest, noise)

    def _arrive(self, problem: Problem, inner: RoundsState) -> RoundsState:
        """Move to the end of the leg, and learn from it."""
        start, here, lap = inner.here, _reached(inner), inner.round
        s = vectors.subtract(here.x, start.x)
        distance = vectors.max_norm(s)
        compliance = inner.compliance
        if self.gradient:
            u = normalized(s)
            bend = vectors.dot(u, vectors.subtract(here.g, start.g))
            ratio = vectors.dot(u, s) / bend
            ratio = jnp.where((ratio > 0) & (ratio < jnp.inf), ratio, 0)
            compliance = jnp.where(distance > 0, ratio, compliance)
            # An inexact search stops short or overshoots; the slopes say by how much.
            distance *= jnp.where(ratio > 0, jnp.minimum(abs(vectors.dot(u, start.g)) / bend, 4), 4)
        place = Place(here.x, here.g, vectors.subtract(here.x, lap.origin), lap.k)
        walked = Walked(start.x, distance, lap.last)
        memory = self.directions.learn(problem, inner.memory, place, walked)
        return inner._replace(
            here=here,
            memory=vectors.where(inner.entering, inner.memory, memory),
            distance=jnp.where(distance > 0, distance, inner.distance),
            compliance=compliance,
        )

    def settle(self, problem: Problem, state: State, tolerances: Tolerances) -> State:
        before: RoundsState = state.inner
        inner, lap, walked = self._arrive(problem, before), before.round, ~before.entering
        # The points of Powell's test are no iterates: it sets out uphill.
        detour = walked & lap.audit & ~lap.last & (not self.gradient)
        at = vectors.where(detour, _current(state), inner.here)
        gain = jnp.where(walked & ~detour, before.here.f - at.f, 0)
        rises = audit.noted(lap.rises, lap.k, vectors.size(at.x), inner.here.f - at.f)
        lap = lap._replace(gain=lap.gain + gain, last=lap.last & walked, rises=rises)

        evidence = self._evidence(state, at, lap)
        verdict = stopping.judge(
            state.monitor, evidence, tolerances, lap.number, problem.value_dtype
        )
        monitor = verdict.monitor
        if not self.gradient:
            monitor = monitor._replace(gradient=jnp.full_like(at.f, jnp.inf))
        shown = (
            ~walked | lap.last | ~is_running(verdict.status) | (not self.directions.iterates_rounds)
        )
        x, f, g, aux = vectors.where(shown, at, _current(state))
        advanced = vectors.max_norm(vectors.subtract(x, state.x)) > 0
        state = state._replace(
            x=x,
            value=f,
            grad=g,
            aux=aux,
            status=verdict.status,
            nit=state.nit + advanced.astype(jnp.int32),
            nhev=state.nhev + self.directions.products * walked.astype(jnp.int32),
            monitor=monitor,
        )

        memory = vectors.where(lap.audit, self.directions.fresh(at.x), inner.memory)
        anew = lap.last | verdict.restart | (~walked & (lap.audit | (lap.k == 0)))
        first = Round(
            at.x,
            jnp.zeros_like(lap.gain),
            jnp.zeros_like(lap.k),
            lap.last,
            verdict.restart,
            lap.rises,
            lap.number + lap.last.astype(jnp.int32),
        )
        lap = vectors.where(anew, first, lap._replace(k=lap.k + walked.astype(jnp.int32)))
        return self._depart(problem, state, inner._replace(memory=memory, round=lap), verdict.noise)

    def _depart(self, problem: Problem, state: State, inner: RoundsState, noise: Array) -> State:
        """Begin the leg that is due. One with nothing to search is settled at once."""
        here, lap, extent = inner.here, inner.round, state.monitor.extent
        place = Place(here.x, here.g, vectors.subtract(here.x, lap.origin), lap.k)

        def regular() -> Leg:
            d, last, distance = self.directions.leg(inner.memory, place)
            return Leg(d, last, vectors.cast(distance, here.f.dtype))

        def auditing() -> Leg:
            if self.gradient:
                return audit.steepest(place, extent)
            return audit.powell(place, extent, lap.number)

        leg = lax.cond(lap.audit, auditing, regular)
        if not self.gradient:
            here = vectors.where(lap.audit & leg.last, _current(state), here)
        inner = inner._replace(here=here, round=lap._replace(last=leg.last))
        d, line = self._aim(state, inner, leg, noise)
        empty = ~((line.longest > 0) & (vectors.max_norm(d) > 0)) | (line.slope0 >= 0)
        inner = inner._replace(
            direction=d,
            search=progress.begin_along(
                self.line_search, problem, here.x, d, line, (here.g, here.extra)
            ),
            entering=jnp.zeros_like(inner.entering),
        )
        phase = jnp.where(empty & is_running(state.status), state.phase, PROBE)
        return state._replace(phase=phase, inner=inner)
