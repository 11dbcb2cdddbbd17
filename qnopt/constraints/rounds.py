"""What an outer method does between two rounds: judge the point, and set the next terms."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.constraints import feasibility
from qnopt.constraints.feasibility import Allowance
from qnopt.constraints.linearization import Linearization, linearize, refine
from qnopt.constraints.subproblem import Seen, Terms, steepest
from qnopt.core import vectors
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.core.status import Status, first_of, is_running, is_success

# The start may be far from typical, so in these first rounds the scales may also fall.
_CALIBRATION = 4
_HIGHEST_LEVEL = 1e20
_MOST_ROUNDS = 1000
# A barrier's last slacks: at least this many roundings, and at most this many tolerated violations.
_THINNEST, _WIDEST = 50, 4


class Round(NamedTuple):
    """The terms of the current round, and what the last one found."""

    terms: Terms
    norms: Array  # the typical length of each row of the Jacobian
    size: Array  # the largest magnitude seen in each row
    reach: Array  # the size of x at the start
    wanted: Array  # the violations to get below
    estimates: Array  # the multipliers that the last round's terms implied
    multipliers: Array  # those refined, and zero for idle rows
    residual: Array  # the largest entry of the Lagrangian's gradient with them
    error: Array  # the largest gap of a penalized row, as a distance in x
    forcing: Array  # the round may end at a gradient this small beside the change that it brings
    stalls: Array  # successive rounds that could not reduce it
    number: Array  # of rounds so far


def _reach(x: Tree) -> Array:
    return jnp.maximum(1, vectors.max_norm(x))


def _lowest_shrink(terms: Terms, slack: Array, gaps: Array, allowed: Allowance) -> Array:
    """The factor on μ that would leave the thinnest barred slack just clear of rounding.

    It is zero if that would leave another row far from its limit, since all rows share one μ.
    The ``gaps`` are weighted by how much of the gradient each row bears.
    """
    if terms.inside is None:
        return jnp.zeros((), slack.dtype)
    lowest = vectors.max_norm(jnp.where(terms.inside, _THINNEST * allowed.rounding / slack, 0))
    left = jnp.where(terms.inside, jnp.minimum(lowest, 1) * gaps, 0)
    return jnp.where(jnp.all(left <= _WIDEST * allowed.tolerated), lowest, 0)


@part
class Schedule:
    """How the terms change from round to round.

    Attributes:
        rho: the first weight of the penalty.
        growth: the factor by which it grows.
        shifting: whether multipliers are carried over, so that it need not grow for ever.
        mu: the first weight of the barrier, or ``None`` for no barrier.
        shrink: the factor by which that falls.
        ctol: the user's tolerance for violations, or ``None``.
    """

    rho: Any
    growth: Any
    shifting: bool
    ctol: Any
    mu: Any = None
    shrink: Any = 1.0

    def _allowance(self, x: Tree, at: Linearization, size: Array) -> Allowance:
        allowed = feasibility.allowance(x, at.c, at.leverage, size, self.ctol)
        if self.shifting and self.mu is None:
            return allowed
        # Without multipliers every further digit costs a digit of conditioning.
        return allowed._replace(wanted=jnp.maximum(allowed.wanted, allowed.tolerated / 10))

    def first(self, problem: Problem, x: Tree) -> Round:
        """The round that starts at ``x``."""
        rows, at = problem.constraints, linearize(problem.constraints, x)
        excess, slack, reach = abs(rows.excess(at.c)), rows.slack(at.c), _reach(x)
        # A row with no slope here is sized by its value.
        guess = jnp.where((slack != 0) & (slack < jnp.inf), abs(slack) / reach, 1)
        norms = jnp.maximum(at.norms, excess / reach)
        norms, size = jnp.where(norms > 0, norms, guess), at.norms + excess
        allowed = self._allowance(x, at, size)
        zero, zeros = jnp.zeros_like(reach), jnp.zeros_like(size)
        terms = Terms(
            *(zero, 1 / norms / norms / reach, vectors.cast(self.rho, zero.dtype), zeros),
            reach * vectors.cast(0 if self.mu is None else self.mu, zero.dtype),
            None if self.mu is None else slack > allowed.tolerated,
            1e3 * reach * (norms + guess),
        )
        count, inf = jnp.zeros((), jnp.int32), zero + jnp.inf
        return Round(
            terms,
            norms,
            size,
            reach,
            allowed.wanted,
            zeros,
            zeros,
            inf,
            inf,
            zero + 0.1,
            count,
            count,
        )

    def close(
        self, problem: Problem, last: Round, x: Tree, seen: Seen, inner_status: Array
    ) -> tuple[Round, Array, Array]:
        """End a round at ``x``. Returns the next, the status, and whether to go back first."""
        rows, terms, at = problem.constraints, last.terms, linearize(problem.constraints, x)
        c, eps = seen.c, vectors.epsilon(x)
        excess = abs(rows.excess(c))
        size = jnp.maximum(last.size, at.norms + excess)
        allowed = self._allowance(x, at, size)
        estimates, (gaps, active) = terms.evaluate(rows, c)[1], terms.progress(rows, c)
        penalized = gaps if terms.inside is None else jnp.where(terms.inside, 0, gaps)
        share = jnp.clip(abs(estimates) * at.norms / terms.force, 0.1, 1)
        lowest = _lowest_shrink(terms, rows.slack(c), share * gaps, allowed)
        spent = lowest > 0.5  # A lower barrier would resolve nothing.
        met = jnp.all(gaps <= allowed.wanted)
        close = jnp.all(jnp.where(spent, penalized, gaps) <= allowed.tolerated)

        # Rows that push against each other or against the bounds cannot be met near here.
        push = vectors.max_norm(problem.free_gradient(x, at.transposed(-estimates)))
        opposed = push <= 1e-3 * vectors.max_norm(estimates * last.norms)
        pending = jnp.any(penalized > allowed.wanted)
        error = vectors.max_norm(penalized / last.norms)
        stalls = jnp.where(
            pending & (error > 0.9 * last.error) & (close | opposed), last.stalls + 1, 0
        )
        # An inner solver that is stuck at a huge negative value also reports a runaway.
        gone = (_reach(x) > 100 * last.reach) | (
            seen.value < -(float(jnp.finfo(c.dtype).max) ** 0.75)
        )
        runaway = gone & (inner_status == int(Status.UNBOUNDED))
        broken = inner_status == int(Status.NON_FINITE)
        exhausted = (stalls >= jnp.where(close, 3, 8)) | broken
        exhausted |= (terms.level >= _HIGHEST_LEVEL) | (last.number >= _MOST_ROUNDS)
        exhausted |= (terms.inside is not None) & (terms.mu < eps**2 / _HIGHEST_LEVEL**0.5)
        exhausted |= spent & ~pending & ~is_running(inner_status)
        ending = exhausted | (met & ~is_running(inner_status))

        # Under a stiff penalty, rounding can put an active row on either side of its limit.
        active |= rows.slack(c) <= allowed.rounding
        multipliers, residual, held = _fit_multipliers(
            problem, x, seen, at, estimates, active, ending
        )
        balanced = residual <= eps ** (1 / 3) * held
        # In a valley as narrow as a stiff penalty makes it, rounding can stop a solver anywhere.
        doubtful = jnp.any(active) & (residual > eps**0.2 * jnp.maximum(terms.force, held))
        doubtful &= inner_status == int(Status.PRECISION_LIMIT)
        solved = is_success(inner_status) & ~doubtful
        status = first_of(
            (broken & ((last.number == 0) | met), Status.NON_FINITE),
            (runaway & jnp.all(excess <= allowed.remote), Status.UNBOUNDED),
            (~ending, Status.RUNNING),
            (met & solved, inner_status),
            (close & (solved | balanced), Status.PRECISION_LIMIT),
            (jnp.any(excess > allowed.tolerated) & (opposed | runaway | broken), Status.INFEASIBLE),
            otherwise=Status.SEARCH_FAILED,
        )

        found = last._replace(
            size=size,
            wanted=allowed.wanted,
            estimates=estimates,
            multipliers=multipliers,
            residual=residual,
            stalls=stalls,
            number=last.number + 1,
        )
        following = self._next(problem, found, seen, at, allowed, gaps, penalized, lowest)
        following = vectors.where(is_running(status), following, found._replace(stalls=0 * stalls))
        # A penalty too weak to hold the objective is raised, and the round is run again.
        retreat = runaway & is_running(status)
        again = last._replace(terms=terms._replace(level=100 * terms.level), number=found.number)
        return vectors.where(retreat, again, following), status, retreat

    def _next(
        self,
        problem: Problem,
        last: Round,
        seen: Seen,
        at: Linearization,
        allowed: Allowance,
        gaps: Array,
        penalized: Array,
        lowest: Array,
    ) -> Round:
        """The round after ``last``, which left ``gaps``; those of barriers are not penalized."""
        terms, dtype = last.terms, gaps.dtype
        decay = jnp.where(last.number <= _CALIBRATION, 0.1, 1).astype(dtype)
        force = jnp.maximum(decay * terms.force, steepest(seen.grad))
        norms = jnp.maximum(decay * last.norms, at.norms)
        pending, barred = (jnp.any(a > allowed.wanted) for a in (penalized, gaps - penalized))
        slow = pending & (vectors.max_norm(penalized / last.norms) > last.error / 2)
        growth = jnp.where(slow if self.shifting else pending, vectors.cast(self.growth, dtype), 1)
        shrink = jnp.where(barred, jnp.clip(vectors.cast(self.shrink, dtype), lowest, 1), 1)
        terms = terms._replace(
            force=force,
            unit=terms.unit * (last.norms / norms) ** 2,
            level=growth * terms.level,
            shifts=last.estimates if self.shifting else terms.shifts,
            mu=shrink * terms.mu * (terms.force / force),
        )
        if terms.inside is not None:
            clear = problem.constraints.slack(seen.c) > allowed.tolerated
            terms = terms._replace(inside=terms.inside | (clear & (last.estimates == 0)))
        # Progress may be slow because rounds end too soon. A stiffer penalty alone worsens that.
        forcing = jnp.where(slow, last.forcing / 10, last.forcing)
        error = vectors.max_norm(penalized / norms)
        return last._replace(terms=terms, norms=norms, error=error, forcing=forcing)


def _fit_multipliers(
    problem: Problem,
    x: Tree,
    seen: Seen,
    at: Linearization,
    estimates: Array,
    active: Array,
    final: Array,
) -> tuple[Array, Array, Array]:
    """Multipliers to report, the Lagrangian's gradient with them, and the force that they bear."""
    rows, g = problem.constraints, seen.grad
    off_bounds = functools.partial(feasibility.off_bounds, problem, x)

    def judged(multipliers: Array) -> tuple[Array, Array, Array]:
        borne = at.transposed(multipliers)
        residual = problem.free_gradient(x, vectors.subtract(g, borne))
        return multipliers, vectors.max_norm(residual), vectors.max_norm(off_bounds(borne))

    start = jnp.where(active, estimates, 0)
    fitted = refine(at, g, off_bounds, start, active, final)
    at_lower = seen.c - rows.lower <= rows.upper - seen.c
    fitted = jnp.where(rows.equality | ((fitted > 0) == at_lower), fitted, 0)
    plain, refined = judged(start), judged(fitted)
    return vectors.where(refined[1] < plain[1], refined, plain)
