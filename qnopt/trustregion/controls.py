"""Steering a radius, or a damping, by the gain ratio ρ. A non-finite trial has ρ = NaN."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qnopt.core import vectors
from qnopt.core.parts import part
from qnopt.trustregion.protocol import Candidate, Control, Lesson, norm


def _or_given(natural: Array, given: Any, lesson: Lesson) -> Array:
    if given is None:
        return natural
    return jnp.where(lesson.recovering, natural, vectors.cast(given, natural.dtype))


@part
class Radius(Control):
    """The classical rule. The options are those of `qnopt.trust_exact`."""

    initial: Any
    largest: Any
    eta: Any
    shrink_below: Any
    grow_above: Any
    shrink: Any
    grow: Any

    def _capped(self, radius: Array) -> Array:
        room = float(jnp.finfo(radius.dtype).max) / 16
        return jnp.minimum(jnp.minimum(radius, room), vectors.cast(self.largest, radius.dtype))

    def first(self, radius: Array, lesson: Lesson) -> Array:
        return self._capped(_or_given(radius, self.initial, lesson))

    def following(self, limit: Array, tried: Candidate, ratio: Array, rejections: Array) -> Array:
        low, high, shrink, grow = (
            vectors.cast(v, limit.dtype)
            for v in (self.shrink_below, self.grow_above, self.shrink, self.grow)
        )
        kept = jnp.where((ratio > high) & tried.limited, self._capped(grow * limit), limit)
        # A rejected step well inside the region would only be tried again.
        smaller = shrink * jnp.where(rejections > 0, jnp.minimum(limit, tried.length), limit)
        return jnp.where((ratio >= low) & (rejections == 0), kept, smaller)


@part
class Damping(Control):
    """Nielsen's rule for μ, which changes smoothly with ρ. Options as in `qnopt.damped_newton`."""

    initial: Any
    eta: Any

    is_radius = False

    def first(self, radius: Array, lesson: Lesson) -> Array:
        # On a convex model this keeps the step within the radius, whatever the scale of f.
        return _or_given(norm(lesson.g) / radius, self.initial, lesson)

    def following(self, limit: Array, tried: Candidate, ratio: Array, rejections: Array) -> Array:
        mu = tried.shift
        # A μ that is far below the curvature along the step would take long to have an effect.
        felt = jnp.maximum(mu, tried.gain / tried.length / tried.length / 2)
        raised = felt * jnp.exp2(rejections.astype(mu.dtype))
        return jnp.where(rejections > 0, raised, mu * jnp.maximum(1 / 3, 1 - (2 * ratio - 1) ** 3))
