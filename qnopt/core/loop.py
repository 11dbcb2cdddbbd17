"""The one loop, which every method runs: one evaluation of the objective per pass."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnopt.core.state import FINISH, PROBE, START, State
from qnopt.core.status import is_running
from qnopt.core.tolerances import Tolerances
from qnopt.linalg import Tree
from qnopt.problems import Problem
from qnopt.problems.scaled import scale_of, times

UNLIMITED = np.iinfo(np.int32).max


class StateMachine(Protocol):
    """The part of a `Solver` that the loop uses."""

    def evaluate_trial(self, problem: Problem, state: State) -> State: ...
    def finish_iteration(self, problem: Problem, state: State, tolerances: Tolerances) -> State: ...
    def radius(self, state: State) -> Array | None: ...


class Limits(NamedTuple):
    """The counts at which a call stops, and the iteration that is the first row of its history."""

    last_nit: Any
    last_nfev: Any
    first_nit: Any = 0

    def allow(self, state: State) -> Array:
        """Whether ``state`` is running and may go on. Only a trial counts towards an iteration."""
        free = (state.phase == START) | (state.phase >= PROBE)
        in_budget = ((state.nit < self.last_nit) | free) & (state.nfev < self.last_nfev)
        return is_running(state.status) & in_budget


def one_iteration(state: State) -> Limits:
    """The limits of a call that takes ``state`` to its next iterate."""
    return Limits(state.nit + 1, UNLIMITED)


class History(NamedTuple):
    """The iterates of a solve, one row each, starting with x₀.

    Under ``jit`` or ``vmap`` there are ``maxiter + 1`` rows, and those past ``nit`` are NaN.

    Attributes:
        x: the iterates.
        fun: their values.
        grad_norm: the largest gradient entry at each.
        nfev: the evaluations spent up to each (zero in unused rows).
        radius: the trust radius at each; ``None`` for methods without one.
    """

    x: Tree
    fun: Array
    grad_norm: Array
    nfev: Array
    radius: Array | None


def _row(solver: StateMachine, state: State) -> History:
    return History(state.x, state.value, state.monitor.gradient, state.nfev, solver.radius(state))


def empty_history(solver: StateMachine, state: State, rows: int) -> History:
    """Room for ``rows`` iterates, the first being the current one."""

    def column(leaf: Array) -> Array:
        filler = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0
        unused = lax.broadcast(jnp.full_like(leaf, filler), [rows - 1])
        return jnp.concatenate([leaf[None], unused])

    return jax.tree.map(column, _row(solver, state))


def finish(solver: StateMachine, problem: Problem, state: State, tolerances: Tolerances) -> State:
    """Finish the iteration, if one is ready.

    This is a loop, not a branch, for two reasons: XLA updates a loop's buffers in place but
    copies a branch's, and a solver that restarts its model asks to finish it again.
    """
    return lax.while_loop(
        lambda state: state.phase == FINISH,
        lambda state: solver.finish_iteration(problem, state, tolerances),
        state,
    )


def run(
    solver: StateMachine,
    problem: Problem,
    tolerances: Tolerances,
    state: State,
    limits: Limits,
    history: History | None = None,
    pause: Callable[[State], Any] = lambda state: False,
) -> tuple[State, History | None]:
    """Go on until the solve ends or is to ``pause``, or reaches its ``limits``."""
    scale = scale_of(problem)

    def unfinished(carry: tuple[State, History | None]) -> Array:
        state = carry[0]
        return limits.allow(state) & (state.phase < PROBE) & jnp.logical_not(pause(state))

    def evaluate(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        before, history = carry
        state = finish(solver, problem, solver.evaluate_trial(problem, before), tolerances)
        if history is not None:
            row, index = _row(solver, state), state.nit - limits.first_nit
            new = (state.nit > before.nit) | (before.phase == START)
            spent = lax.dynamic_index_in_dim(history.nfev, index, keepdims=False)
            history = jax.tree.map(
                lambda rows, leaf: lax.dynamic_update_index_in_dim(rows, leaf, index, 0),
                history,
                row._replace(x=times(row.x, scale), nfev=jnp.where(new, row.nfev, spent)),
            )
        return state, history

    return lax.while_loop(unfinished, evaluate, (state, history))
