"""Running a solve: in one piece when traced, in interruptible stretches when eager."""

import contextlib
import functools
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from qnopt.core.compiled import compiled, tuned
from qnopt.core.parts import Tree, without_derivatives
from qnopt.core.program import Code, equations
from qnopt.core.result import Result
from qnopt.core.run import (
    Budget,
    Outcome,
    Plan,
    Run,
    advance,
    as_result,
    begin,
    conclude,
    is_outside,
)
from qnopt.core.solver import UNLIMITED
from qnopt.core.state import State
from qnopt.core.status import Status, first_of, is_running

# The length of one stretch of an eager solve; Ctrl-C is answered between two.
_STRETCH_SECONDS = 0.25
# A cautious rate in array elements a second. It sizes the first stretch only.
_ELEMENTS_PER_SECOND = 2e8
# How often a traced solve shows itself to a watcher that does not mind.
_ITERATIONS_PER_LOOK = 5


class Snapshot(NamedTuple):
    """What a `Watcher` is shown, as NumPy arrays."""

    x: Tree
    fun: Any
    grad_norm: Any
    nit: Any
    nfev: Any
    advanced: Any  # whether an iteration has ended since the last snapshot
    finished: Any


class Watcher(Protocol):
    """Host code that follows a solve."""

    @property
    def every(self) -> int | None:
        """Iterations between calls; ``None`` leaves the pace to the driver."""

    def __call__(self, snapshot: Snapshot) -> bool:
        """Look at the solve, and return whether to stop it."""


def _whole(plan: Plan, start: Tree) -> Outcome:
    return conclude(plan, advance(plan, None, begin(plan, start)))


def _stretch(plan: Plan, stretch: Budget, run: Run) -> Outcome:
    return conclude(plan, advance(plan, stretch, run))


whole = tuned(_whole, constant=True)
_begin_compiled = compiled(begin)
_stretch_compiled = tuned(_stretch, donate=True)


def _snapshot(state: State, last_nit: Any) -> Snapshot:
    numbers = state.value, state.monitor.gradient, state.nit, state.nfev
    return Snapshot(state.x, *numbers, state.nit > last_nit, ~is_running(state.status))


def _watched(plan: Plan, start: Tree, watcher: Watcher) -> Outcome:
    """A traced solve that calls the host between stretches."""
    stretch = Budget(watcher.every or _ITERATIONS_PER_LOOK, UNLIMITED)

    def tell(active: Any, snapshot: Snapshot) -> np.bool_:
        # Under vmap, lanes that have finished are carried along; they have nothing to report.
        return np.bool_(bool(active) and watcher(jax.tree.map(np.array, snapshot)))

    def step(before: Run) -> Run:
        run = advance(plan, stretch, before)
        shown = is_running(before.state.status), _snapshot(run.state, before.state.nit)
        stop = jax.pure_callback(
            tell, jax.ShapeDtypeStruct((), bool), *shown, vmap_method="sequential"
        )
        stop &= is_running(run.state.status)
        return run.with_status(
            first_of((stop, Status.STOPPED_BY_CALLBACK), otherwise=run.state.status)
        )

    run = lax.while_loop(lambda run: is_running(run.state.status), step, begin(plan, start))
    return conclude(plan, run)


@contextlib.contextmanager
def _noting_interrupts() -> Iterator[list[bool]]:
    """Turn a first Ctrl-C into an entry of the yielded list. A second one raises as usual."""
    noted: list[bool] = []
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )

    def note(*_: Any) -> None:
        if noted:
            raise KeyboardInterrupt
        noted.append(True)

    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield noted
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@functools.lru_cache(maxsize=256)
def _elements_per_evaluation(code: Code) -> float:
    """A rough cost of the objective. Loops and host calls may cost anything."""
    total = 1e3
    for equation in equations(code.jaxpr):
        name = equation.primitive.name
        if name in ("while", "scan") or "callback" in name:
            return math.inf
        touched = sum(math.prod(getattr(var.aval, "shape", ())) for var in equation.invars)
        total += touched**1.5 / 30 + touched if name == "dot_general" else touched
    return 3 * total


def _eager(plan: Plan, run: Run, watcher: Watcher | None) -> Outcome:
    """Run stretch by stretch, each sized by the time that the last one took."""
    held = sum(leaf.size for leaf in jax.tree.leaves(run.state))
    cost = _elements_per_evaluation(plan.problem.fun.code) + held**1.5 / 30 + held
    evaluations = _STRETCH_SECONDS * _ELEMENTS_PER_SECOND / cost
    iterations = np.int32(watcher.every if watcher and watcher.every else UNLIMITED)
    last_nit = UNLIMITED

    def show(run: Run) -> bool:
        nonlocal last_nit
        if watcher is None:
            return False
        # A copy, since the next stretch overwrites the state.
        state = jax.tree.map(np.array, run.state._replace(grad=None, aux=None, inner=None))
        snapshot, last_nit = _snapshot(state, last_nit), int(state.nit)
        return watcher(snapshot)

    show(run)
    with _noting_interrupts() as interrupted:
        while True:
            began = time.perf_counter()
            stretch = Budget(iterations, np.int32(min(max(evaluations, 1), 1e9)))
            outcome = _stretch_compiled(plan, stretch, run)
            run = outcome.run
            running = int(run.state.status) == Status.RUNNING
            # Processes that share a solve must all cut it at the same places.
            if jax.process_count() == 1:
                pace = _STRETCH_SECONDS / (time.perf_counter() - began)
                evaluations = min(max(evaluations, 1), 1e9) * min(pace, 4)
            stop = show(run)
            if not running or stop or interrupted:
                break
    if not running:
        if interrupted:  # It was meant for whatever is calling one short solve after another.
            raise KeyboardInterrupt
        return outcome
    status = Status.INTERRUPTED if interrupted else Status.STOPPED_BY_CALLBACK
    if interrupted:
        print(f"qnopt: {status.message}", file=sys.stderr)
    return outcome._replace(run=run.with_status(jax.device_put(np.int32(status))))


def _trimmed(run: Run) -> Run:
    """Drop the unused rows of the history, on the host, where a new length compiles nothing."""
    rows = int(run.state.nit) - int(run.first_nit) + 1
    history = jax.tree.map(lambda a: jax.device_put(np.asarray(a)[:rows].copy()), run.history)
    return run._replace(history=history)


def _is_transformed() -> bool:
    """Whether a JAX transformation is active. The inputs need not show it: a step rule may close
    over a tracer, and ``jit`` records operations on concrete arrays too.
    """
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def solve(
    plan: Plan, x: Tree, resume: State | None = None, watcher: Watcher | None = None
) -> Result:
    """Carry out ``plan`` from ``x``, or from ``resume``."""
    start = x
    if resume is not None:
        plan.solver.check_state(resume, jax.eval_shape(lambda: plan.solver.blank(plan.problem, x)))
        start, box = resume, plan.problem.bounds
        if box is not None and not _is_transformed() and is_outside(box, resume.x):
            raise ValueError(
                "The state to resume lies outside the bounds. For a changed problem, start afresh "
                "from result.x."
            )
    if _is_transformed():
        if watcher is None:
            return as_result(plan, whole(plan, start))
        return as_result(
            plan, _watched(without_derivatives(plan), without_derivatives(start), watcher)
        )
    outcome = _eager(plan, _begin_compiled(plan, start), watcher)
    return as_result(plan, outcome._replace(run=_trimmed(outcome.run)) if plan.rows else outcome)
