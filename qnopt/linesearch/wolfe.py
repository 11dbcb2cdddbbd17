"""Searches that bracket a zero of the slope: strong Wolfe, weak Wolfe and exact."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.checks import check_count, check_number
from qnopt.core.parts import is_traced, part
from qnopt.linesearch.protocol import Line, LineSearch, Ray, Trial, decreases, origin, verdict


class Bracket(NamedTuple):
    """An acceptable step lies between ``low``, which descends, and ``high`` (∞ until found)."""

    low: Trial
    high: Trial
    width: Array  # the bracket's width two trials ago
    last_width: Array
    leap: Array  # the factor for a step that has nothing to interpolate


def _interpolate(a: Trial, b: Trial, noise: Array) -> Array:
    """Where the cubic through both trials has its minimum, as a fraction of the way to ``b``.

    NaN if it has none. Where the values are mostly noise, the slopes alone are interpolated.
    """
    width = b.step - a.step
    # Scaled by the larger slope, so that the squares cannot overflow.
    unit = jnp.maximum(abs(a.slope), abs(b.slope))
    p, q, chord = a.slope / unit, b.slope / unit, (b.f - a.f) / (width * unit)
    theta = p + q - 3 * chord
    root = jnp.sqrt(theta * theta - p * q)
    cubic = jnp.where(
        theta + p > 0, (theta + p + root) / (2 * theta + p + q), -p / (root - theta - p)
    )
    blurred = abs(p + q - 2 * chord) * width * unit <= 20 * noise
    return jnp.where(blurred, p / (p - q), cubic)


@part
class Wolfe(LineSearch):
    """Bracket, then interpolate, until Armijo's and the curvature condition hold."""

    c1: Any
    c2: Any
    strong: bool
    max_steps: int

    def changed(self, **settings: Any) -> "Wolfe":
        """This search with other settings, checked."""
        return _wolfe(**(vars(self) | settings))

    def start(self, line: Line, ray: Ray) -> tuple[Array, Bracket]:
        inf = jnp.full_like(line.f0, jnp.inf)
        return line.guess, Bracket(
            origin(line), Trial(inf, inf, inf), inf, inf, jnp.full_like(inf, 4)
        )

    def tell(self, line: Line, memory: Bracket, trial: Trial) -> tuple[Array, Array, Bracket]:
        sufficient = decreases(line, trial, self.c1)
        slope = abs(trial.slope) if self.strong else -trial.slope
        flat = slope <= -self.c2 * line.slope0
        at_limit = (trial.step >= line.longest) & (trial.slope < 0)
        lower = trial.f <= memory.low.f + line.noise
        # Most first trials are accepted, and the branch spares them a chain of divisions.
        return lax.cond(
            sufficient & lower & (flat | at_limit),
            lambda: (verdict(True, False), trial.step, memory),
            lambda: self._refine(line, memory, trial, sufficient, lower),
        )

    def _refine(
        self, line: Line, memory: Bracket, trial: Trial, sufficient: Array, lower: Array
    ) -> tuple[Array, Array, Bracket]:
        # A step too short for f to notice is not too long, whatever Armijo's condition says.
        descends = (sufficient | (abs(trial.f - line.f0) <= line.noise)) & lower & (trial.slope < 0)
        low, high = vectors.where(descends, (trial, memory.high), (memory.low, trial))
        bracketed = high.step < jnp.inf
        a, b = vectors.where(bracketed, (low, high), (memory.low, trial))
        width = b.step - a.step
        t = _interpolate(a, b, line.noise)

        # Beyond the last trial: trust the cubic within limits that widen with every leap.
        leap = memory.leap
        outer = jnp.where(t > 1, jnp.minimum(t, 25 * leap), leap)
        # Inside: a steep wall drags the cubic towards itself, so Moré and Thuente average it
        # with the parabola that ignores the wall's slope.
        drop = -a.slope * width
        parabola = drop / (2 * (b.f - a.f + drop))
        inner = jnp.where((b.f > a.f + line.noise) & (parabola < t), (t + parabola) / 2, t)
        blind = ~((inner > 0) & (inner < 1))
        inner = jnp.maximum(inner, jnp.where(a.step > 0, 0, 1e-3 / leap))
        # With nothing to go on, or too little progress, bisect geometrically.
        ratio = jnp.sqrt(a.step / b.step)
        middle = jnp.where(a.step > 0, ratio / (1 + ratio), jnp.where(blind, 1 / leap, 0.1))
        inner = jnp.where(blind | (width > 0.66 * memory.width), middle, inner)
        step = a.step + width * jnp.where(bracketed, inner, outer)

        resolution = jnp.maximum(line.shortest, 2 * float(jnp.finfo(width.dtype).eps) * b.step)
        exhausted = bracketed & (width <= resolution)
        # The interpolant puts the minimum at this very trial, as nearly as x can tell.
        found = (
            sufficient
            & (abs(a.step + width * t - trial.step) <= resolution)
            & (abs(trial.slope) <= -1e-3 * line.slope0)
        )
        leap = jnp.where(~bracketed | (a.step == 0), jnp.minimum(leap * 2, 1e6), leap)
        widths = memory.last_width, jnp.where(bracketed, width, jnp.inf)
        step = jnp.where(bracketed, step, jnp.maximum(step, 4 * line.shortest))
        return verdict(found, exhausted), step, Bracket(low, high, *widths, leap)


def _wolfe(c1: Any, c2: Any, strong: bool, max_steps: int) -> Wolfe:
    check_number("c1", c1, 0, 1, strict=True)
    check_number("c2", c2, 0, 1, strict=True)
    if not is_traced((c1, c2)) and c1 >= c2:
        raise ValueError(f"The Wolfe conditions need c1 < c2, but c1 = {c1} and c2 = {c2}.")
    return Wolfe(c1, c2, strong, check_count("max_steps", max_steps))


def strong_wolfe(c1: float = 1e-4, c2: float = 0.9, max_steps: int = 40) -> LineSearch:
    """Find α with φ(α) ≤ φ(0) + c₁αφ′(0) and |φ′(α)| ≤ c₂|φ′(0)|.

    Args:
        c1: the share of the first-order decrease that a step must achieve.
        c2: how flat the slope must become. Smaller is closer to an exact search.
        max_steps: the most trials in one search.
    """
    return _wolfe(c1, c2, True, max_steps)


def weak_wolfe(c1: float = 1e-4, c2: float = 0.9, max_steps: int = 40) -> LineSearch:
    """Find α with φ(α) ≤ φ(0) + c₁αφ′(0) and φ′(α) ≥ c₂φ′(0). It suits objectives with kinks.

    Args:
        c1: the share of the first-order decrease that a step must achieve.
        c2: how far the slope must rise.
        max_steps: the most trials in one search.
    """
    return _wolfe(c1, c2, False, max_steps)


def exact(max_steps: int = 60) -> LineSearch:
    """Find a minimum along the line: a step where the slope is zero to rounding.

    Args:
        max_steps: the most trials in one search.
    """
    return Wolfe(0.0, 1e-15, True, check_count("max_steps", max_steps))
