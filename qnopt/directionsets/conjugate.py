"""Directions that are conjugate on a quadratic: by Gram–Schmidt, Zangwill's way, and PARTAN."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.checks import check_dense
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.directionsets.protocol import DirectionSet, Leg, Place, Walked, axis, normalized


class Conjugated(NamedTuple):
    """The rows dᵢ of this round so far, the rows Qdᵢ/dᵢᵀQdᵢ, and the direction that is due."""

    D: Array
    W: Array
    due: Array


@part
class GramSchmidt(DirectionSet):
    """dₖ = vₖ − Σᵢ (vₖᵀQdᵢ / dᵢᵀQdᵢ) dᵢ, with Q the Hessian where the search along dᵢ ended."""

    V: Any  # the starting vectors as rows; None for the axes
    max_size: int

    products = 1

    def check(self, n: int) -> None:
        check_dense(n, self.max_size, "cg")
        if self.V is not None and self.V.shape != (n, n):
            raise ValueError(
                f"directions must have one row for each variable, shape ({n}, {n}), but has shape "
                f"{self.V.shape}."
            )

    def _vector(self, k: Array, x: Tree) -> Array:
        if self.V is None:
            return vectors.ravel(axis(k, x))
        row = lax.dynamic_index_in_dim(self.V, k, keepdims=False)
        return normalized(vectors.cast(row, vectors.scalar_dtype(x)))

    def fresh(self, x: Tree) -> Conjugated:
        blank = jnp.zeros((vectors.size(x),) * 2, vectors.scalar_dtype(x))
        return Conjugated(blank, blank, self._vector(jnp.zeros((), jnp.int32), x))

    def leg(self, memory: Conjugated, place: Place) -> Leg:
        return Leg(vectors.unravel(memory.due, place.x), place.k == len(memory.D) - 1)

    def learn(self, problem: Problem, memory: Conjugated, place: Place, walked: Walked) -> Tree:
        d, n = memory.due, len(memory.D)
        Qd = vectors.ravel(problem.hessian_operator(place.x)(vectors.unravel(d, place.x)))
        dQd = jnp.sum(d * Qd)
        # Nothing can be conjugate to a direction without positive curvature.
        convex = dQd > float(jnp.finfo(d.dtype).eps) * jnp.sum(abs(d * Qd))
        D = lax.dynamic_update_index_in_dim(memory.D, d, place.k, 0)
        W = lax.dynamic_update_index_in_dim(memory.W, jnp.where(convex, Qd / dQd, 0), place.k, 0)

        k = jnp.where(walked.last, 0, place.k + 1)
        v, earlier = self._vector(k, place.x), jnp.arange(n, dtype=k.dtype) < k
        for _ in range(2):  # The second pass removes what rounding left of the first.
            v -= vectors.matmul(jnp.where(earlier, vectors.matmul(W, v), 0), D)
        return Conjugated(D, W, normalized(v))


class Found(NamedTuple):
    """The directions of this cycle, as the first ``j`` rows."""

    D: Array
    j: Array


@part
class Zangwill(DirectionSet):
    """Round j searches along −g, then d₁ … dⱼ, then the round's whole move, which is dⱼ₊₁."""

    max_size: int

    def check(self, n: int) -> None:
        check_dense(n, self.max_size, "partan")

    def fresh(self, x: Tree) -> Found:
        blank = jnp.zeros((vectors.size(x),) * 2, vectors.scalar_dtype(x))
        return Found(blank, jnp.zeros((), jnp.int32))

    def leg(self, memory: Found, place: Place) -> Leg:
        j, k = memory.j, place.k
        known = lax.dynamic_index_in_dim(memory.D, jnp.maximum(k - 1, 0), keepdims=False)
        d = vectors.where(k > j, place.s, vectors.unravel(known, place.x))
        d = vectors.where(k == 0, vectors.widen(place.g), d)
        return Leg(d, (j == 0) | (k > j), jnp.where(k > j, vectors.max_norm(place.s), 0))

    def learn(self, problem: Problem, memory: Found, place: Place, walked: Walked) -> Found:
        # Row j is free until the round ends, and then holds the round's move.
        D = lax.dynamic_update_index_in_dim(
            memory.D, normalized(vectors.ravel(place.s)), memory.j, 0
        )
        return Found(D, (memory.j + walked.last.astype(jnp.int32)) % len(D))


class Tangent(NamedTuple):
    """The previous round's move, and the rounds since the last restart."""

    s: Tree
    rounds: Array


@part
class ParallelTangents(DirectionSet):
    """Search along −g to z, then along the line from the iterate before last through z."""

    restart: int | None

    iterates_rounds = True

    def fresh(self, x: Tree) -> Tangent:
        return Tangent(vectors.zeros(x), jnp.zeros((), jnp.int32))

    def leg(self, memory: Tangent, place: Place) -> Leg:
        first, chord = place.k == 0, vectors.add(place.s, memory.s)
        d = vectors.where(first, vectors.widen(place.g), chord)
        return Leg(d, ~first | (memory.rounds == 0), jnp.where(first, 0, vectors.max_norm(place.s)))

    def learn(self, problem: Problem, memory: Tangent, place: Place, walked: Walked) -> Tangent:
        period = self.restart or max(vectors.size(place.x), 2)
        return vectors.where(walked.last, Tangent(place.s, (memory.rounds + 1) % period), memory)
