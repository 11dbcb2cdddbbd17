"""What a direction set is: it names the legs of a round, each a search along one line."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.core import vectors
from qnopt.core.parts import Tree
from qnopt.core.problem import Problem


class Place(NamedTuple):
    """Where a round has got to."""

    x: Tree
    g: Tree  # the gradient at x, or None
    s: Tree  # x minus the round's first point
    k: Array  # the number of the leg, from zero


class Leg(NamedTuple):
    """A line to search, in either sense. A zero direction is skipped."""

    d: Tree
    last: Any  # whether it ends the round
    distance: Any = 0  # a guess at how far the variables will move, or zero


class Walked(NamedTuple):
    """A leg that is done."""

    start: Tree
    distance: Array  # how far its minimum lay, in the largest entry
    last: Array


class DirectionSet(abc.ABC):
    """The protocol of a direction set. A round that gains nothing must mean that it is stuck."""

    needs_gradient: ClassVar[bool] = True
    # Whether an iteration is a whole round rather than a leg.
    iterates_rounds: ClassVar[bool] = False
    # Hessian-vector products in `learn`.
    products: ClassVar[int] = 0

    def check(self, n: int) -> None:
        """Raise if the set cannot work on ``n`` variables."""
        return

    @abc.abstractmethod
    def fresh(self, x: Tree) -> Tree:
        """The memory of a set that starts, or restarts, at ``x``."""

    @abc.abstractmethod
    def leg(self, memory: Any, place: Place) -> Leg:
        """Leg ``place.k``."""

    @abc.abstractmethod
    def learn(self, problem: Problem, memory: Any, place: Place, walked: Walked) -> Tree:
        """The memory after leg ``place.k`` has led to ``place``."""


def axis(k: Array, x: Tree) -> Tree:
    """The unit vector of real variable ``k``."""
    ones = jnp.arange(vectors.size(x), dtype=k.dtype) == k
    return vectors.unravel(ones.astype(vectors.scalar_dtype(x)), x)


def normalized(d: Tree) -> Tree:
    """``d`` with a largest entry of one, so that its squares cannot overflow; zero stays zero."""
    size = vectors.max_norm(d)
    return vectors.scale(jnp.where(size > jnp.finfo(size.dtype).tiny, 1 / size, 0), d)
