"""The one stopping rule. docs/stopping.md explains it to users; the reasons are here.

A model that has never explored some direction predicts tiny steps long before the minimum, so
its word alone ends nothing. A solve succeeds on an explicit tolerance; or when the model has
nothing more to offer and the gradient agrees; or when a restart with a fresh model gains nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.checks import check_number
from qnopt.core.parts import Tree
from qnopt.core.status import Status, first_of, is_running

# The default rule asks for ten digits in every variable, or all that the dtype has.
DEFAULT_STEP = 1e-10
# A variable this far below the scale of x counts as zero, where no relative test can succeed.
ZERO = 1e-4
# A negative value this many times the start's distance from the origin is a runaway.
RUNAWAY = 1e15
# From this size on, a pass over the variables costs more than the scalar logic of an iteration.
_MANY_VARIABLES = 2**15


class Tolerances(NamedTuple):
    """The user's tolerances. With none set, the default rule applies."""

    gtol: Any = None
    xtol: Any = None
    ftol: Any = None

    @property
    def default(self) -> bool:
        """Whether the user set none."""
        return all(tolerance is None for tolerance in self)

    def checked(self, dtype: Any) -> "Tolerances":
        """These tolerances as scalars of ``dtype``, so that new values compile nothing."""
        scalars = []
        for name, value in zip(self._fields, self, strict=True):
            if value is not None:
                check_number(name, value)
                value = (
                    vectors.cast(value, dtype) if isinstance(value, Array) else dtype.type(value)
                )
            scalars.append(value)
        return Tolerances(*scalars)


class Monitor(NamedTuple):
    """What the stopping rule remembers. Infinity marks what is not known yet."""

    gradient: Array  # the largest entry of the gradient
    step: Array  # the last step relative to max(1, |x|), if xtol is set
    decrease: Array  # the last decrease relative to max(1, |f|)
    next_step: Array  # the model's next step relative to x
    noise: Array  # the rounding error of f that has been observed
    height: Array  # the magnitude of f away from the minimum
    extent: Array  # the largest |x| so far
    reach: Array  # max(1, |x|) at the start
    first_gradient: Array
    f_mark: Array  # value and gradient when there last was progress
    g_mark: Array
    stalls: Array  # iterations since then
    f_restart: Array  # the value at the last restart
    promise: Array  # the decrease that the first direction after it seemed to hold


def blank_monitor(x: Tree) -> Monitor:
    """The monitor of a solve that starts at ``x``."""
    extent = vectors.max_norm(x)
    zero, inf = (jnp.full((), v, extent.dtype) for v in (0, jnp.inf))
    return Monitor(
        *(inf, inf, inf, inf, zero, zero, extent, jnp.maximum(extent, 1)),
        *(zero, inf, inf, zero, inf, inf),
    )


class Evidence(NamedTuple):
    """What a solver reports at the end of an iteration."""

    x: Tree
    f: Array
    g: Tree  # the gradient, less any part that bounds or constraints block
    s: Tree  # the step just taken
    decrease: Array  # what it gained
    moved: Array  # whether there was such a step
    failed: Array  # whether the step control tried for one and found none
    d: Tree  # the model's next step
    remaining: Array  # what the model expects that to gain
    informed: Array  # whether the model has seen any curvature since it was (re)started
    noise: Array  # rounding error of f observed in this iteration
    promise: Array  # in the first iteration after a restart, see `Monitor`; otherwise NaN
    height: Array  # a magnitude of f observed near x, or zero
    exact: Any = False  # whether d is the full Newton or Gauss–Newton step, with no shift
    length: Any = 1.0  # the next step is this multiple of d


class Verdict(NamedTuple):
    """The stopping rule's answer."""

    status: Array
    restart: Array  # forget the model and try once more
    monitor: Monitor
    noise: Array  # differences in f below this mean nothing


def relative_size(d: Tree, x: Tree, extent: Array) -> Array:
    """The largest entry of ``d`` relative to the same entry of ``x``."""
    floor = ZERO * jnp.where(extent > 0, jnp.minimum(extent, 1), 1)
    return vectors.largest(lambda d, x: abs(d) / (abs(x) + floor.astype(x.real.dtype)), d, x)


def revealed_noise(change: Array, sloped: Array, short: Array, cap: Array) -> Array:
    """The rounding error of f that one trial shows, or zero.

    Cancellation inside f can make it far noisier than its size suggests. That shows over a
    ``short`` step, when f changes by much more than the slopes allow (``sloped``), or not at all.
    Anything above ``cap`` is taken for a real jump.
    """
    error = jnp.where(change == 0, sloped, jnp.where(change > 4 * sloped, change, 0))
    return jnp.where(short & (error <= cap), 2 * error, 0)


def parabola_depth(before: Array, after: Array) -> Array:
    """How far the parabola falls whose slope goes from ``before`` to ``after`` in a unit step."""
    return before * (before / (after - before)) / 2


def _scales(
    monitor: Monitor, seen: Evidence, nit: Array, eps: float, prompt: bool
) -> tuple[Array, ...]:
    """max |x|, the relative size of the next step, and two measures of the gradient.

    These are the first-order change in f when every variable moves by its own size, and when it
    moves by one more. They take five passes over the vectors, so a solve that is plainly gaining
    measures them only now and then, unless it must end the moment that its steps are tiny.
    """
    x, g = seen.x, seen.g

    def measure() -> tuple[Array, ...]:
        x_max = vectors.max_norm(x)
        next_step = seen.length * relative_size(seen.d, x, jnp.maximum(monitor.extent, x_max))
        leverage = vectors.total(lambda g, x: abs(g * x), g, x)
        return x_max, next_step, leverage, leverage + vectors.total(abs, g)

    if prompt:
        return measure()
    gaining = seen.informed & ~seen.failed & (seen.decrease > 1e3 * eps * abs(seen.f))
    gaining &= (nit % 8 != 0) & (monitor.next_step > 1e4 * max(DEFAULT_STEP, vectors.epsilon(x)))
    zero = jnp.zeros_like(seen.f)
    return lax.cond(gaining, lambda: (zero, monitor.next_step, zero, zero + jnp.inf), measure)


def judge(
    monitor: Monitor, seen: Evidence, tolerances: Tolerances, nit: Array, value_dtype: Any
) -> Verdict:
    """Decide whether the solve goes on, restarts or ends."""
    x, f, g = seen.x, seen.f, seen.g
    info = jnp.finfo(f.dtype)
    eps_x = vectors.epsilon(x)
    eps_f = max(float(jnp.finfo(value_dtype).eps), float(info.eps))
    eps = max(eps_x, eps_f)

    gradient = vectors.max_norm(g)
    first_gradient = jnp.where(monitor.first_gradient > 0, monitor.first_gradient, gradient)
    prompt = tolerances.default and vectors.size(x) < _MANY_VARIABLES
    x_max, next_step, leverage, pull = _scales(monitor, seen, nit, eps_f, prompt)
    extent = jnp.maximum(monitor.extent, x_max)

    # f is uncertain by its own rounding, by that of x, and by whatever cancellation was seen.
    observed = jnp.where(seen.decrease > 100 * monitor.noise, 0, monitor.noise)
    observed = jnp.maximum(observed, seen.noise)
    rounding = eps_f * abs(f) + eps_x * leverage + float(info.tiny)
    noise = jnp.maximum(2 * rounding, observed)

    # Where values are noise, slopes are not: halving the gradient is progress too. A slowly
    # converging solve needs longer for that, so patience grows with the iteration count.
    progress = (f < monitor.f_mark - 2 * noise) | (gradient < monitor.g_mark / 2)
    stalls = jnp.where(progress, 0, monitor.stalls + seen.moved.astype(f.dtype))
    stuck = seen.failed | (stalls >= 4 + nit.astype(f.dtype) / 8)
    stuck |= seen.informed & ~(next_step > eps_x / 4)

    # The gradient vouches for the model if it is negligible beside f. At a minimum of value
    # zero it never is, but then the model claims to remove a good part of all that is left.
    tiny = seen.informed & (next_step <= max(DEFAULT_STEP, 4 * eps_x))
    trusted = (pull <= eps**0.5 * abs(f)) | (tiny & (seen.remaining >= abs(f) / 100))
    trusted &= (gradient <= first_gradient / 100) & (tiny | (seen.remaining <= 100 * noise))
    # A degenerate minimum of value zero is approached for ever, each step gaining a fixed share.
    height = jnp.maximum(jnp.maximum(monitor.height, abs(f)), seen.height)
    vanished = jnp.maximum(abs(f), seen.remaining) < float(info.eps) ** 2 * jnp.minimum(height, 1)

    if seen.exact is not False:
        # Such a model has explored every direction. Its steps shrink until they are rounding error.
        settled = seen.exact & seen.informed & (seen.remaining <= noise)
        trusted |= settled
        stuck |= settled & seen.moved & (stalls > 0) & (next_step >= monitor.next_step)

    promise = jnp.where(jnp.isnan(seen.promise), monitor.promise, seen.promise)
    negligible = eps**0.5 * abs(f) + min(1e3, eps**-0.25) * noise
    gained = f < monitor.f_restart - (eps**0.75 * abs(f) + 4 * noise)
    # A step rule can lead uphill, away from where the restart's promise was made.
    spent = (promise <= negligible) & (f <= monitor.f_restart + negligible)
    restart = stuck & ~trusted & gained

    # Far out along a valley with no bottom, rounding makes a floor that is not there.
    growth = x_max / monitor.reach
    far = growth >= jnp.where(trusted | (gradient == 0), max(1 / eps, 1e6), max(eps**-0.5, 1e3))
    far |= ~trusted & (f < -(float(info.max) ** 0.5))
    ending = (stuck & ~restart) | (gradient == 0)

    step, decrease = monitor.step, seen.decrease / jnp.maximum(abs(f), 1)
    decrease = jnp.where(seen.moved, decrease, monitor.decrease)
    gtol, xtol, ftol = tolerances
    if xtol is not None:
        length = vectors.largest(lambda s, x: abs(s) / jnp.maximum(abs(x), 1), seen.s, x)
        step = jnp.where(seen.moved, length, step)
    status = first_of(
        (~jnp.isfinite(f + 0 * (gradient + x_max)), Status.NON_FINITE),
        ((f < 0) & ((growth >= RUNAWAY) | (ending & far)), Status.UNBOUNDED),
        # gtol = 0 asks for all the precision there is, and gets that status.
        (
            gradient == 0 if gtol is None else (gradient <= gtol) & (gtol > 0),
            Status.CONVERGED_GRADIENT,
        ),
        (xtol is not None and seen.moved & (step <= xtol) & (xtol > 0), Status.CONVERGED_STEP),
        (
            ftol is not None and seen.moved & (abs(decrease) <= ftol) & (ftol > 0),
            Status.CONVERGED_VALUE,
        ),
        (
            tolerances.default and trusted & (next_step <= DEFAULT_STEP) & tiny,
            Status.CONVERGED_STEP,
        ),
        (
            tolerances.default and vanished & (f >= 0) & seen.informed & seen.moved,
            Status.CONVERGED_VALUE,
        ),
        (ending & (trusted | (gradient == 0) | spent), Status.PRECISION_LIMIT),
        (ending, Status.SEARCH_FAILED),
        otherwise=Status.RUNNING,
    )
    restart &= is_running(status)
    marked = progress | restart
    monitor = Monitor(
        gradient,
        step,
        decrease,
        next_step,
        observed,
        height,
        extent,
        monitor.reach,
        first_gradient,
        jnp.where(marked, f, monitor.f_mark),
        jnp.where(marked, gradient, monitor.g_mark),
        jnp.where(restart, 0, stalls),
        jnp.where(restart, f, monitor.f_restart),
        jnp.where(restart, jnp.inf, promise),
    )
    return Verdict(status, restart, monitor, noise)
