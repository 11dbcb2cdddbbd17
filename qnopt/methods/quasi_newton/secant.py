"""A secant pair, and the protocol of a formula that updates a matrix with it.

After a step s that changed the gradient by y, an update gives H₊y = s. Swapping H with B = H⁻¹ and
s with y turns DFP's formula into BFGS for B, which is how trust regions and SQP use it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.linalg import RankTwo
from qnopt.linalg.low_rank import PairChange

# Powell's (1978) damping keeps at least this share of the model's curvature along a step.
DAMPING = 0.2


class SecantPair(NamedTuple):
    """A step with what an update needs of it, over the raveled variables."""

    s: Array
    y: Array
    Hy: Array
    sy: Array
    yHy: Array
    sBs: Array  # exact if s is along −Hg; otherwise a lower bound
    k: Any = 0  # the updates made since H was last reset


def swapped_pair(s: Array, y: Array, Bs: Array) -> SecantPair:
    """The pair on which a formula for H updates B."""
    sy, sBs = jnp.sum(s * y), jnp.sum(s * Bs)
    return SecantPair(y, s, Bs, sy, sBs, sy * (sy / sBs))


def rescaled(pair: SecantPair, factor: Array) -> SecantPair:
    """``pair`` for the matrix ``factor``·H."""
    return pair._replace(Hy=factor * pair.Hy, yHy=factor * pair.yHy, sBs=pair.sBs / factor)


def damped(pair: SecantPair) -> SecantPair:
    """Powell's damping: move s towards Hy until sᵀy ≥ 0.2·yᵀHy, so that H₊ is positive definite."""
    s, _, Hy, sy, yHy, sBs, _ = pair
    t = jnp.where(sy < DAMPING * yHy, (1 - DAMPING) * yHy / (yHy - sy), 1)
    sBs = t * t * sBs + 2 * t * (1 - t) * sy + (1 - t) ** 2 * yHy
    return pair._replace(s=t * s + (1 - t) * Hy, sy=t * sy + (1 - t) * yHy, sBs=sBs)


class Update:
    """A formula for H₊. One that needs of H only its product with y defines ``__call__``."""

    definite = True  # whether it keeps H positive definite
    grows = False  # whether it scales up an H that is too small
    needs_matrix = False  # whether it has no `as_pair`

    def __call__(self, pair: SecantPair) -> RankTwo:
        raise NotImplementedError

    def as_pair(self, pair: SecantPair) -> PairChange:
        """The same change, in terms of two vectors."""
        raise NotImplementedError

    def apply(
        self, H: Array, factor: Array, pair: SecantPair, wanted: Array, g: Array, Hg: Array
    ) -> tuple[Array, Array, Array]:
        """Update ``factor``·H, if ``wanted`` and possible; return H₊, H₊g and whether it was."""
        change = self(pair)
        change = change._replace(gamma=change.gamma * factor).unless_invalid(wanted)
        return change.applied(H), change.times(g, Hg), change.valid
