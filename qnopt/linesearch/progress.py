"""A line search in progress: the bookkeeping that every search and every method shares."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnopt.core import vectors
from qnopt.core.parts import Tree
from qnopt.core.problem import Problem
from qnopt.core.stopping import parabola_depth, revealed_noise
from qnopt.linesearch.protocol import ACCEPT, CONTINUE, Line, LineSearch, Ray, Trial, origin


class Search(NamedTuple):
    """The state of one search."""

    line: Line
    step: Array  # the next trial
    memory: Any  # the line search's own
    trials: Array  # so far
    best: Trial  # the trial to take if the search ended now
    kept: Tree  # what the method wants to keep of that trial
    promise: Array  # the decrease that the trials suggest the line holds
    first_f: Array  # the value at the first finite trial
    noise: Array  # the rounding error of f seen in this search


def begin(rule: LineSearch, line: Line, ray: Ray, kept: Tree) -> Search:
    """Start a search. ``kept`` is what the method holds at α = 0."""
    step, memory = rule.start(line, ray)
    step = jnp.minimum(vectors.cast(step, line.f0.dtype), line.longest)
    zero = jnp.zeros_like(step)
    count = jnp.zeros((), jnp.int32)
    return Search(line, step, memory, count, origin(line), kept, zero - 1, zero, zero)


def begin_along(
    rule: LineSearch, problem: Problem, x: Tree, d: Tree, line: Line, kept: tuple[Tree, Tree]
) -> Search:
    """Start a search on the objective from ``x``, where the gradient and aux are ``kept``."""

    def phi(step: Array) -> Array:
        point = vectors.add(x, d, step)
        return problem.value(jax.tree.map(lambda a, b: a.astype(b.dtype), point, x))[0]

    return begin(rule, line, Ray(x, d, line.f0, kept[0], line.slope0, phi), kept)


def blank(rule: LineSearch, problem: Problem, x: Tree, kept: tuple[Tree, Tree]) -> Search:
    """Room for what `begin_along` returns."""
    line = Line(*[jnp.zeros((), vectors.scalar_dtype(x))] * len(Line._fields))
    shapes = jax.eval_shape(lambda: begin_along(rule, problem, x, vectors.widen(x), line, kept))
    search = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes._replace(kept=None))
    return search._replace(kept=kept)


def observe(
    rule: LineSearch, search: Search, f: Array, slope: Array | None, kept: Tree, noise_cap: Array
) -> tuple[Search, Array]:
    """Tell the search about the trial at ``search.step``; return it and whether it has ended.

    Args:
        rule: the line search.
        search: its state.
        f: the value at the trial.
        slope: the slope there, or ``None`` if the method has no gradient.
        kept: what to keep if this trial is the best.
        noise_cap: the largest change in f that could be put down to rounding.
    """
    line, step, best = search.line, search.step, search.best
    finite = jnp.isfinite(f if slope is None else f + 0 * slope)
    trial = Trial(step, jnp.where(finite, f, jnp.inf), line.slope0 if slope is None else slope)
    noise, promise = search.noise, search.promise
    first = finite & (promise < 0)
    if slope is None:
        better = trial.f < best.f
    else:
        sloped = abs(step) * jnp.maximum(abs(slope), abs(line.slope0))
        short = abs(step) * float(jnp.finfo(f.dtype).eps) ** (2 / 3) <= line.shortest
        noise = jnp.maximum(noise, revealed_noise(abs(trial.f - line.f0), sloped, short, noise_cap))
        line = line._replace(noise=jnp.maximum(line.noise, noise))
        tied = abs(trial.f - best.f) <= line.noise
        better = jnp.where(tied, abs(slope) < abs(best.slope), trial.f < best.f)
        depth = step * parabola_depth(line.slope0, slope)
        promise = jnp.where(first, jnp.where(depth >= 0, depth, jnp.inf), promise)
        # A later trial knows better if its slope is far steeper than the start's: near a smooth
        # minimum slopes grow with distance, while beside a kink they do not.
        promise = jnp.where(slope > -30 * line.slope0, jnp.minimum(promise, depth), promise)

    verdict, following, memory = rule.tell(line, search.memory, trial)
    take = finite & (better | (verdict == ACCEPT))
    count = search.trials + 1
    best, kept = vectors.where(take, (trial, kept), (best, search.kept))
    search = Search(
        line,
        jnp.minimum(vectors.cast(following, f.dtype), line.longest),
        memory,
        count,
        best,
        kept,
        promise,
        jnp.where(first, f, search.first_f),
        noise,
    )
    return search, (verdict != CONTINUE) | (count >= rule.max_steps)
