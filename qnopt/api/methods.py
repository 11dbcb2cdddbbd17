"""The method table: every name that ``method=`` takes."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, get_args

from qnopt.core.checks import unknown
from qnopt.core.solver import Solver
from qnopt.solvers import quasi_newton

METHODS: dict[str, Callable[..., Solver]] = {
    "bfgs": quasi_newton.bfgs,
    "ssbfgs": quasi_newton.ssbfgs,
    "ssbroyden": quasi_newton.ssbroyden,
    "lbfgs": quasi_newton.lbfgs,
}

# Other spellings.
ALIASES = {"l-bfgs": "lbfgs"}

# Up to this many variables a dense matrix repays its cost in fewer evaluations.
_DENSE_DEFAULT = 1000


def default_method(n: int, bounded: bool = False, constrained: bool = False) -> str:
    """The method for ``n`` variables when the user names none."""
    return "bfgs" if n <= _DENSE_DEFAULT else "lbfgs"


def canonical_name(method: str) -> str:
    """The table's spelling of ``method``; raises if there is none."""
    name = method.lower().replace("_", "-")
    name = ALIASES.get(name, name)
    if name not in METHODS:
        raise ValueError(unknown("method", method, METHODS))
    return name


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
                raise ValueError(unknown(f"{name} option", key, known))
    return METHODS[name](**(options or {}))
