"""qnopt and its JAX peers behind one signature: ``solve(fun, x0, settings) -> Answer``."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import optax
import optimistix

import qnopt

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # JAXopt says that it is unmaintained.
    import jaxopt

Function = Callable[[jax.Array], jax.Array]

MEMORY = int(os.environ.get("LBFGS_MEMORY", 10))
"""The pairs that every peer's L-BFGS keeps. qnopt keeps its default unless the variable is set."""

# For the peers that leave the stopping rule to their user. The first is SciPy's default.
_DEFAULT_GTOL = 1e-5
_OPTIMISTIX_TOLERANCE = 1e-8
# An Optimistix step is one trial of its line search, so an iteration may need many.
_OPTIMISTIX_STEPS_PER_ITERATION = 20


@dataclass(frozen=True)
class Settings:
    """When to stop.

    Attributes:
        maxiter: The most iterations.
        gtol: The largest gradient entry to stop at, or None for the contender's default rule.
        history: Whether qnopt records its history.
        maxfev: The most evaluations, for qnopt and for SciPy's methods that use values only.
    """

    maxiter: int
    gtol: float | None = None
    history: bool = False
    maxfev: int | None = None


class Answer(NamedTuple):
    """What a contender returns.

    Attributes:
        x: The final point.
        success: Whether the contender claims success.
        nit: The iterations taken.
        progress: If recorded, the evaluations made so far and the value, at each point.
    """

    x: Any
    success: Any
    nit: Any
    progress: tuple[Any, Any] | None = None


def solve_qnopt(method: str | None, fun: Function, x0: jax.Array, settings: Settings) -> Answer:
    """Solve with a method of qnopt, or with its default."""
    result = qnopt.minimize(
        fun,
        x0,
        method=method,
        gtol=settings.gtol,
        maxiter=settings.maxiter,
        maxfev=settings.maxfev,
        history=settings.history,
        options={"memory": MEMORY} if method == "lbfgs" and "LBFGS_MEMORY" in os.environ else None,
    )
    progress = None if result.history is None else (result.history.nfev, result.history.fun)
    return Answer(result.x, result.success, result.nit, progress)


def _until_small_gradient(
    step: Callable[[Any, Any], Any],
    gradient: Callable[[Any], jax.Array],
    x0: jax.Array,
    state: Any,
    settings: Settings,
) -> Answer:
    """Drive a peer that offers single steps. A NaN gradient ends the loop too."""
    gtol = _DEFAULT_GTOL if settings.gtol is None else settings.gtol

    def unfinished(carry: Any) -> jax.Array:
        nit, _, state = carry
        return (nit == 0) | ((nit < settings.maxiter) & (_largest(gradient(state)) > gtol))

    def iterate(carry: Any) -> Any:
        nit, x, state = carry
        return nit + 1, *step(x, state)

    nit, x, state = jax.lax.while_loop(unfinished, iterate, (0, x0, state))
    return Answer(x, _largest(gradient(state)) <= gtol, nit)


def _largest(vector: jax.Array) -> jax.Array:
    return jnp.max(jnp.abs(vector))


def _optax(fun: Function, x0: jax.Array, settings: Settings) -> Answer:
    solver = optax.lbfgs(memory_size=MEMORY)

    def step(x: jax.Array, state: Any) -> Any:
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    gradient = partial(optax.tree.get, key="grad")
    return _until_small_gradient(step, gradient, x0, solver.init(x0), settings)


def _jaxopt(factory: Any, fun: Function, x0: jax.Array, settings: Settings) -> Answer:
    # Its own loop tests the Euclidean norm, which would make it work longer than the rest.
    solver = factory(fun)
    return _until_small_gradient(
        solver.update, lambda s: s.grad, x0, solver.init_state(x0), settings
    )


def optimistix_solver(base: Any, settings: Settings, **options: Any) -> Any:
    """A quasi-Newton method of Optimistix that stops as the ``settings`` say."""

    class Solver(base):
        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            done = state.terminate
            if settings.gtol is not None:
                done |= ~state.first_step & (_largest(state.f_info.grad) <= settings.gtol)
            spent = ~done & (state.num_accepted_steps > settings.maxiter)
            results = optimistix.RESULTS
            return done, results.where(spent, results.nonlinear_max_steps_reached, state.result)

    # With a gradient tolerance its own rule is left only to end a solve that has stalled.
    tolerance = _OPTIMISTIX_TOLERANCE if settings.gtol is None else 1e-15
    return Solver(rtol=tolerance, atol=tolerance, **options)


def _optimistix(
    base: Any, fun: Function, x0: jax.Array, settings: Settings, **options: Any
) -> Answer:
    solution: Any = optimistix.minimise(
        lambda x, _: fun(x),
        optimistix_solver(base, settings, **options),
        x0,
        max_steps=_OPTIMISTIX_STEPS_PER_ITERATION * settings.maxiter,
        throw=False,
    )
    success = solution.result == optimistix.RESULTS.successful
    # It counts the start as an accepted step.
    return Answer(solution.value, success, solution.state.num_accepted_steps - 1)


def _jax_scipy(
    method: str, fun: Function, x0: jax.Array, settings: Settings, **options: Any
) -> Answer:
    options["maxiter"] = settings.maxiter
    if settings.gtol is not None:
        options["gtol"] = settings.gtol
    result = jax.scipy.optimize.minimize(fun, x0, method=method, options=options)
    return Answer(result.x, result.success, result.nit)


def _jax_scipy_lbfgs(fun: Function, x0: jax.Array, settings: Settings) -> Answer:
    gradient_only = {} if settings.gtol is None else {"ftol": 0.0}
    method = "l-bfgs-experimental-do-not-rely-on-this"
    return _jax_scipy(method, fun, x0, settings, maxcor=MEMORY, **gradient_only)


JAX_PEERS: dict[str, Callable[[Function, jax.Array, Settings], Answer]] = {
    "optax:lbfgs": _optax,
    "optimistix:bfgs": partial(_optimistix, optimistix.BFGS),
    "optimistix:lbfgs": partial(_optimistix, optimistix.LBFGS, history_length=MEMORY),
    "jaxopt:bfgs": partial(_jaxopt, jaxopt.BFGS),
    "jaxopt:lbfgs": partial(_jaxopt, partial(jaxopt.LBFGS, history_size=MEMORY)),
    "jax.scipy:bfgs": partial(_jax_scipy, "BFGS"),
    "jax.scipy:lbfgs": _jax_scipy_lbfgs,
}
