"""The conditions that hold at a minimum, in the form that `implicit.attach` differentiates."""

from jax import Array

from qnopt.core import implicit
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.core.solver import Answer


@part
class Stationarity:
    """∇f(x) = 0."""

    problem: Problem

    @property
    def forward(self) -> bool:
        return self.problem.forward

    def residual(self, x: Tree) -> Tree:
        return self.problem.gradient(x)

    def lagrangian(self, x: Tree) -> Array:
        return self.problem.value(x)[0]

    def extras(self, x: Tree) -> Tree:
        return self.problem.value(x)[1]


def differentiable(problem: Problem, answer: Answer, success: Array) -> Answer:
    """``answer`` with derivatives with respect to everything that ``problem`` reads."""
    x, value, aux = implicit.attach(
        Stationarity(problem), answer.x, success, answer.value, answer.aux
    )
    return answer._replace(x=x, value=value, aux=aux)
