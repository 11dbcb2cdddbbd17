"""Direction-set methods: rounds of searches along directions that a rule supplies.

An iteration is one search that moves x, except in `partan`. The tolerances ``xtol`` and ``ftol``
apply to a whole round of searches.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from qnopt.core.checks import DENSE_LIMIT, check_count, check_period
from qnopt.core.parts import is_traced
from qnopt.core.solver import Solver
from qnopt.directionsets.conjugate import GramSchmidt, ParallelTangents, Zangwill
from qnopt.directionsets.orthogonal import Axes, Rotating
from qnopt.directionsets.protocol import DirectionSet
from qnopt.linesearch.choice import LineSearchLike, as_line_search
from qnopt.linesearch.rules import StepRule
from qnopt.linesearch.sectioning import brent
from qnopt.linesearch.wolfe import exact
from qnopt.solvers.rounds import Rounds


def _rounds(name: str, directions: DirectionSet, line_search: LineSearchLike) -> Solver:
    # Conjugacy rests on exact searches. Orthogonal sets lose nothing by stopping at three digits.
    search = as_line_search(line_search, exact() if directions.needs_gradient else brent(1e-3))
    # A fixed step has to be told which way is down.
    is_fixed = isinstance(search, StepRule) and not callable(search.rule)
    gradient = directions.needs_gradient or search.needs_slope or is_fixed
    return Rounds(name, directions, search, gradient)


def _checked_directions(V: Any) -> Any:
    if V is None:
        return None
    if is_traced(V):
        return jnp.asarray(V)
    A = np.asarray(V, float)
    if A.ndim != 2 or len(A) != A.shape[1] or not np.isfinite(A).all():
        raise ValueError(
            "directions must be a finite square matrix with one starting vector in each row, but "
            f"has shape {A.shape}."
        )
    sizes = abs(A).max(axis=1, keepdims=True)
    if not sizes.all() or np.linalg.matrix_rank(A / sizes) < len(A):
        raise ValueError(
            "directions must be linearly independent, or part of the space is never searched. "
            "Replace the rows that depend on others."
        )
    return jnp.asarray(A)


def conjugate_directions(
    directions: Any = None, *, line_search: LineSearchLike = None, max_size: int = DENSE_LIMIT
) -> Solver:
    """Searches along n vectors, each made conjugate to those before it by Gram–Schmidt.

        dₖ = vₖ − Σᵢ (vₖᵀQdᵢ / dᵢᵀQdᵢ) dᵢ

    Each Qdᵢ is one Hessian-vector product. A convex quadratic takes at most n iterations. The
    method keeps two n × n matrices.

    Args:
        directions: the starting vectors vₖ, as the rows of a matrix. Default: the axes.
        line_search: one from `qnopt.linesearch`, its name, or a step rule. Default: exact.
        max_size: refuse more variables than this.
    """
    conjugated = GramSchmidt(_checked_directions(directions), check_count("max_size", max_size))
    return _rounds("conjugate-directions", conjugated, line_search)


def zangwill(*, line_search: LineSearchLike = None, max_size: int = DENSE_LIMIT) -> Solver:
    """Zangwill's method, which builds conjugate directions from searches alone.

    With d₁ … dⱼ known, it searches along −g and then along each of them; the whole move is dⱼ₊₁,
    which it searches next. A cycle ends at dₙ, and so does a convex quadratic. Each search is an
    iteration, and the method keeps an n × n matrix.

    Args:
        line_search: one from `qnopt.linesearch`, its name, or a step rule. Default: exact.
        max_size: refuse more variables than this.
    """
    return _rounds("zangwill", Zangwill(check_count("max_size", max_size)), line_search)


def partan(restart: int | None = None, *, line_search: LineSearchLike = None) -> Solver:
    """The method of parallel tangents, in O(n) memory.

    An iteration searches from xₖ along −g to z, and from there along z − xₖ₋₁. On a convex
    quadratic its iterates are those of conjugate gradients.

    Args:
        restart: take a plain steepest-descent step every so many iterations. Default: n.
        line_search: one from `qnopt.linesearch`, its name, or a step rule. Default: exact.
    """
    return _rounds("partan", ParallelTangents(check_period("restart", restart)), line_search)


def coordinate(accelerate: int | None = 50, *, line_search: LineSearchLike = None) -> Solver:
    """Cyclic coordinate search, from values only and in O(n) memory. Each search is an iteration.

    The gradient is evaluated only if ``gtol`` is set or the line search needs a slope.

    Args:
        accelerate: after every so many sweeps, search along their joint move, which ends a
            crawl along a valley. ``None`` never does.
        line_search: one from `qnopt.linesearch`, its name, or a step rule. Default: Brent's.

    Examples:
        >>> import qnopt
        >>> f = lambda x: abs(x[0] - 1) + abs(x[1] + 2)
        >>> result = qnopt.minimize(f, [0.0, 0.0], method="coordinate")
        >>> [round(float(v), 4) for v in result.x], int(result.njev)
        ([1.0, -2.0], 0)
    """
    return _rounds("coordinate", Axes(check_period("accelerate", accelerate)), line_search)


def hooke_jeeves(*, line_search: LineSearchLike = None) -> Solver:
    """Hooke and Jeeves's pattern search with line searches, from values only, in O(n) memory.

    After each sweep over the axes it searches along the line through the ends of the last two
    sweeps. Otherwise it is like `coordinate`.

    Args:
        line_search: one from `qnopt.linesearch`, its name, or a step rule. Default: Brent's.
    """
    return _rounds("hooke-jeeves", Axes(1), line_search)


def rosenbrock(*, line_search: LineSearchLike = None, max_size: int = DENSE_LIMIT) -> Solver:
    """Rosenbrock's rotating directions with line searches, from values only.

    After each sweep over n orthogonal directions, they are turned so that the first follows the
    sweep's move. The method keeps an n × n matrix. Otherwise it is like `coordinate`.

    Args:
        line_search: one from `qnopt.linesearch`, its name, or a step rule. Default: Brent's.
        max_size: refuse more variables than this.
    """
    return _rounds("rosenbrock", Rotating(check_count("max_size", max_size)), line_search)
