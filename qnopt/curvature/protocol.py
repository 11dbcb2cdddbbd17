"""What a curvature model is: told the last step, it proposes the next direction."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.parts import Tree
from qnopt.core.problem import Problem


class Step(NamedTuple):
    """An arrival at a point.

    Without ``moved``, the model is asked for a direction at ``x`` and must learn nothing from
    ``s`` and ``y``; the gradient may still differ from the one that it saw last.
    """

    x: Tree
    g: Tree  # the gradient at x
    s: Tree  # x minus the previous point
    y: Tree  # g minus the previous gradient
    g_old: Tree  # the previous gradient
    d_old: Tree  # the direction proposed there
    moved: Array
    restart: Array  # forget everything: this is the start, or the model has failed
    recovering: Array  # it is the latter
    f: Array | None = None  # the value at x, if it is known


class Proposal(NamedTuple):
    """A model's answer."""

    d: Tree
    memory: Tree
    scaled: Any  # whether the step 1 is a good first trial
    nhev: Any = 0  # Hessians or products spent
    longest: Any = None  # the longest step allowed, if there is one
    finite: Any = True  # whether the second derivatives were finite
    uphill: bool = False  # whether d is to be taken even if it does not descend
    exact: Any = False  # whether d is the full Newton step at x, with no shift


class Model(abc.ABC):
    """The protocol of a curvature model."""

    overshoots = False  # whether the step 1 is often too long, as it is from an unscaled H₀

    def check(self, x: Tree) -> None:
        """Raise if the model cannot work on variables like ``x``."""
        return

    @abc.abstractmethod
    def blank(self, problem: Problem, x: Tree) -> Tree:
        """The memory before the first gradient; the first `propose` is a restart."""

    @abc.abstractmethod
    def propose(self, problem: Problem, memory: Any, step: Step) -> Proposal:
        """Learn from ``step`` and propose a direction that goes downhill."""


def safe_unit(g: Tree) -> Array:
    """The multiple of the identity to start from: 1, unless squares of ``g`` would overflow."""
    size = lax.stop_gradient(vectors.max_norm(g))
    limit = float(jnp.finfo(size.dtype).max) ** 0.25
    return jnp.where((size > limit) | ((size < 1 / limit) & (size > 0)), 1 / size, 1)
