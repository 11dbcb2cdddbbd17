"""An Optax update that is a learning rate times a curvature model's direction.

With no values to search on, two safeguards take the line search's place. A radius bounds each
step, and shrinks when the gradients at its two ends say that it went uphill. And while gradients
from different batches differ mostly by noise, the model is set aside for plain gradient descent:
noise looks like curvature, and would shrink the steps to nothing.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.compiled import compiled
from qnopt.core.parts import Tree
from qnopt.core.problem import Problem
from qnopt.core.solver import Solver
from qnopt.core.vectors import dot
from qnopt.curvature.dense import Dense
from qnopt.curvature.first_order import Memoryless, Steepest
from qnopt.curvature.limited import Limited
from qnopt.curvature.protocol import Step
from qnopt.interop.steps import step_to

_MOST_DOUBT = 0.15


class RateState(NamedTuple):
    """What the next update needs of the last."""

    steps: Array
    x: Tree  # where the last update led, if nothing changed it
    x_old: Tree  # where it started
    g_old: Tree
    s_old: Tree  # the last pair of differences
    y_old: Tree
    radius: Array
    doubt: Array  # how far recent pairs disagree, from 0 to 1; pure noise gives about ½
    model: Tree
    stamp: dict[str, Array]


def checked(solver: Any) -> Solver:
    """``solver``, if its direction has a length that a learning rate can scale."""
    model = getattr(solver, "model", None)
    if solver.name == "l-bfgs-b":  # Bounds are kept by projection here.
        return dataclasses.replace(solver, model=solver.model.limited)
    if not isinstance(model, Dense | Limited | Memoryless | Steepest):
        raise ValueError(
            f"Method {solver.name!r} needs its step control, so it takes no learning_rate. Leave "
            "that out and give it value_fn, or use 'lbfgs', 'bfgs' or 'steepest-descent'."
        )
    return solver


@compiled
def init(solver: Any, problem: Problem, x: Tree) -> RateState:
    """The state before the first update."""
    zeros, zero = vectors.zeros(x), jnp.zeros((), vectors.scalar_dtype(x))
    model, stamp = solver.model.blank(problem, x), solver.stamp()
    return RateState(jnp.zeros((), jnp.int32), x, x, zeros, zeros, zeros, zero, zero, model, stamp)


def _norm(v: Tree) -> Array:
    """The norm, with a derivative at zero."""
    square = dot(v, v)
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def _arrival(x: Tree, g: Tree, s: Tree, g_old: Tree, usable: Any, restart: Any) -> Step:
    """What the model is told. Without positive curvature it could never lengthen its steps."""
    y, length = vectors.subtract(g, g_old), _norm(s)
    curved = dot(s, y) > vectors.epsilon(s) ** 0.5 * length * _norm(y)
    restart |= usable & ~curved & (length > 0)
    return Step(x, g, s, y, g_old, s, usable & curved, restart, jnp.zeros((), bool))


def _next_doubt(state: RateState, s: Tree, y: Tree) -> Array:
    """On a quadratic s₁ᵀy₂ = s₂ᵀy₁. Noise in the gradient that both pairs share breaks that."""
    asymmetry = abs(dot(s, state.y_old) - dot(state.s_old, y))
    curvature = abs(dot(s, y)) + abs(dot(state.s_old, state.y_old))
    latest = jnp.where(asymmetry < curvature, asymmetry / curvature, jnp.sign(asymmetry))
    return state.doubt + (latest - state.doubt) / 8


def _descends(s: Tree, g_old: Tree, g: Tree) -> Array:
    """By the trapezoid rule, the step s changed f by sᵀ(g_old + g)/2."""
    return dot(s, vectors.add(g_old, g)) <= 0


def _next_radius(radius: Array, s: Tree, descended: Array) -> Array:
    """It shrinks faster than it grows, so that steps that go up and down in turn die out."""
    return jnp.where(descended, jnp.maximum(0.9 * radius, 2 * _norm(s)), _norm(s) / 4)


@compiled
def update(
    solver: Any, problem: Problem, has_loss: bool, x: Tree, g: Tree, rate: Array, state: RateState
) -> tuple[Tree, RateState]:
    """One step from ``x``, where the gradient is ``g``; the step and the new state."""
    solver.check_state(state, jax.eval_shape(lambda: init(solver, problem, x)))
    model, box, no = solver.model, problem.bounds, jnp.zeros((), bool)

    def free(x: Tree, g: Tree) -> Tree:
        return vectors.widen(problem.free_gradient(x, g))

    g, first, radius, doubt = free(x, g), state.steps == 0, state.radius, state.doubt
    s, y = vectors.subtract(x, state.x_old), vectors.subtract(g, state.g_old)
    usable, restart = no, first
    if not has_loss:
        radius = jnp.where(first, radius, _next_radius(radius, s, _descends(s, state.g_old, g)))
        doubt = jnp.where(state.steps > 1, _next_doubt(*lax.stop_gradient((state, s, y))), doubt)
        usable, restart = ~first, first | (doubt > _MOST_DOUBT)
    proposal = model.propose(problem, state.model, _arrival(x, g, s, state.g_old, usable, restart))
    step, memory = vectors.scale(rate, free(x, vectors.scale(-1, proposal.d))), proposal.memory

    radius = jnp.where(radius > 0, radius, rate)
    if not isinstance(model, Steepest):  # which is plain gradient descent, and learns nothing
        length = _norm(step)
        step = vectors.scale(
            jnp.where(length > radius, radius, 1) / jnp.where(length > radius, length, 1), step
        )
    target = vectors.narrow(vectors.subtract(x, step), x)
    step, reached = step_to(x, target if box is None else box.clip(target), box)

    if has_loss:
        g_new = free(reached, problem.gradient(reached))
        s = vectors.subtract(reached, x)
        sound = jnp.isfinite(vectors.max_norm(g_new))
        arrival = _arrival(reached, vectors.where(sound, g_new, g), s, g, sound, no)
        taken = sound & _descends(s, g, g_new)
        radius = _next_radius(radius, s, taken)
        step, reached = vectors.where(
            taken, (step, reached), (jax.tree.map(jnp.zeros_like, step), x)
        )
        memory, y = model.propose(problem, memory, arrival).memory, arrival.y
    new = RateState(state.steps + 1, reached, x, g, s, y, radius, doubt, memory, state.stamp)
    # A non-finite gradient is skipped, so that it cannot lodge in the model.
    return vectors.where(
        jnp.isfinite(vectors.max_norm(g)), (step, new), (jax.tree.map(jnp.zeros_like, step), state)
    )
