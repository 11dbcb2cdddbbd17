"""Differentiable quasi-Newton, Newton and constrained optimizers for JAX."""

import importlib

from qnopt import analysis, linesearch, transforms
from qnopt.api.compare import compare
from qnopt.api.least_squares import least_squares
from qnopt.api.minimize import minimize
from qnopt.api.multistart import multistart
from qnopt.api.scalar import bracket, minimize_scalar
from qnopt.constraints.bounds import Bounds
from qnopt.core.result import Result
from qnopt.core.solver import Solver
from qnopt.core.state import State
from qnopt.core.status import Status
from qnopt.interop.numpy import from_numpy
from qnopt.interop.optax import as_optax
from qnopt.solvers.constrained import augmented_lagrangian, barrier, l_bfgs_b, penalty, sqp
from qnopt.solvers.direction_sets import (
    conjugate_directions,
    coordinate,
    hooke_jeeves,
    partan,
    rosenbrock,
    zangwill,
)
from qnopt.solvers.gradient import (
    cg,
    fletcher_reeves,
    memoryless_bfgs,
    polak_ribiere,
    steepest_descent,
)
from qnopt.solvers.quasi_newton import (
    bfgs,
    broyden,
    dfp,
    lbfgs,
    quasi_newton,
    self_scaling,
    sr1,
    ssbfgs,
    ssbroyden,
)
from qnopt.solvers.second_order import (
    damped_newton,
    dogleg,
    newton,
    newton_cg,
    subspace_newton,
    trust_exact,
    trust_ncg,
)

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "Result",
    "Solver",
    "State",
    "Status",
    "analysis",
    "as_optax",
    "augmented_lagrangian",
    "barrier",
    "bfgs",
    "bracket",
    "broyden",
    "cg",
    "compare",
    "conjugate_directions",
    "coordinate",
    "damped_newton",
    "dfp",
    "dogleg",
    "fletcher_reeves",
    "from_numpy",
    "hooke_jeeves",
    "l_bfgs_b",
    "lbfgs",
    "least_squares",
    "linesearch",
    "memoryless_bfgs",
    "minimize",
    "minimize_scalar",
    "multistart",
    "newton",
    "newton_cg",
    "partan",
    "penalty",
    "polak_ribiere",
    "quasi_newton",
    "rosenbrock",
    "self_scaling",
    "sqp",
    "sr1",
    "ssbfgs",
    "ssbroyden",
    "steepest_descent",
    "subspace_newton",
    "transforms",
    "trust_exact",
    "trust_ncg",
    "zangwill",
]


def __getattr__(name: str) -> object:
    """``qnopt.plot`` loads on first use, because it needs matplotlib."""
    if name == "plot":
        return importlib.import_module("qnopt.plot")
    raise AttributeError(f"module 'qnopt' has no attribute {name!r}")
