"""When a constraint counts as met, and the KKT figures that a result reports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnopt.constraints.general import Constraints, no_constraints
from qnopt.core import vectors
from qnopt.core.parts import Tree
from qnopt.core.problem import Problem
from qnopt.core.solver import Answer


class Allowance(NamedTuple):
    """Violations, row by row."""

    rounding: Array  # what rounding alone explains
    wanted: Array  # a solve goes on until it is within this
    tolerated: Array  # one that can get no further still counts as feasible within this
    remote: Array  # and one that runs away to infinity follows the constraints within this


def allowance(x: Tree, c: Array, leverage: Array, size: Array, ctol: Any) -> Allowance:
    """The violations to allow at ``x``. Unless ``ctol`` is set, they follow each row's scale.

    Args:
        x: the point.
        c: the rows' values there.
        leverage: how much they change when every variable moves by its own size.
        size: the largest magnitudes seen in them, for terms that cancel where x is zero.
        ctol: the user's absolute tolerance, or ``None``.
    """
    eps, magnitude = vectors.epsilon(x), leverage + abs(c)
    if ctol is not None:
        given = jnp.full_like(c, vectors.cast(ctol, c.dtype))
        return Allowance(jnp.minimum(eps * magnitude, given), given, given, leverage / 10)
    digits = max(30 * vectors.epsilon(c), eps)
    wanted = digits * magnitude + max(digits, 1e-10) * jnp.minimum(size, 1)
    return Allowance(eps * magnitude, wanted, wanted * (1000 if eps < 1e-10 else 10), leverage / 10)


def rows_of(problem: Problem, x: Tree) -> Constraints:
    """The constraints of ``problem``; zero rows if it has none."""
    return no_constraints(x) if problem.constraints is None else problem.constraints


def off_bounds(problem: Problem, x: Tree, v: Tree) -> Tree:
    """``v`` without the entries of the variables that lie on a bound."""
    if problem.bounds is None:
        return v
    return jax.tree.map(lambda side, v: jnp.where(side == 0, v, 0), problem.bounds.sides(x, v), v)


def gaps(rows: Constraints, c: Array, multipliers: Array) -> Array:
    """How far each row is from where it must be: on its limit if it has a multiplier."""
    return abs(jnp.where(multipliers == 0, rows.excess(c), c - rows.held_at(multipliers)))


def with_kkt(
    answer: Answer, rows: Constraints, c: Array, multipliers: Array, residual: Array
) -> Answer:
    """``answer`` with its KKT figures. ``residual`` is the largest free entry of ∇f − Jᵀλ."""
    violation = vectors.max_norm(rows.excess(c))
    unused = jnp.where(rows.excess(c) == 0, gaps(rows, c, multipliers), 0)
    slack = vectors.max_norm(multipliers * unused)
    kkt = jnp.maximum(jnp.maximum(residual, slack), violation)
    return answer._replace(multipliers=multipliers, violation=violation, kkt_residual=kkt)
