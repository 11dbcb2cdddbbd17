"""The symmetric rank-one update."""

from typing import Any, Unpack

import jax.numpy as jnp

from qnopt.checks import check_number
from qnopt.core import Solver
from qnopt.linalg import ROUNDINGS, RankTwo, vectors
from qnopt.linalg.low_rank import PairChange
from qnopt.methods.quasi_newton.dense import DenseOptions, dense_solver
from qnopt.methods.quasi_newton.secant import SecantPair, Update
from qnopt.tracing import component


@component
class SymmetricRankOne(Update):
    """See `sr1`. It is its own complement: the same formula updates B."""

    skip: Any = 1e-8  # Nocedal and Wright's suggestion (2006, §6.2)

    definite = False

    def __call__(self, pair: SecantPair) -> RankTwo:
        u = pair.s - pair.Hy
        uy, zero = jnp.sum(u * pair.y), jnp.zeros_like(u)
        rounding = ROUNDINGS * vectors.epsilon(uy) * jnp.sum(abs(pair.s * pair.y))
        safe = abs(uy) > self.skip * jnp.sum(abs(u * pair.y)) + rounding
        u, v = jnp.where(safe, u, 0), jnp.where(safe, u / jnp.where(safe, uy, 1), 0)
        # Scaling H by sᵀy/yᵀHy makes uᵀy zero. That pair has done its work, so the scaling stands.
        valid = safe | ((pair.sy > 0) & jnp.isfinite(uy))
        return RankTwo(jnp.ones_like(uy), u, v, zero, zero, valid)

    def as_pair(self, pair: SecantPair) -> PairChange:
        gamma, u, v, _, _, valid = self(pair)
        return PairChange(gamma, (u, v), jnp.asarray([[0, 0.5], [0.5, 0]], u.dtype), valid)


def sr1(skip: float = 1e-8, **options: Unpack[DenseOptions]) -> Solver:
    """The symmetric rank-one update, which Conn, Gould and Toint (1991) analyse.

        H₊ = H + uuᵀ/uᵀy,    u = s − Hy

    H may become indefinite; a direction that points uphill is then reversed.

    Args:
        skip: leave H as it is when |uᵀy| < ``skip``·Σ|uᵢyᵢ|.
        **options: as in `broyden`.
    """
    check_number("skip", skip)
    return dense_solver("sr1", SymmetricRankOne(skip), options)
