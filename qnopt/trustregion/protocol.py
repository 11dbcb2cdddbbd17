"""What the parts of a trust-region method are.

A `Curvature` keeps the model m(s) = gᵀs + ½sᵀBs. A `Rule` finds a step on it within a limit, which
is a radius or a damping. A `Control` steers that limit by the gain ratio: the decrease of f over
the decrease of m.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.core import vectors
from qnopt.core.parts import Tree
from qnopt.core.problem import Problem
from qnopt.curvature.krylov import Operator


class Lesson(NamedTuple):
    """What a model is told after each evaluation."""

    x: Tree
    g: Tree  # the gradient at x
    s: Tree  # the step that was tried
    y: Tree  # the change of the gradient along it
    arrived: Array  # whether x is new to the model
    moved: Array  # whether s led there
    ratio: Array  # the step's gain ratio; NaN if there was no step or no finite value
    restart: Array  # forget everything: this is the start, or the model has failed
    recovering: Array  # it is the latter


class Quadratic(NamedTuple):
    """The model at one point, as a step rule sees it."""

    g: Tree
    times: Operator  # v -> Bv
    matrix: Any  # B over the raveled variables, or ``None`` if there are only products


class Candidate(NamedTuple):
    """A step rule's answer."""

    s: Tree
    gain: Array  # −m(s); NaN if the model is not finite
    length: Array  # the size of s, in the norm of the radius
    limited: Array  # whether the limit, not the model, decided that length
    shift: Array  # what was added to B's diagonal, in the rule's own units
    products: Array  # how often the rule called ``times``


class Curvature(abc.ABC):
    """The protocol of a trust region's model."""

    exact: ClassVar[bool] = True  # whether B comes from derivatives at x, not from past steps

    def check(self, x: Tree) -> None:
        """Raise if the model cannot work on variables like ``x``."""
        return

    @abc.abstractmethod
    def blank(self, problem: Problem, x: Tree) -> Tree:
        """The memory before the first evaluation; the first `learn` is a restart."""

    @abc.abstractmethod
    def learn(self, problem: Problem, memory: Any, lesson: Lesson) -> Tree:
        """The memory for the model at ``lesson.x``."""

    @abc.abstractmethod
    def quadratic(self, problem: Problem, memory: Any, x: Tree, g: Tree) -> Any:
        """The model, in the form that its step rules take."""

    @abc.abstractmethod
    def cost(self, lesson: Lesson, candidate: Candidate) -> Any:
        """What this lesson and this step add to ``nhev``."""

    def natural_radius(self, memory: Any, lesson: Lesson) -> Array:
        """The radius to start or restart with.

        After a failure it is generous: what the model promises within it decides on success.
        """
        size = norm(lesson.x)
        return jnp.where(lesson.recovering, jnp.maximum(size, 1) / 10, jnp.maximum(1, size / 1000))

    def informed(self, memory: Any) -> Any:
        """Whether the model has seen any curvature."""
        return True

    def relative_size(self, memory: Any, s: Tree, x: Tree) -> Any:
        """The largest entry of ``s`` relative to ``x``, if the model can scale the variables."""
        return 0

    def noise(self, memory: Any) -> Any:
        """The rounding error of f, as far as the model can tell."""
        return 0


class Rule(abc.ABC):
    """The protocol of a step rule."""

    factorizes: ClassVar[bool] = True  # if not, it needs only products with B

    @abc.abstractmethod
    def __call__(self, model: Any, limit: Array, shift: Array, tolerance: Array) -> Candidate:
        """A step within ``limit``.

        ``shift`` is that of the last step, and ``tolerance`` the relative residual at which an
        iterative rule may stop.
        """


class Control(abc.ABC):
    """The protocol of a control. A step is accepted if its gain ratio exceeds ``eta``."""

    eta: Any
    is_radius: ClassVar[bool] = True

    @abc.abstractmethod
    def first(self, radius: Array, lesson: Lesson) -> Array:
        """The limit to start or restart with, where the model suggests ``radius``."""

    @abc.abstractmethod
    def following(self, limit: Array, tried: Candidate, ratio: Array, rejections: Array) -> Array:
        """The limit after a trial, which was the last of ``rejections`` in a row (or accepted)."""


def norm(v: Tree) -> Array:
    """The Euclidean norm, free of overflow and underflow."""
    unit = vectors.max_norm(v)
    return unit * vectors.norm(vectors.scale(1 / jnp.where(unit > 0, unit, 1), v))
