"""Limited-memory BFGS for the Lagrangian's Hessian, as B = γI + Σ(bbᵀ − aaᵀ).

That is the unrolled form of Nocedal and Wright (2006, §7.2). The pairs are damped as in SQP, so B
is positive definite.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnopt.linalg import matmul, vectors
from qnopt.methods.quasi_newton.secant import damped, swapped_pair


class Secants(NamedTuple):
    """The pairs, oldest first and zero if unused, and the B that they give."""

    s: Array
    y: Array
    gamma: Array
    vectors: Array  # the rows b, and then the rows a

    @property
    def signs(self) -> Array:
        """Those of the terms."""
        return jnp.repeat(jnp.array([1, -1], self.gamma.dtype), len(self.s))

    def times(self, v: Array) -> Array:
        """Bv."""
        return self.gamma * v + matmul(self.signs * matmul(self.vectors, v), self.vectors)

    def including(self, s: Array, y: Array) -> "Secants":
        """The model after the step ``s``, along which the gradient has changed by ``y``."""
        y = damped(swapped_pair(s, y, self.times(s))).s
        gamma = vectors.dot(s, y) / vectors.dot(s, s)
        S, Y = (jnp.vstack([old[1:], new]) for old, new in ((self.s, s), (self.y, y)))

        def unrolled(i: Array, model: Secants) -> Secants:
            pair = (v * _inverse_root(vectors.dot(S[i], v)) for v in (Y[i], model.times(S[i])))
            rows = model.vectors.at[jnp.stack([i, len(S) + i])].set(jnp.stack(list(pair)))
            return model._replace(vectors=rows)

        new = lax.fori_loop(0, len(S), unrolled, Secants(S, Y, gamma, 0 * self.vectors))
        return vectors.where((gamma > 0) & jnp.isfinite(jnp.sum(new.vectors)), new, self)


def _inverse_root(curvature: Array) -> Array:
    return jnp.where(curvature > 0, lax.rsqrt(curvature), 0)


def no_secants(memory: int, x: Array) -> Secants:
    """B = I."""
    zeros = jnp.zeros((memory, x.size), x.dtype)
    return Secants(zeros, zeros, jnp.ones((), x.dtype), jnp.vstack([zeros, zeros]))
