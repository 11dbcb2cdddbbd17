"""The method table: every name that ``method=`` takes."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, get_args

from qnopt.core.checks import unknown
from qnopt.core.solver import Solver
from qnopt.interop.scipy import COMMON_OPTIONS, UNSUPPORTED
from qnopt.solvers import constrained as constrained_methods
from qnopt.solvers import direction_sets, gradient, quasi_newton, second_order

METHODS: dict[str, Callable[..., Solver]] = {
    "steepest-descent": gradient.steepest_descent,
    "cg": gradient.cg,
    "fletcher-reeves": gradient.fletcher_reeves,
    "polak-ribiere": gradient.polak_ribiere,
    "memoryless-bfgs": gradient.memoryless_bfgs,
    "bfgs": quasi_newton.bfgs,
    "dfp": quasi_newton.dfp,
    "broyden": quasi_newton.broyden,
    "sr1": quasi_newton.sr1,
    "self-scaling": quasi_newton.self_scaling,
    "ssbfgs": quasi_newton.ssbfgs,
    "ssbroyden": quasi_newton.ssbroyden,
    "lbfgs": quasi_newton.lbfgs,
    "conjugate-directions": direction_sets.conjugate_directions,
    "zangwill": direction_sets.zangwill,
    "partan": direction_sets.partan,
    "coordinate": direction_sets.coordinate,
    "hooke-jeeves": direction_sets.hooke_jeeves,
    "rosenbrock": direction_sets.rosenbrock,
    "newton": second_order.newton,
    "damped-newton": second_order.damped_newton,
    "newton-cg": second_order.newton_cg,
    "subspace-newton": second_order.subspace_newton,
    "dogleg": second_order.dogleg,
    "trust-exact": second_order.trust_exact,
    "trust-ncg": second_order.trust_ncg,
    "l-bfgs-b": constrained_methods.l_bfgs_b,
    "sqp": constrained_methods.sqp,
    "augmented-lagrangian": constrained_methods.augmented_lagrangian,
    "penalty": constrained_methods.penalty,
    "barrier": constrained_methods.barrier,
}

# Other spellings.
ALIASES = {"l-bfgs": "lbfgs", "lbfgsb": "l-bfgs-b", "slsqp": "sqp"}

# Up to this many variables a dense matrix repays its cost in fewer evaluations.
_DENSE_DEFAULT = 1000
_SQP_DEFAULT = 200


def default_method(n: int, bounded: bool = False, constrained: bool = False) -> str:
    """The method for ``n`` variables when the user names none."""
    if constrained:
        return "sqp" if n <= _SQP_DEFAULT else "augmented-lagrangian"
    if bounded:
        return "l-bfgs-b"
    return "ssbroyden" if n <= _DENSE_DEFAULT else "lbfgs"


def canonical_name(method: str) -> str:
    """The table's spelling of ``method``; raises if there is none."""
    name = method.lower().replace("_", "-")
    name = ALIASES.get(name, name)
    if name in UNSUPPORTED:
        raise ValueError(
            f"SciPy's method {method!r} is not supported. The nearest is {UNSUPPORTED[name]!r}."
        )
    if name not in METHODS:
        raise ValueError(unknown("method", method, METHODS))
    return name


def choose_solver(
    method: str | Solver | None,
    options: Mapping[str, Any] | None,
    n: int,
    bounded: bool,
    constrained: bool,
) -> Solver:
    """The solver for a problem. Raises rather than let it ignore bounds or constraints."""
    if method is None:
        method = default_method(n, bounded, constrained)
    if bounded and isinstance(method, str) and canonical_name(method) == "lbfgs":
        method = "l-bfgs-b"
    solver = as_solver(method, options)
    if bounded and solver.name == "lbfgs":
        solver = constrained_methods.with_bounds(solver)
    if constrained and not solver.handles_constraints:
        raise ValueError(
            f"Method {solver.name!r} cannot honour constraints. Use 'sqp', or "
            "'augmented-lagrangian' for a large problem."
        )
    if bounded and not solver.handles_bounds:
        raise ValueError(
            f"Method {solver.name!r} cannot honour bounds. Use 'l-bfgs-b' or 'sqp', or substitute "
            "the bounds away with qnopt.transforms."
        )
    return solver


def option_names(name: str) -> list[str]:
    """The keywords of a method's factory, including those it takes as a typed ``**options``."""
    names = []
    for parameter in inspect.signature(METHODS[name]).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            names += get_args(parameter.annotation)[0].__annotations__
        else:
            names.append(parameter.name)
    return names


def as_solver(method: str | Solver, options: Mapping[str, Any] | None = None) -> Solver:
    """The solver that a name with its options, or a solver itself, stands for."""
    if isinstance(method, Solver):
        if options:
            raise ValueError(
                f"options {sorted(options)} cannot be applied to a ready-made solver. Pass them "
                "to its factory, or name the method with a string."
            )
        return method
    if not isinstance(method, str):
        cure = " Call the factory, as in qnopt.bfgs()." if method in METHODS.values() else ""
        raise TypeError(f"method must be a name or a solver, but is {method!r}.{cure}")
    name = canonical_name(method)
    if options:
        known = option_names(name)
        for key in options:
            if key not in known:
                raise ValueError(unknown(f"{name} option", key, [*known, *COMMON_OPTIONS]))
    return METHODS[name](**(options or {}))


constrained_methods.RESOLVERS["inner"] = as_solver
