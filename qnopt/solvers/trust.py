"""A quadratic model joined to a step rule and a control: the one trust-region method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.core import stopping, vectors
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Evaluation, Problem
from qnopt.core.solver import Solver
from qnopt.core.state import FIRST, NO_RESTART, PROBE, RECOVERY, SETTLE, START, State
from qnopt.core.status import Status, first_of, is_success
from qnopt.core.stopping import Tolerances
from qnopt.curvature.krylov import forcing
from qnopt.trustregion.protocol import Candidate, Control, Curvature, Lesson, Rule


class Outcome(NamedTuple):
    """What the last evaluation showed. The fields are those of `Lesson` and of the evidence."""

    y: Tree
    arrived: Array
    moved: Array
    ratio: Array
    decrease: Array
    noise: Array
    promise: Array
    height: Array


class TrustState(NamedTuple):
    """``state.inner`` of a trust-region method."""

    candidate: Candidate  # the step to try next
    limit: Array  # the radius, or the damping
    model: Tree
    outcome: Outcome
    rejections: Array  # since the last accepted step
    noise: Array  # differences in f below this mean nothing
    steepest: Array  # the largest gradient entry so far
    restart: Array  # a reset that is due
    restarted: Array  # the reset that came before this trial


def _no_trial(x: Tree, arrived: bool) -> Outcome:
    zero = jnp.zeros((), vectors.scalar_dtype(x))
    no, nan = jnp.zeros((), bool), jnp.full_like(zero, jnp.nan)
    return Outcome(vectors.zeros(x), ~no if arrived else no, no, nan, zero, zero, nan, zero)


@part
class TrustRegion(Solver):
    """Try the rule's step, accept or reject it, and let the control and the model learn from it.

    Every evaluation is settled, so that the subproblem is compiled once. Only an accepted step
    counts as an iteration, and only then does an exact model evaluate derivatives.
    """

    model: Curvature
    rule: Rule
    control: Control

    def fitted(self, problem: Problem, x: Tree, tolerances: Tolerances) -> Solver:
        self.model.check(x)
        return self

    def along(self, problem: Problem, x: Tree, s: Tree) -> Tree:
        """The point x + s."""
        return vectors.narrow(vectors.add(x, s), x)

    def radius(self, state: State) -> Array | None:
        return state.inner.limit if self.control.is_radius else None

    def blank_inner(self, problem: Problem, state: State) -> TrustState:
        x, zero, count = state.x, jnp.zeros_like(state.value), jnp.zeros((), jnp.int32)
        candidate = Candidate(vectors.zeros(x), zero, zero, jnp.zeros((), bool), zero, count)
        model, first = self.model.blank(problem, x), count + FIRST
        return TrustState(
            candidate, zero, model, _no_trial(x, False), count, zero, zero, first, first
        )

    def adopt(self, problem: Problem, state: State, at_x: Evaluation) -> State:
        return state._replace(
            **at_x._asdict(),
            phase=jnp.full_like(state.phase, SETTLE),
            inner=state.inner._replace(outcome=_no_trial(state.x, True)),
        )

    def _assess(self, state: State, f: Array, g: Tree) -> Outcome:
        """Compare the trial's value ``f`` and gradient ``g`` with what the model foretold."""
        inner: TrustState = state.inner
        s, gain = inner.candidate.s, inner.candidate.gain
        before, after = vectors.dot(state.grad, s), vectors.dot(g, s)
        finite, decrease = jnp.isfinite(f + 0 * after), state.value - f
        eps, sloped = vectors.epsilon(f), jnp.maximum(abs(before), abs(after))
        short = state.monitor.next_step <= vectors.epsilon(state.x) / eps ** (2 / 3)
        seen = stopping.revealed_noise(
            abs(decrease), sloped, short, eps**0.5 * state.monitor.height
        )
        # Where values are noise, slopes are not: the trapezoidal rule gives the decrease.
        noise = jnp.maximum(inner.noise, seen)
        blurred = (abs(decrease) <= noise) & (gain <= 10 * noise)
        ratio = jnp.where(blurred, -(before + after) / 2, decrease) / gain
        ratio = jnp.where(finite, ratio, jnp.nan)
        moved = ratio > vectors.cast(self.control.eta, ratio.dtype)

        probing = finite & (inner.restarted == RECOVERY)
        depth = jnp.where(after > before, stopping.parabola_depth(before, after), jnp.inf)
        promise = jnp.where(probing, jnp.minimum(depth, state.monitor.promise), jnp.nan)
        return Outcome(
            vectors.subtract(g, state.grad),
            *(moved, moved, ratio, jnp.where(moved, decrease, 0)),
            *(seen, promise, jnp.where(probing, abs(f), 0)),
        )

    def probe(self, problem: Problem, state: State) -> State:
        inner: TrustState = state.inner
        starting = state.phase == START
        x = vectors.where(starting, state.x, self.along(problem, state.x, inner.candidate.s))
        f, g, aux = problem.evaluate(x)
        outcome = vectors.where(starting, _no_trial(x, True), self._assess(state, f, g))
        rejections = jnp.where(outcome.arrived, 0, inner.rejections + 1)
        limit = self.control.following(inner.limit, inner.candidate, outcome.ratio, rejections)
        kept = state.x, state.value, state.grad, state.aux
        x, f, g, aux = vectors.where(outcome.arrived, (x, f, g, aux), kept)
        return state._replace(
            x=x,
            value=f,
            grad=g,
            aux=aux,
            nit=state.nit + outcome.moved.astype(jnp.int32),
            nfev=state.nfev + 1,
            njev=state.njev + 1,
            phase=jnp.full_like(state.phase, SETTLE),
            inner=inner._replace(
                limit=jnp.where(starting, inner.limit, limit),
                outcome=outcome,
                rejections=rejections,
                restarted=jnp.where(jnp.isnan(outcome.ratio), inner.restarted, NO_RESTART),
            ),
        )

    def settle(self, problem: Problem, state: State, tolerances: Tolerances) -> State:
        inner: TrustState = state.inner
        x, f, g, outcome = state.x, state.value, state.grad, inner.outcome
        restart, recovering = inner.restart > NO_RESTART, inner.restart == RECOVERY
        lesson = Lesson(x, g, inner.candidate.s, *outcome[:4], restart, recovering)
        memory = self.model.learn(problem, inner.model, lesson)
        first = self.control.first(self.model.natural_radius(memory, lesson), lesson)
        limit = jnp.where(restart, first, inner.limit)
        gradient = vectors.max_norm(g)
        steepest = jnp.fmax(inner.steepest, gradient)
        model = self.model.quadratic(problem, memory, x, g)
        step = self.rule(model, limit, inner.candidate.shift, forcing(gradient, steepest))

        # The stopping rule takes a very small variable for zero; a model may know its true scale.
        size = stopping.relative_size(step.s, x, state.monitor.extent)
        emphasis = jnp.fmax(self.model.relative_size(memory, step.s, x) / size, 1)
        visible = emphasis * size > vectors.epsilon(x) / 4
        possible = visible & (step.gain > 0)
        evidence = stopping.Evidence(
            x=x,
            f=f,
            g=problem.free_gradient(x, g),
            s=inner.candidate.s,
            decrease=outcome.decrease,
            moved=outcome.moved,
            failed=~possible,
            d=vectors.scale(jnp.where(size > 0, emphasis, 1), step.s),
            remaining=step.gain,
            informed=~step.limited & self.model.informed(memory),
            noise=jnp.maximum(outcome.noise, self.model.noise(memory)),
            promise=jnp.where(recovering & self.model.exact, abs(step.gain), outcome.promise),
            height=outcome.height,
            exact=self.model.exact and self.rule.factorizes and step.shift == 0,
        )
        verdict = stopping.judge(
            state.monitor, evidence, tolerances, state.nit, problem.value_dtype
        )

        # A flat point is no minimum while the curvature alone promises a decrease.
        level = (verdict.status == int(Status.CONVERGED_GRADIENT)) | (gradient == 0)
        concave = step.gain > 2 * abs(vectors.dot(g, step.s)) + 10 * verdict.noise
        escaping = level & is_success(verdict.status) & possible & concave & self.model.exact
        broken = ~jnp.isfinite(step.gain) & ~level & (verdict.status != int(Status.UNBOUNDED))
        status = first_of(
            (broken, Status.NON_FINITE),
            (escaping, Status.RUNNING),
            otherwise=verdict.status,
        )
        again = verdict.restart & ~broken
        inner = TrustState(
            step,
            limit,
            memory,
            _no_trial(x, False),
            jnp.where(restart, 0, inner.rejections),
            verdict.noise,
            steepest,
            jnp.where(again, RECOVERY, NO_RESTART).astype(jnp.int32),
            jnp.where(restart, inner.restart, inner.restarted),
        )
        return state._replace(
            status=status,
            nhev=state.nhev + self.model.cost(lesson, step),
            phase=jnp.where(again, state.phase, PROBE),
            monitor=verdict.monitor,
            inner=inner,
        )
