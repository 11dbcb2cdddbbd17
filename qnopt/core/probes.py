"""The probes of a verification: where each lies, and what is learnt from it.

There are three kinds. The first find steps σ that change f by Δ, the least decrease that matters:
see `equilibration`.

Samples are gradients within about σ of x, each in the direction −r, where r is the least convex
combination of those so far, in units of Δ/σ. For a convex f, r is an ε-subgradient with ε near Δ,
and a probe along −r either lowers f by Δ or shortens r (Wolfe, 1975). On a quadratic the directions
are conjugate, so they find the floor of a valley, or negative curvature.

A variable on which f has ceased to depend is on a plateau, of which nothing local can tell. So
before any sample, a retreat tries such variables on the way back to their start.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnopt.core import equilibration
from qnopt.core.equilibration import MOST_PROBES
from qnopt.core.noise import BLURRED
from qnopt.core.scaling import NEAR_ZERO
from qnopt.core.state import State
from qnopt.core.status import first_of, is_running
from qnopt.core.termination import DEFAULT_STEP
from qnopt.linalg import Tree, vectors
from qnopt.linalg.hull import Hull, empty_hull
from qnopt.problems import Problem, scaled
from qnopt.tracing import chosen

SIZE, RETREAT, SAMPLE = range(3)
# n + 2 gradients settle any kink. Fewer are kept where they would not fit a core's cache, or where
# finding r would cost more than a cheap solve.
_MOST_GRADIENTS, _CACHED_ENTRIES = 48, 2**15
# Where f is smooth, n samples span every direction, and 2n leave room for rounding. The limits keep
# the check of a large solve a small part of it. At a kink, so many more for each gradient kept.
_FEWEST_SAMPLES, _MOST_SAMPLES, _SAMPLES_AT_KINK = 8, 24, 8
# The factor by which a probe is lengthened or shortened: ten of them lead from Δ to f.
_GROWTH = 8
# The factor by which each probe of a retreat comes nearer to the start. The well beside a plateau,
# as in the rate of an exponential, spans about a decade.
_RETREAT = 4


class Verification(NamedTuple):
    """``state.verification``."""

    start: Tree  # x₀
    sizes: Tree  # σ
    gradients: Hull
    slope: Array  # ‖r‖
    least: Array  # Δ
    weights: Any  # of the exact penalty, if there are constraints
    feasible: Array  # whether the method has met those
    claim: Array  # the status with which the method ended, if it has
    probes: Array  # for σ; once that has settled, `MOST_PROBES` and one more for each sample
    length: Array  # of the next step along −r, in units of σ; zero if there is none to take
    best_length: Array  # that of the probe which has refuted x, or zero
    best_f: Array  # its value, less that at x
    retreat: Array  # the number of the next probe back from a plateau; −1 if one may begin, else 0
    kinked: Array  # whether a sample has crossed a kink
    restarts: Array
    restart_f: Array  # the value at the last of them
    periodic_f: Array  # the value when the scale last came up for its periodic check


def empty(problem: Problem, x: Tree) -> Verification:
    """The memory of a solve that starts at ``x``. Zeros are valid too."""
    n, zero, count = vectors.size(x), vectors.scalar_zero(x), jnp.int32(0)
    kept = max(min(n + 3, _MOST_GRADIENTS, _CACHED_ENTRIES // n) // 2 * 2, 2)
    start, sizes = x, jax.tree.map(abs, vectors.zeros(x))
    weights, no = (
        problem.constraints and jnp.zeros_like(problem.constraints.lower),
        jnp.bool_(False),
    )
    return Verification(
        *(start, sizes, empty_hull(x, kept), zero, zero, weights, no),
        *(count, count, zero, zero, zero, count, no, count, zero, zero + jnp.inf),
    )


def _typical(state: State) -> Tree:
    return jax.tree.map(
        lambda a, b: jnp.maximum(abs(a), b), state.verification.start, state.x_scale
    )


def _size_of_f(state: State, g: Tree) -> Array:
    """|f| + Σ|gᵢxᵢ|, with a floor if f vanishes with its variables, as |x| does.

    A variable counts as zero far below its start. Its slope may hold only on its own small scale,
    as at a cusp or for a tiny factor. So it sets no floor for a size that others make up, nor one
    above all that f has been.
    """
    start = state.verification.start

    def change(x: Tree) -> Array:
        return vectors.total(lambda g, x: abs(g * x), g, x)

    def if_zero(x: Array, start: Array) -> Array:
        return jnp.where((abs(x) <= NEAR_ZERO * abs(start)) | (start == 0), x, 0)

    size = abs(state.value) + change(state.x)
    vanishing = size <= BLURRED * change(jax.tree.map(if_zero, state.x, start))
    floor = jnp.minimum(NEAR_ZERO * change(start), state.monitor.largest_f)
    return size + jnp.where(vanishing, floor, 0)


def begun(problem: Problem, state: State, g: Tree) -> Verification:
    """The memory before the first probe.

    Δ stands out from the noise of f, and shows in the ninth digit of f or of x.
    """
    v, x = state.verification, state.x
    size = _size_of_f(state, problem.free_gradient(x, g))
    least = BLURRED * (2 * problem.epsilon(x) + DEFAULT_STEP) * size + state.monitor.noise
    least += float(jnp.finfo(size.dtype).tiny)
    return v._replace(
        sizes=equilibration.first_sizes(x, _typical(state)),
        least=least,
        length=jnp.ones_like(least),
        best_length=jnp.zeros_like(least),
        best_f=jnp.full_like(least, jnp.inf),
        retreat=-(~is_running(v.claim) & v.feasible).astype(v.retreat.dtype),
        kinked=jnp.zeros_like(v.kinked),
    )


def sample_counts(state: State) -> tuple[int, Array]:
    """How many gradients to sample before that at x joins them, and how many in all."""
    v, enough = state.verification, 2 * vectors.size(state.x)
    first = min(enough, _MOST_SAMPLES // 2)
    most = first + min(max(enough, _FEWEST_SAMPLES), _MOST_SAMPLES)
    # An exact penalty barely outweighs its multiplier, so zero lies near the edge of the hull.
    kept = v.gradients.weights.size
    each = _SAMPLES_AT_KINK if v.weights is None else max(_SAMPLES_AT_KINK, kept)
    more = jnp.where(v.kinked, each * kept, 0)
    return first, jnp.where(is_running(v.claim) | ~v.feasible, 0, most + more)


def _downhill(v: Verification, length: Array) -> Tree:
    """The step along −r, in units of σ."""
    return vectors.scale(-length / vectors.nonzero(v.slope), v.gradients.point())


def _point(problem: Problem, state: State, step: Tree) -> Tree:
    return problem.step(state.x, scaled.times(step, state.verification.sizes))


def best_point(problem: Problem, state: State) -> Tree:
    """Where the method is to start again."""
    v = state.verification
    lower = _point(problem, state, _downhill(v, v.best_length))
    return vectors.where(v.best_length > 0, lower, state.x)


def _in_units(problem: Problem, v: Verification, x: Tree, g: Tree) -> Tree:
    """What the bounds leave of the gradient ``g`` at ``x``, in units of Δ/σ."""
    return vectors.scale(1 / v.least, scaled.times(problem.free_gradient(x, g), v.sizes))


def _sized(problem: Problem, state: State, g: Tree, x: Tree, at_probe: Tree) -> Verification:
    """Take in a probe for σ at ``x``, given the gradient ``g`` at the iterate."""
    v, y = state.verification, vectors.subtract(at_probe, g)
    # A bound may block an infinite slope.
    y, slopes = jax.tree.map(lambda a, g: jnp.where(jnp.isinf(g), 0, a), (y, state.grad), (g, g))
    sizes, settled = equilibration.refined(
        v.sizes, state.x, _typical(state), slopes, y, v.least, v.probes
    )
    back = _way_back(state, g, y)
    v = v._replace(sizes=sizes, probes=jnp.where(settled, MOST_PROBES, v.probes + 1))
    # The samples begin with this one, which unlike g has a part along any way down from a saddle.
    share = jnp.minimum(1, v.least / abs(vectors.dot(vectors.subtract(x, state.x), y)))
    usable = (share > 0) & (sample_counts(state)[1] > 0) & (problem.constraints is None)
    first = vectors.where(usable, vectors.add(g, y, share), g)
    first = _in_units(problem, v, state.x, first)

    # A retreat is a search along −r too, with sizes that let a restart keep the present scale.
    kept = vectors.scale(equilibration.locality(x), state.x_scale)
    flat = (v.retreat < 0) & (vectors.max_norm(back) > 0)
    retreating = scaled.over(vectors.scale(-1, back), kept), kept, jnp.ones_like(v.probes)
    first, sizes, probes = vectors.where(flat, retreating, (first, sizes, v.probes))
    retreat = flat.astype(v.retreat.dtype)
    return v._replace(
        gradients=v.gradients.only(first), sizes=sizes, probes=probes, retreat=retreat
    )


def _way_back(state: State, g: Tree, y: Tree) -> Tree:
    """x₀ − x in the variables where, by the first probe, that step changes f by less than Δ."""
    v = state.verification

    def leaf(back: Array, size: Array, g: Array, y: Array) -> Array:
        change = abs(back) * (abs(g) + abs(y) * (abs(back) / size))
        return jnp.where(change <= vectors.cast(v.least, change.dtype), back, 0)

    return jax.tree.map(leaf, vectors.subtract(v.start, state.x), v.sizes, g, y)


def _share_left(v: Verification) -> Array:
    """How much of the way from x₀ the next probe of a retreat keeps: 0, then ¼, ¹⁄₁₆ and so on."""
    return jnp.where(v.retreat > 1, _RETREAT ** (1 - v.retreat).astype(v.least.dtype), 0)


def _retreated(problem: Problem, state: State, f: Array) -> Verification:
    """Take in a probe on the way back, ``f`` higher than the iterate.

    If f is higher at the start, the plateau is followed towards it until f rises.
    """
    v: Verification = state.verification
    lower = f < jnp.minimum(v.best_f, -v.least)
    going = lower | ((f <= v.least) & (v.best_length == 0))
    going &= _share_left(v) > problem.epsilon(state.x)
    going = jnp.where(v.retreat == 1, ~(f <= v.least), going)
    best_length, best_f = vectors.where(lower, (v.length, f), (v.best_length, v.best_f))
    refuted = ~going & (best_length > 0)
    # If nothing is lower, the probes for σ begin again.
    sizes = equilibration.first_sizes(state.x, _typical(state))
    return v._replace(
        sizes=vectors.where(going | refuted, v.sizes, sizes),
        probes=jnp.where(refuted, MOST_PROBES, v.probes),
        length=jnp.where(refuted, 0, jnp.ones_like(f)),
        best_length=best_length,
        best_f=best_f,
        retreat=jnp.where(going, v.retreat + 1, 0),
    )


def _sampled(problem: Problem, state: State, g0: Tree, x: Tree, f: Array, g: Tree) -> Verification:
    """Take in a probe along −r, ``f`` higher than the iterate, whose gradient is ``g0``."""
    v: Verification = state.verification
    r, sample = v.gradients.point(), _in_units(problem, v, x, g)
    # In units of Δ: the decrease that r predicts, and how much the slope has risen against it.
    drop = v.length * v.slope
    rise = vectors.dot(sample, _downhill(v, v.length)) + drop
    finite = jnp.isfinite(f + rise)
    lower, refuted = finite & (f < jnp.minimum(v.best_f, -v.least)), v.best_length > 0
    short = finite & ~lower & (rise < drop / 2)
    useful = finite & ~lower & ~short & ~refuted

    # A sample from further than σ counts only in part, so that ε stays near Δ.
    sample = vectors.add(r, vectors.subtract(sample, r), jnp.minimum(1, 1 / rise))
    joining = v.probes == MOST_PROBES + sample_counts(state)[0]
    sample = vectors.where(joining, _in_units(problem, v, state.x, g0), sample)
    gradients = chosen(useful, lambda: v.gradients, lambda: v.gradients.including(sample), on=x)
    # Where f is smooth, the mean of the two slopes gives its change. Past a kink the second does.
    s = vectors.subtract(x, state.x)
    along = problem.gradient_along(state.x, s, g)
    between = vectors.add(problem.free_gradient(state.x, g0), along, 3)
    kinked = f > (vectors.dot(between, s) + v.least) / 4

    # Where r predicts a decrease of 2Δ, a convex f either falls by Δ or turns. If it does neither,
    # the gradient contradicts the values. Once x is refuted, the steps grow while f falls.
    length = jnp.where(useful, 1, v.length * jnp.where(finite, _GROWTH, 1 / _GROWTH))
    ended = ~lower & (refuted | (short & (drop > 1.5)))
    return v._replace(
        gradients=gradients,
        probes=v.probes + (~short & ~lower).astype(v.probes.dtype),
        length=jnp.where(ended, 0, length),
        best_length=jnp.where(lower, v.length, v.best_length),
        best_f=jnp.where(lower, f, v.best_f),
        kinked=v.kinked | (useful & kinked),
    )


def next_probe(problem: Problem, state: State) -> tuple[Array, Array, Tree]:
    """Its kind, its length along −r, and its point."""
    v: Verification = state.verification
    kind = first_of((v.retreat > 0, RETREAT), (v.probes < MOST_PROBES, SIZE), otherwise=SAMPLE)
    longest = 2 / v.slope  # at which r predicts a decrease of 2Δ
    limited = (kind == SAMPLE) & (v.best_length == 0)
    length = jnp.where(limited, jnp.minimum(v.length, longest), v.length)
    length = jnp.where(kind == RETREAT, (1 - _share_left(v)) * v.slope, length)
    z = equilibration.signs(state.x, v.probes, problem.bounds)
    step = vectors.where(kind == SIZE, z, _downhill(v, length))
    return kind, length, _point(problem, state, step)


def taken_in(
    problem: Problem, state: State, kind: Array, g0: Tree, x: Tree, f: Array, g: Tree
) -> Verification:
    """The memory after a probe at ``x``, ``f`` higher than the iterate, whose gradient is g0."""
    kinds = (
        lambda: _sized(problem, state, g0, x, g),
        lambda: _retreated(problem, state, f),
        lambda: _sampled(problem, state, g0, x, f, g),
    )
    return chosen(kind, *kinds, on=x)
