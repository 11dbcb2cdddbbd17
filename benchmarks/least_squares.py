"""Least squares beside Optimistix's Levenberg–Marquardt and SciPy, in float64.

    python -m benchmarks.least_squares batch
    python -m benchmarks.least_squares nist --nist-folder path/to/nist

batch  10,000 fits of a·exp(−bt) + c to 50 noisy points each, under jax.vmap, from one start.
       Each contender returns the parameters only, except the row that says otherwise. The error
       is the largest relative distance from the minimum, which Newton steps in NumPy polish.
nist   The 54 NIST fits. Right means 4 certified digits in every parameter; the same is asked of
       the standard errors. Every contender may take 5000 steps, which for SciPy are evaluations.

qnopt and SciPy run at their default tolerances. Optimistix has none, and is given 1e-8.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import qnopt
from benchmarks import argument_parser, tables, timing
from benchmarks.problems import nist

Residuals = Callable[[jax.Array], jax.Array]

_STEPS = 5000
_TIMES = np.linspace(0, 5, 50)
_START = np.array([1.0, 1.0, 0.0])


def _optimistix(residuals: Residuals, x0: Any) -> tuple[jax.Array, Any]:
    solver: Any = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    solution: Any = optimistix.least_squares(
        lambda x, _: residuals(x), solver, jnp.asarray(x0), max_steps=_STEPS, throw=False
    )
    return solution.value, solution.result == optimistix.RESULTS.successful


def _qnopt(residuals: Residuals, x0: Any) -> tuple[jax.Array, jax.Array]:
    return _qnopt_with_errors(residuals, x0)[:2]


def _qnopt_with_errors(residuals: Residuals, x0: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    fit = qnopt.least_squares(residuals, x0, maxiter=_STEPS)
    return fit.x, fit.success, fit.stderr


def _decay(p: Any, y: Any) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * _TIMES) + p[2] - y


def _curves(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.5, 0.5], [5, 2, 1.5], (count, 3))
    clean = np.asarray(jax.vmap(_decay, (0, None))(truth, 0.0))
    return clean + 0.05 * rng.normal(size=clean.shape)


def _polished(points: np.ndarray, curves: np.ndarray) -> np.ndarray:
    def cost(p: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum(_decay(p, y) ** 2)

    gradient, hessian = (jax.jit(jax.vmap(d(cost))) for d in (jax.grad, jax.hessian))
    for _ in range(3):
        steps = np.linalg.solve(hessian(points, curves), gradient(points, curves)[..., None])
        points = points - steps[..., 0]
    return points


def batch(count: int) -> None:
    """Time many small fits under ``vmap``."""
    curves = jnp.asarray(_curves(count))
    solvers = {"qnopt": _qnopt, "qnopt, with stderr": _qnopt_with_errors, "optimistix": _optimistix}
    calls, first = {}, {}
    for name, solve in solvers.items():
        fits = jax.jit(jax.vmap(lambda y, solve=solve: solve(partial(_decay, y=y), _START)))
        first[name] = timing.cold(partial(fits, curves))
        calls[name] = partial(fits.lower(curves).compile(), curves)
    warm = timing.repeated(calls, seconds=3)
    best = _polished(np.asarray(first["optimistix"][1][0]), np.asarray(curves))
    rows = [
        {
            "contender": name,
            "converged": int(success.sum()),
            "error": f"{np.max(abs(x / best - 1)):.0e}",
            "first call": tables.duration(seconds),
            "warm": tables.duration(warm[name]),
            "speed-up": tables.ratio(warm["optimistix"], warm[name]),
        }
        for name, (seconds, (x, success, *_)) in first.items()
    ]
    tables.print_table(f"{count:,} curve fits", rows)


def _scipy(residuals: Residuals) -> Callable[[np.ndarray], tuple[np.ndarray, bool]]:
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def solve(x0: np.ndarray) -> tuple[np.ndarray, bool]:
        with np.errstate(all="ignore"):
            fit = scipy.optimize.least_squares(
                lambda x: np.array(values(x)), x0, lambda x: np.array(jacobian(x)), max_nfev=_STEPS
            )
        return fit.x, fit.success

    return solve


def _qnopt_fit(case: nist.Fit, x0: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    fit = qnopt.fit(case.model, case.x, case.y, x0, maxiter=_STEPS)
    return fit.x, fit.success, fit.stderr


def certified(folder: str) -> None:
    """Count the NIST fits that each contender gets right."""
    fits, rows, notes = nist.load(folder), [], []
    preparers: dict[str, Callable[[nist.Fit], Callable[..., Any]]] = {
        "qnopt": lambda fit: jax.jit(partial(_qnopt_with_errors, fit.residuals)),
        "qnopt.fit": lambda fit: jax.jit(partial(_qnopt_fit, fit)),
        "optimistix": lambda fit: jax.jit(partial(_optimistix, fit.residuals)),
        "scipy": lambda fit: _scipy(fit.residuals),
    }
    for name, prepare in preparers.items():
        solvers = {fit.residuals: prepare(fit) for fit in fits}
        answers = {fit: solvers[fit.residuals](fit.start) for fit in fits}
        right = [fit for fit in fits if fit.is_right(answers[fit][0])]
        row = {
            "contender": name,
            "right": f"{len(right)} of {len(fits)}",
            "reported failed": sum(not answers[fit][1] for fit in right),
        }
        notes.append((f"{name} missed", [fit for fit in fits if fit not in right]))
        if name.startswith("qnopt"):
            off = [
                fit
                for fit in right
                if not np.allclose(answers[fit][2], fit.certified_stderr, rtol=1e-4, atol=0)
            ]
            row["standard errors right"] = len(right) - len(off)
            notes.append((f"{name} standard errors off", off))
        rows.append(row)
    tables.print_table("NIST", rows)
    for label, listed in notes:
        print(f"- {label}: {' '.join(fit.name for fit in listed) or 'none'}")


def main() -> None:
    """Run the command."""
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="+", choices=["batch", "nist"])
    parser.add_argument("--fits", type=int, default=10_000, help="the size of the batch (10000)")
    parser.add_argument("--nist-folder", help="the folder of NIST's .dat files")
    options = parser.parse_args()
    if "nist" in options.parts and not options.nist_folder:
        parser.error("nist needs --nist-folder")
    jax.config.update("jax_enable_x64", True)
    print(tables.environment())
    if "batch" in options.parts:
        batch(options.fits)
    if "nist" in options.parts:
        certified(options.nist_folder)


if __name__ == "__main__":
    main()
