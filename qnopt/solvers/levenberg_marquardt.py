"""Levenberg and Marquardt's method: the trust region on the Gauss–Newton model, within bounds."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnopt.core import vectors
from qnopt.core.checks import DENSE_LIMIT, check_choice, check_count
from qnopt.core.parts import Tree, is_traced, part
from qnopt.core.problem import Problem
from qnopt.core.solver import Solver
from qnopt.core.state import PROBE, State
from qnopt.core.status import Status, first_of
from qnopt.core.stopping import Tolerances
from qnopt.core.variables import as_variables
from qnopt.solvers.second_order import RadiusOptions, radius_control
from qnopt.solvers.trust import TrustRegion
from qnopt.trustregion.gauss_newton import GaussNewton, LevenbergMarquardt


class FitOptions(RadiusOptions, total=False):
    """The options of `qnopt.least_squares`."""

    x_scale: Any


@part
class BoxedTrustRegion(TrustRegion):
    """A trust region whose step rule keeps within the problem's bounds, if it has any."""

    handles_bounds = True

    def along(self, problem: Problem, x: Tree, s: Tree) -> Tree:
        point, box = super().along(problem, x, s), problem.bounds
        if box is None:
            return point

        def landed(point: Array, s: Array, low: Array, high: Array, *room: Array) -> Array:
            # x + (bound − x) need not round to the bound.
            return jnp.where(s <= room[0], low, jnp.where(s >= room[1], high, point))

        room = (vectors.subtract(side, x) for side in (box.lower, box.upper))
        return box.clip(jax.tree.map(landed, point, s, box.lower, box.upper, *room))

    def settle(self, problem: Problem, state: State, tolerances: Tolerances) -> State:
        state = super().settle(problem, state, tolerances)
        if problem.bounds is None:
            return state
        empty = problem.bounds.is_empty()
        status = first_of((empty, Status.INFEASIBLE), otherwise=state.status)
        return state._replace(status=status, phase=jnp.where(empty, PROBE, state.phase))


def _raveled_scale(x_scale: Any, x: Tree) -> Array | None:
    if isinstance(x_scale, str):
        check_choice("x_scale", x_scale, ["jac"])
        return None
    n, scale = vectors.size(x), vectors.ravel(as_variables(x_scale)[0])
    if scale.size not in (1, n):
        raise ValueError(
            f"x_scale must be 'jac', a number or one number for each of the {n} variables, but "
            f"has {scale.size} entries."
        )
    if not is_traced(scale) and not ((np.asarray(scale) > 0) & np.isfinite(scale)).all():
        raise ValueError(f"x_scale must be positive and finite, but is {x_scale!r}.")
    return jnp.broadcast_to(scale, (n,))


def levenberg_marquardt(x: Tree, **options: Unpack[FitOptions]) -> Solver:
    """The solver of `qnopt.least_squares`, for variables like ``x``."""
    model = GaussNewton(
        _raveled_scale(options.get("x_scale", "jac"), x),
        check_count("max_size", options.get("max_size", DENSE_LIMIT)),
    )
    # Fits often follow long curved valleys, where a radius cut too hard is slow to recover.
    control = radius_control({"shrink": 0.4, "eta": 1e-3, **options})
    return BoxedTrustRegion("levenberg-marquardt", model, LevenbergMarquardt(), control)
