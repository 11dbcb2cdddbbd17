"""The line search of SQP, on the merit function f + Σ wᵢ·violationᵢ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.constraints.general import Constraints
from qnopt.core.parts import part
from qnopt.core.vectors import matmul
from qnopt.linesearch.protocol import Line, LineSearch, Ray, Trial, decreases, verdict


@part
class Backtracking(LineSearch):
    """Armijo's rule. The merit function has kinks, so only its values place the next trial."""

    def start(self, line: Line, ray: Ray) -> tuple[Array, Array]:
        return line.guess, jnp.full_like(line.f0, 0.1)

    def tell(self, line: Line, memory: Array, trial: Trial) -> tuple[Array, Array, Array]:
        # ``memory`` is the deepest cut allowed. It deepens for as long as it is what limits.
        drop = -trial.step * line.slope0
        parabola = drop / (2 * (trial.f - line.f0 + drop))
        step = trial.step * jnp.where(parabola > memory, jnp.minimum(parabola, 0.5), memory)
        deepest = jnp.where(parabola > memory, 0.1, jnp.maximum(memory / 2, 1e-4))
        return verdict(decreases(line, trial, 1e-4), ~(step > line.shortest)), step, deepest


class Arc(NamedTuple):
    """The path x + αd + α²·bend over the raveled variables, and the weights along it.

    A good step can raise the merit function only because the constraints are curved (the Maratos
    effect). ``bend`` is then set to the second-order correction, which returns to them.
    """

    d: Array
    bend: Array
    weights: Array
    J: Array  # the factors of the quadratic program, which give the correction
    R: Array
    expected: Array  # the rows' values at α = 1, if they were linear

    def at(self, step: Array) -> Array:
        return step * (self.d + step * self.bend)

    def penalty(self, rows: Constraints, c: Array) -> Array:
        """What the merit function adds to f where the rows have the values ``c``."""
        return jnp.sum(self.weights * abs(rows.excess(c)))

    def correction(self, c: Array) -> Array:
        """The shortest step, in the metric of B, from values ``c`` to the expected ones."""
        return matmul(self.J, matmul(self.expected - c, self.R))
