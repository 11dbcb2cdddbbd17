"""Running a whole solve: in one piece when traced, in interruptible stretches when eager."""

import contextlib
import functools
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnopt.core import loop, vectors
from qnopt.core.compiled import compiled
from qnopt.core.optimality import differentiable
from qnopt.core.parts import Tree, is_array, is_traced
from qnopt.core.problem import Problem
from qnopt.core.program import Code, equations
from qnopt.core.result import Result
from qnopt.core.solver import UNLIMITED, Answer, Solver
from qnopt.core.state import START, State
from qnopt.core.status import Status, first_of, is_running, is_success
from qnopt.core.stopping import Tolerances, blank_monitor

# The length of one stretch of an eager solve; Ctrl-C is answered between two.
_STRETCH_SECONDS = 0.25
# A cautious rate in array elements a second. It sizes the first stretch only.
_ELEMENTS_PER_SECOND = 2e8


class Snapshot(NamedTuple):
    """What a `Watcher` is shown, as NumPy arrays."""

    x: Tree
    fun: Any
    grad_norm: Any
    nit: Any
    nfev: Any
    finished: Any


class Watcher(Protocol):
    """Host code that follows a solve."""

    @property
    def every(self) -> int | None:
        """Iterations between calls; ``None`` leaves the pace to the driver."""

    def __call__(self, snapshot: Snapshot) -> bool:
        """Look at the solve, and return whether to stop it."""


class Budget(NamedTuple):
    """Iterations and evaluations for this call."""

    maxiter: Any
    maxfev: Any


class _Run(NamedTuple):
    state: State
    history: loop.History | None
    first_nit: Array
    first_nfev: Array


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


def _begin(solver: Solver, problem: Problem, rows: int, start: Tree) -> _Run:
    state = _reopen(start) if isinstance(start, State) else solver.blank(problem, start)
    history = loop.blank_history(solver, state, rows) if rows else None
    return _Run(state, history, state.nit, state.nfev)


def _advance(
    solver: Solver,
    problem: Problem,
    tolerances: Tolerances,
    budget: Budget,
    stretch: Budget | None,
    run: _Run,
) -> _Run:
    """Spend ``stretch`` of the budget, or all of it."""

    def last(spent: Array, more: Any) -> Array:
        return spent + jnp.minimum(more, UNLIMITED - spent)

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


def _conclude(solver: Solver, problem: Problem, run: _Run) -> tuple[_Run, Answer, Array]:
    answer = solver.answer(problem, run.state)
    if jnp.finfo(problem.value_dtype).bits < jnp.finfo(answer.value.dtype).bits:
        answer = answer._replace(value=answer.value.astype(problem.value_dtype))
    return run, answer, is_success(run.state.status)


def _whole(
    solver: Solver, problem: Problem, tolerances: Tolerances, budget: Budget, rows: int, start: Tree
) -> tuple[_Run, Answer, Array]:
    run = _advance(solver, problem, tolerances, budget, None, _begin(solver, problem, rows, start))
    return _conclude(solver, problem, run)


def _stretch(solver: Solver, problem: Problem, *rest: Any) -> tuple[_Run, Answer, Array]:
    return _conclude(solver, problem, _advance(solver, problem, *rest))


_begin_compiled = compiled(_begin)
_whole_compiled = compiled(_whole, tuned=True)
_stretch_compiled = compiled(_stretch, tuned=True, donate=True)


def _snapshot(state: State) -> Snapshot:
    finished = ~is_running(state.status)
    return Snapshot(state.x, state.value, state.monitor.gradient, state.nit, state.nfev, finished)


def _with_status(run: _Run, status: Array) -> _Run:
    return run._replace(state=run.state._replace(status=status))


def _watched(
    solver: Solver, problem: Problem, limits: tuple, rows: int, start: Tree, watcher: Watcher
) -> tuple[_Run, Answer, Array]:
    """A traced solve that calls the host between stretches."""
    stretch = Budget(watcher.every or 10, UNLIMITED)

    def tell(active: Any, snapshot: Snapshot) -> np.bool_:
        # Under vmap, lanes that have finished are carried along; they have nothing to report.
        return np.bool_(bool(active) and watcher(jax.tree.map(np.array, snapshot)))

    def step(run: _Run) -> _Run:
        active = is_running(run.state.status)
        run = _advance(solver, problem, *limits, stretch, run)
        flag = jax.ShapeDtypeStruct((), bool)
        stop = jax.pure_callback(tell, flag, active, _snapshot(run.state), vmap_method="sequential")
        stop &= is_running(run.state.status)
        status = first_of((stop, Status.STOPPED_BY_CALLBACK), otherwise=run.state.status)
        return _with_status(run, status)

    run = _begin(solver, problem, rows, start)
    run = lax.while_loop(lambda run: is_running(run.state.status), step, run)
    return _conclude(solver, problem, run)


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


def _eager(
    solver: Solver, problem: Problem, limits: tuple, run: _Run, watcher: Watcher | None
) -> tuple[_Run, Answer, Array]:
    held = sum(leaf.size for leaf in jax.tree.leaves(run.state))
    cost = _elements_per_evaluation(problem.fun.code) + held**1.5 / 30 + held
    evaluations = _STRETCH_SECONDS * _ELEMENTS_PER_SECOND / cost
    iterations = np.int32(watcher.every if watcher and watcher.every else UNLIMITED)
    with _noting_interrupts() as interrupted:
        while True:
            began = time.perf_counter()
            stretch = Budget(iterations, np.int32(min(max(evaluations, 1), 1e9)))
            run, answer, success = _stretch_compiled(solver, problem, *limits, stretch, run)
            running = int(run.state.status) == Status.RUNNING
            pace = _STRETCH_SECONDS / (time.perf_counter() - began)
            evaluations = int(stretch.maxfev) * min(pace, 4)
            stop = watcher is not None and watcher(_snapshot(_on_host(run.state)))
            if not running:
                return run, answer, success
            if stop or interrupted:
                status = Status.STOPPED_BY_CALLBACK if stop else Status.INTERRUPTED
                return _with_status(run, jax.device_put(np.int32(status))), answer, success


def _on_host(state: State) -> State:
    """``state`` without its bulk, copied: the next stretch overwrites the original."""
    return jax.tree.map(np.array, state._replace(grad=None, aux=None, inner=None))


def _trimmed(run: _Run) -> _Run:
    """Drop the unused rows of the history, on the host, where a new length compiles nothing."""
    rows = int(run.state.nit) - int(run.first_nit) + 1
    history = jax.tree.map(lambda a: jax.device_put(np.asarray(a)[:rows].copy()), run.history)
    return run._replace(history=history)


def _is_staged() -> bool:
    """Whether an enclosing ``jit`` is recording operations, even those on concrete arrays."""
    return is_traced(jax.device_put(np.float32(0)))


def solve(
    solver: Solver,
    problem: Problem,
    x: Tree,
    tolerances: Tolerances,
    budget: Budget,
    *,
    rows: int = 0,
    resume: State | None = None,
    watcher: Watcher | None = None,
) -> Result:
    """Minimize ``problem`` from ``x``, or from ``resume``, keeping ``rows`` of history."""
    start = x
    if resume is not None:
        solver.check_state(resume, jax.eval_shape(lambda: solver.blank(problem, x)))
        start = resume
    inputs = solver, problem, (tolerances, budget), start
    traced = is_traced(inputs) or _is_staged()
    if not traced:
        run = _begin_compiled(solver, problem, rows, start)
        traced = is_traced(run)  # A user's step rule may have closed over a tracer.
    if traced:
        constant, fixed, limits, start = jax.tree.map(
            lambda leaf: lax.stop_gradient(leaf) if is_array(leaf) else leaf, inputs
        )
        if watcher is None:
            run, answer, success = _whole_compiled(constant, fixed, *limits, rows, start)
        else:
            run, answer, success = _watched(constant, fixed, limits, rows, start, watcher)
        answer = differentiable(problem, answer, success)
    else:
        run, answer, success = _eager(solver, problem, (tolerances, budget), run, watcher)
        run = _trimmed(run) if rows else run
    state = run.state
    return Result(
        *(answer.x, answer.value, answer.grad, success, state.status),
        *(state.nit, state.nfev, state.njev, state.nhev, answer.aux, run.history),
        *(answer.multipliers, answer.violation, answer.kkt_residual),
        state=state,
        tolerances=tolerances,
        method=solver.name,
    )
