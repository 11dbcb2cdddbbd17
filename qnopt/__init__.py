"""Differentiable quasi-Newton, Newton and constrained optimizers for JAX."""

from qnopt import linesearch
from qnopt.api.minimize import minimize
from qnopt.core.result import Result
from qnopt.core.solver import Solver
from qnopt.core.state import State
from qnopt.core.status import Status
from qnopt.solvers.quasi_newton import bfgs, lbfgs, ssbfgs, ssbroyden

__version__ = "0.1.0"

__all__ = [
    "Result",
    "Solver",
    "State",
    "Status",
    "bfgs",
    "lbfgs",
    "linesearch",
    "minimize",
    "ssbfgs",
    "ssbroyden",
]
