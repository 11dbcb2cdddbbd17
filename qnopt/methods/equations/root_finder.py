"""The iteration of every method for F(x) = 0: try a step, and keep it if ‖WF‖ falls.

When no step does, `ZeroTest` says whether x is a root. If it is not, the method tries twice more.

- Equations in large units may have hidden the others. So the weights W, which are one at first, are
  set from the rounding errors that the test has measured.
- x may be a local minimum of ‖F‖. Undamped steps are not drawn to those, so some are taken from the
  start, as in the watchdog technique of Chamberlain et al. (1982).
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnopt.core import FINISH, START, Needs, Solver, State, Tolerances, Traits, counted, moved_to
from qnopt.core.scaling import NEAR_ZERO, zero_threshold
from qnopt.core.state import TRIAL
from qnopt.core.status import Status, first_of, is_success
from qnopt.core.termination import within
from qnopt.implicit.roots import differentiable_root
from qnopt.linalg import Tree, vectors
from qnopt.methods.equations.zero_test import Approach, ZeroTest, further_out, no_test
from qnopt.problems import Solution
from qnopt.problems.scaled import times
from qnopt.problems.sparse_jacobian import SparseJacobian
from qnopt.problems.system import in_structure_of
from qnopt.tracing import changed_if, component

# Progress is a fall of ‖WF‖ to this share.
_PROGRESS = 0.9
# New weights are tried again only if the last have cut ‖WF‖ to this share, and only so often.
_GAIN, _MOST_RESTARTS = 0.5, 8


class Arrival(NamedTuple):
    """What a method is told after each trial."""

    x: Tree
    F: Tree  # at x
    weights: Tree
    size: Tree  # of each variable, and positive
    s: Tree  # the step that was tried
    y: Tree  # the change of F along it
    moved: Array  # whether it led to x
    gain: Array  # the share of ‖WF‖² that it removed; NaN if F was not finite
    predicted: Array  # the share that the method had expected
    restart: Array  # forget everything
    undamped: Array  # any step at which F is finite will be taken
    weighted: Array  # whether the weights have been set


class RootStep(NamedTuple):
    """A method's answer."""

    s: Tree
    predicted: Array  # the share of ‖WF‖² that it should remove
    full: Array  # whether it is the whole of the model's step
    memory: Tree
    derivatives: Any  # the Jacobians, or products with one, that it took


class Stepper(abc.ABC):
    """The protocol of a method for equations."""

    # A stall is this many steps without progress.
    patience: ClassVar[int] = 30

    @property
    def sparse(self) -> SparseJacobian | None:
        """The Jacobian, if the method takes it as a sparse matrix."""
        return None

    @abc.abstractmethod
    def empty(self, x: Tree) -> Tree:
        """The memory before the first evaluation. It raises if ``x`` does not suit the method."""

    @abc.abstractmethod
    def propose(self, problem: Any, memory: Any, at: Arrival) -> RootStep:
        """Learn from the last trial, and choose the next."""

    @abc.abstractmethod
    def accepts(self, memory: Any, at: Arrival, reference: Array) -> Array:
        """Whether to take the step that was tried. ``at.F`` is still that before it.

        ``reference`` is ‖WF‖ at the last progress.
        """


class RootState(NamedTuple):
    """``state.inner`` of a method for equations. ``state.value`` is ‖F‖."""

    trial: Tree  # the point to evaluate next
    step: RootStep  # which leads there
    arrival: Arrival  # what the last trial showed
    restart_due: Array  # whether the method is to start again from ``trial``
    restarts: Array
    undamped: Array  # such steps that are left; −1 until they begin
    test: ZeroTest
    approach: Approach
    start: tuple[Tree, Tree]  # x₀ and F(x₀)
    lowest: tuple  # the best (x, ‖F‖, None, aux) so far


def merit(weights: Tree, F: Tree) -> Array:
    """‖WF‖."""
    return vectors.norm(times(F, weights))


def _ones(x: Tree) -> Tree:
    return jax.tree.map(lambda a: abs(a) + 1, vectors.zeros(x))


def _sizes(x: Tree, start: Tree, largest_x: Array) -> Tree:
    """|x|, where a variable counts as zero once it is far below its start."""

    def leaf(x: Array, start: Array) -> Array:
        floor = zero_threshold(largest_x).astype(x.real.dtype)
        return abs(x) + jnp.where(start == 0, floor, jnp.minimum(NEAR_ZERO * abs(start), floor))

    return jax.tree.map(leaf, *vectors.widen((x, start)))


@component
class RootFinder(Solver):
    """``stepper`` with its safeguards, of which ``undamped_steps`` are the last."""

    stepper: Stepper
    undamped_steps: Any

    handles_bounds = True

    @property
    def uses_gradient(self) -> bool:
        return False

    @property
    def needs(self) -> Needs:
        return Needs.HESSIAN if self.stepper.sparse is None else Needs.FUNCTIONS

    @property
    def traits(self) -> Traits:
        return Traits(scalable=False, verified=False)

    def empty_inner(self, problem: Any, state: State) -> RootState:
        x, v, zero = state.x, vectors.zeros(state.x), jnp.zeros_like(state.value)
        no, count = jnp.bool_(False), jnp.int32(0)
        step = RootStep(None, zero, no, self.stepper.empty(x), None)
        arrival = Arrival(None, v, _ones(x), None, v, v, no, zero, zero, no, no, no)
        records = no_test(x), Approach(zero, v, v), (x, v), state[:4]
        return RootState(x, step, arrival, ~no, count, count - 1, *records)

    def solution(self, problem: Any, state: State) -> Solution:
        return Solution(*vectors.where(is_success(state.status), state[:4], state.inner.lowest))

    def differentiable(
        self, problem: Any, solution: Solution, success: Array, tolerances: Tolerances
    ) -> Solution:
        return differentiable_root(problem, solution, success, self.stepper.sparse)

    def trial_point(self, problem: Any, state: State) -> Tree:
        return vectors.where(state.phase == START, state.x, state.inner.trial)

    def evaluate_trial(self, problem: Any, state: State) -> State:
        inner: RootState = state.inner
        at, starting, testing = inner.arrival, state.phase == START, inner.test.probes >= 0
        x = self.trial_point(problem, state)
        aux = problem.value(x)[1]
        F = in_structure_of(x, aux[0])
        norm, before, after = vectors.norm(F), merit(at.weights, at.F), merit(at.weights, F)
        gain = jnp.where(jnp.isfinite(after), (1 - after / before) * (1 + after / before), jnp.nan)

        restart, undamped = starting | inner.restart_due, inner.undamped > 0
        s, y = vectors.subtract(x, state.x), vectors.subtract(F, at.F)
        at = at._replace(s=s, y=y, gain=gain, predicted=inner.step.predicted)
        allowed = self.stepper.accepts(inner.step.memory, at, state.monitor.progress_f)
        moved = starting | (~testing & jnp.isfinite(after) & (allowed | restart | undamped))
        at = at._replace(F=vectors.where(moved, F, at.F), moved=moved)
        at = at._replace(restart=restart, undamped=undamped)
        point = x, norm, None, aux
        test = changed_if(testing, lambda test: test.including(problem, at.F, F), inner.test)
        state = moved_to(state, vectors.where(moved, point, state[:4]))
        inner = inner._replace(
            arrival=at,
            approach=inner.approach.including(state.x, at.F, starting),
            test=test._replace(probes=jnp.where(starting, -1, test.probes)),
            start=vectors.where(starting, (x, F), inner.start),
            lowest=vectors.where(starting | (norm < inner.lowest[1]), point, inner.lowest),
        )
        nit = state.nit + (moved & ~starting).astype(jnp.int32)
        return counted(state._replace(nit=nit), FINISH, inner, gradient=False)

    def finish_iteration(self, problem: Any, state: State, tolerances: Tolerances) -> State:
        state = changed_if(
            state.inner.test.probes < 0, lambda s: self._stepped(problem, s, tolerances), state
        )
        state = changed_if(state.inner.test.probes >= 0, lambda s: self._tested(problem, s), state)
        return state._replace(phase=jnp.full_like(state.phase, TRIAL))

    def _stepped(self, problem: Any, state: State, tolerances: Tolerances) -> State:
        """Choose the next trial, or begin the test if there is none that is worth making."""
        inner, monitor, x = state.inner, state.monitor, state.x
        largest_x = jnp.maximum(monitor.largest_x, vectors.max_norm(x))
        at = inner.arrival._replace(x=x, size=_sizes(x, inner.start[0], largest_x))
        step = self.stepper.propose(problem, inner.step.memory, at)
        trial = problem.step(x, step.s)

        norm, advanced = merit(at.weights, at.F), at.moved & ~at.restart
        progress = at.restart | at.undamped | (norm < _PROGRESS * monitor.progress_f)
        stalls = jnp.where(progress, 0, monitor.stalls + advanced.astype(norm.dtype))
        length = vectors.largest(lambda a, x, size: abs(a - x) / size, trial, x, at.size)
        stalled = ~(length > vectors.epsilon(x)) | (stalls >= self.stepper.patience) | (norm == 0)
        # Undamped steps may end so far out that the way back would take thousands of damped ones.
        lost = vectors.epsilon(x) * state.value > vectors.norm(inner.start[1])
        stalled |= lost & (inner.undamped == 0)

        last = vectors.largest(lambda s, x: abs(s) / jnp.maximum(abs(x), 1), at.s, x)
        # A step is a measure of the error only if it was whole, and did what was expected of it.
        last = jnp.where(advanced & inner.step.full & (at.gain > _PROGRESS), last, jnp.inf)
        status = first_of(
            (~jnp.isfinite(state.value), Status.NON_FINITE),
            (within(vectors.max_norm(at.F), tolerances.ftol), Status.CONVERGED_VALUE),
            (within(last, tolerances.xtol), Status.CONVERGED_STEP),
            otherwise=Status.RUNNING,
        )
        monitor = monitor._replace(
            step=last,
            largest_x=largest_x,
            progress_f=jnp.where(progress, norm, monitor.progress_f),
            stalls=stalls,
        )
        inner = inner._replace(
            trial=trial,
            step=step._replace(s=None, derivatives=None),
            restart_due=jnp.bool_(False),
            undamped=inner.undamped - (at.undamped & advanced).astype(jnp.int32),
            test=inner.test.begun(stalled & (status < 0)),
        )
        njev = state.njev + step.derivatives
        return state._replace(status=status, njev=njev, monitor=monitor, inner=inner)

    def _tested(self, problem: Any, state: State) -> State:
        """Choose the next probe; or end the solve, or start it again, as the test has found."""
        inner: RootState = state.inner
        at, monitor, test = inner.arrival, state.monitor, inner.test
        ended, root, diverged, doubtful = test.verdict(state.x, at.F, *inner.start, inner.approach)
        refuted, doubtful = ended & ~root, ended & doubtful
        gained = merit(at.weights, at.F) < _GAIN * monitor.restart_f
        reweight = refuted & (gained | doubtful) & (inner.restarts < _MOST_RESTARTS)
        undamp = refuted & ~reweight & (inner.undamped < 0) & (self.undamped_steps > 0)
        status = first_of(
            (~ended | reweight | undamp, Status.RUNNING),
            (root, Status.PRECISION_LIMIT),
            (jnp.isnan(inner.step.predicted) & (state.nit == 0), Status.NON_FINITE),
            otherwise=Status.NOT_A_ROOT,
        )

        # New weights start from the last probe, which is off any point where J happens to vanish.
        weights = vectors.where(reweight, test.weights(at.F), at.weights)
        restart_f = jnp.where(reweight, merit(weights, at.F), monitor.restart_f)
        trial = vectors.where(ended, inner.trial, test.point(problem, state.x, monitor.largest_x))
        trial = vectors.where(doubtful, further_out(problem, state.x), trial)
        doubted = jnp.where(doubtful, vectors.max_norm(state.x), test.doubted)
        test = test._replace(doubted=jnp.where(undamp, 0, doubted))
        weights = vectors.where(undamp, _ones(state.x), weights)
        inner = inner._replace(
            trial=vectors.where(undamp, inner.start[0], trial),
            arrival=at._replace(weights=weights, weighted=reweight | (at.weighted & ~undamp)),
            restart_due=refuted,
            restarts=jnp.where(undamp, 0, inner.restarts + reweight.astype(jnp.int32)),
            undamped=jnp.where(undamp, self.undamped_steps, inner.undamped),
            test=test.closed(ended, at.F, diverged),
        )
        monitor = monitor._replace(restart_f=jnp.where(undamp, jnp.inf, restart_f))
        return state._replace(status=status, monitor=monitor, inner=inner)
