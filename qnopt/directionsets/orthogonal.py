"""Orthogonal directions, which need no gradient: the axes, and Rosenbrock's rotating frame."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.checks import check_dense
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.directionsets.protocol import DirectionSet, Leg, Place, Walked, axis, normalized


def _entry(array: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(array, k, keepdims=False)


class AxesMemory(NamedTuple):
    """What cyclic searches remember."""

    distances: Array  # the last move along each axis, and then along the pattern
    base: Tree  # where the last pattern search started
    sweeps: Array  # since then


@part
class Axes(DirectionSet):
    """Each axis in turn and, after every ``period`` sweeps, the line of their joint move."""

    period: int | None

    needs_gradient = False

    def fresh(self, x: Tree) -> AxesMemory:
        distances = jnp.zeros(vectors.size(x) + 1, vectors.scalar_dtype(x))
        return AxesMemory(distances, x, jnp.zeros((), jnp.int32))

    def leg(self, memory: AxesMemory, place: Place) -> Leg:
        n, k = vectors.size(place.x), place.k
        along_axis = Leg(axis(k, place.x), k == n - 1, _entry(memory.distances, k))
        if self.period is None:
            return along_axis
        along_axis = along_axis._replace(last=along_axis.last & (memory.sweeps + 1 < self.period))
        pattern = vectors.subtract(place.x, memory.base)
        distance = jnp.maximum(2 * vectors.max_norm(pattern), along_axis.distance)
        return vectors.where(k < n, along_axis, Leg(pattern, k == n, distance))

    def learn(self, problem: Problem, memory: AxesMemory, place: Place, walked: Walked) -> Tree:
        on_axis, before = place.k < vectors.size(place.x), _entry(memory.distances, place.k)
        distance = jnp.where(walked.distance > 0, walked.distance, before / 4)
        return AxesMemory(
            lax.dynamic_update_index_in_dim(memory.distances, distance, place.k, 0),
            vectors.where(on_axis, memory.base, walked.start),
            jnp.where(on_axis, memory.sweeps + walked.last.astype(jnp.int32), 0),
        )


class Frame(NamedTuple):
    """Orthonormal directions, as rows, and a guess at the move along each."""

    D: Array
    distances: Array


def rotated(D: Array, steps: Array) -> Array:
    """Gram–Schmidt on aⱼ = Σᵢ≥ⱼ λᵢdᵢ, in Palmer's closed form, which survives a zero step λ.

    d₁ ← a₁/‖a₁‖,    dⱼ ← (λⱼ₋₁aⱼ − ‖aⱼ‖²dⱼ₋₁) / (‖aⱼ₋₁‖‖aⱼ‖)
    """
    lam = normalized(steps)[:, None]
    a = lax.cumsum(lam * D, axis=0, reverse=True)
    size = jnp.sqrt(lax.cumsum(lam * lam, axis=0, reverse=True))
    unit = a / size
    rest = (lam[:-1] * unit[1:] - size[1:] * D[:-1]) / size[:-1]
    # Directions after the last real move stay as they are.
    significant = size > float(jnp.finfo(D.dtype).tiny) ** 0.4
    return jnp.where(significant, jnp.concatenate([unit[:1], rest]), D)


@part
class Rotating(DirectionSet):
    """After each sweep, turn the frame so that its first direction is the sweep's move."""

    max_size: int

    needs_gradient = False

    def check(self, n: int) -> None:
        check_dense(n, self.max_size, "hooke-jeeves")

    def fresh(self, x: Tree) -> Frame:
        n, dtype = vectors.size(x), vectors.scalar_dtype(x)
        return Frame(jnp.eye(n, dtype=dtype), jnp.zeros(n, dtype))

    def leg(self, memory: Frame, place: Place) -> Leg:
        d = vectors.unravel(_entry(memory.D, place.k), place.x)
        return Leg(d, place.k == len(memory.D) - 1, _entry(memory.distances, place.k))

    def learn(self, problem: Problem, memory: Frame, place: Place, walked: Walked) -> Frame:
        def turn(frame: Frame) -> Frame:
            steps = vectors.matmul(frame.D, vectors.ravel(place.s))
            return Frame(rotated(frame.D, steps), jnp.maximum(abs(steps), frame.distances / 16))

        return lax.cond(walked.last, turn, lambda frame: frame, memory)
