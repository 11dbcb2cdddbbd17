"""Two jobs that people really run, beside the peers that can do them, in float64.

    python -m benchmarks.applications
    python -m benchmarks.applications bilevel
    JAX_NUM_CPU_DEVICES=2 python -m benchmarks.applications devices

likelihoods  1,000 maximum-likelihood fits of Student's t to 100 samples each, under jax.vmap. The
             scale is at least 0.01, and the degrees of freedom lie between 1 and 30; that upper
             bound is active in about a quarter of the fits. A fit has reached the tolerance if no
             entry of its projected gradient, computed afresh, exceeds 1e-6; a contender, if 99 % of
             its fits have. JAXopt runs under lax.map, since under vmap it takes over a minute
             on a CPU. SciPy loops over the first 64, and its time is scaled up.
devices      The same fits under jax.shard_map, on one device and on all.
bilevel      The gradient of the validation loss of a logistic regression on scikit-learn's breast
             cancer data, in the logarithms of its 30 ridge weights. Each contender solves to a
             largest gradient entry of 1e-8 and differentiates the solution implicitly. It has
             reached the tolerance if that gradient is within 1e-4 of one from Newton's method.

qnopt takes its default method. The peers try each of their methods that apply, and on bilevel a
Cholesky factorization and conjugate gradients. Times and ratios are the medians of five runs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize

import qnopt
from benchmarks import tables, timing
from benchmarks.command import run_parts
from benchmarks.solvers import Settings, jaxopt, optimistix_solver

_FITS, _SAMPLES, _SCIPY_FITS, _MAXITER = 1000, 100, 64, 250
_LOWER, _UPPER = np.array([-np.inf, 0.01, 1]), np.array([np.inf, np.inf, 30])
_FIT_GTOL, _REACHED_SHARE = 1e-6, 0.99
_INNER_GTOL, _GRADIENT_ERROR = 1e-8, 1e-4


def _report(title: str, times: dict[str, np.ndarray], rows: dict[str, dict[str, Any]]) -> None:
    """Print the ``rows`` with their times, and the lead over the fastest peer that has reached."""
    for name, row in rows.items():
        row["warm"] = tables.duration(times[name])
        row["÷ qnopt"] = tables.ratio(times[name], times["qnopt"])
    tables.print_table(title, [{"contender": name} | row for name, row in rows.items()])
    peers = [name for name, row in rows.items() if row["reached"] and name != "qnopt"]
    if peers and rows["qnopt"]["reached"]:
        fastest = min(peers, key=lambda name: np.median(times[name]))
        print(f"{fastest} ÷ qnopt: {rows[fastest]['÷ qnopt']}")


def _compiled(function: Callable[..., jax.Array], *inputs: Any) -> Callable[[], jax.Array]:
    return partial(jax.jit(function).lower(*inputs).compile(), *inputs)


def _t_loss(p: jax.Array, samples: jax.Array) -> jax.Array:
    return -jnp.mean(jax.scipy.stats.t.logpdf(samples, p[2], p[0], p[1]))


def _t_start(samples: Any) -> jax.Array:
    return jnp.stack([jnp.mean(samples), jnp.std(samples), 5.0])


def _fit_by_scipy(batch: np.ndarray) -> Callable[[], np.ndarray]:
    value_and_grad, starts = jax.jit(jax.value_and_grad(_t_loss)), jax.vmap(_t_start)(batch)
    solve = partial(
        scipy.optimize.minimize,
        lambda p, samples: tuple(map(np.array, value_and_grad(p, samples))),
        jac=True,
        bounds=scipy.optimize.Bounds(_LOWER, _UPPER),
        options={"gtol": _FIT_GTOL, "ftol": 0},
    )
    pairs = list(zip(np.array(starts), jnp.asarray(batch), strict=True))
    return lambda: np.array([solve(x0, (samples,)).x for x0, samples in pairs])


def _t_samples() -> jax.Array:
    rng = np.random.default_rng(0)
    location, scale, freedom = rng.uniform([-1, 0.5, 2], [1, 2, 12], (_FITS, 3)).T[..., None]
    return jnp.asarray(location + scale * rng.standard_t(freedom, (_FITS, _SAMPLES)))


@jax.vmap
def _fits_by_qnopt(samples: jax.Array) -> jax.Array:
    x0, bounds = _t_start(samples), qnopt.Bounds(_LOWER, _UPPER)
    return qnopt.minimize(
        _t_loss, x0, (samples,), bounds=bounds, gtol=_FIT_GTOL, maxiter=_MAXITER
    ).x


def likelihoods() -> None:
    """Many small fits with bounds."""
    batch, box = _t_samples(), (_LOWER, _UPPER)

    def by_jaxopt(samples: jax.Array) -> jax.Array:
        options = {"maxiter": _MAXITER, "tol": _FIT_GTOL, "implicit_diff": False, "verbose": False}
        return jaxopt.LBFGSB(_t_loss, **options).run(_t_start(samples), box, samples)[0]

    calls: dict[str, Callable[[], Any]] = {}
    first = {}
    solves: Any = {"qnopt": _fits_by_qnopt, "jaxopt:l-bfgs-b": partial(jax.lax.map, by_jaxopt)}
    for name, solve in solves.items():
        first[name], calls[name] = timing.cold(partial(_compiled, solve, batch))
    calls["scipy:l-bfgs-b"] = _fit_by_scipy(np.asarray(batch[:_SCIPY_FITS]))

    rows = {}
    for name, call in calls.items():
        x = np.asarray(call())
        g = jax.vmap(jax.grad(_t_loss))(x, batch[: len(x)])
        share = np.mean(abs(np.clip(x - g, *box) - x).max(axis=1) <= _FIT_GTOL)
        rows[name] = {
            "reached": share >= _REACHED_SHARE,
            "fits": f"{share:.1%}",
            "on a bound": f"{np.mean(x[:, 2] >= _UPPER[2]):.0%}",
            "compilation": tables.duration(first.get(name)),
        }
    times = timing.repeated(calls, seconds=3)
    times["scipy:l-bfgs-b"] *= _FITS / _SCIPY_FITS
    _report(f"{_FITS:,} bounded maximum-likelihood fits", times, rows)


def devices() -> None:
    """The same fits under ``shard_map``, on one device and on all."""
    calls, batch, rows = {}, _t_samples(), jax.P("fits")
    for count in sorted({1, jax.device_count()}):
        mesh = jax.sharding.Mesh(jax.devices()[:count], "fits")
        solve = jax.shard_map(
            _fits_by_qnopt, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
        )
        share = jax.device_put(batch[: _FITS // count * count], jax.NamedSharding(mesh, rows))
        calls[str(count)] = _compiled(solve, share)
    times = timing.repeated(calls)
    table = [
        {"devices": n, "warm": tables.duration(t), "speed-up": tables.ratio(times["1"], t)}
        for n, t in times.items()
    ]
    tables.print_table("The fits, spread over devices", table)


def _logistic(w: jax.Array, data: tuple[jax.Array, jax.Array]) -> jax.Array:
    features, signs = data
    return jnp.mean(jax.nn.softplus(-signs * (features @ w)))


def _training_loss(w: jax.Array, args: Any) -> jax.Array:
    log_weights, data = args
    return _logistic(w, data) + jnp.sum(jnp.exp(log_weights) * w**2) / 2


def _by_jaxopt(factory: Any, linear_solve: Any, w0: jax.Array, args: Any) -> jax.Array:
    # Its own test is of the Euclidean norm, which this tolerance makes no stricter than the rest.
    tolerance = _INNER_GTOL * w0.size**0.5
    solver = factory(_training_loss, tol=tolerance, implicit_diff_solve=linear_solve, verbose=False)
    return solver.run(w0, args)[0]


def _by_optimistix(base: Any, linear_solver: Any, w0: jax.Array, args: Any) -> jax.Array:
    return optimistix.minimise(
        _training_loss,
        optimistix_solver(base, Settings(_MAXITER, _INNER_GTOL)),
        w0,
        args,
        max_steps=None,
        adjoint=optimistix.ImplicitAdjoint(linear_solver),
        tags=frozenset({lineax.positive_semidefinite_tag}),
        throw=False,
    ).value


def _by_newton(w: jax.Array, args: Any) -> jax.Array:
    """Steps enough to converge, and to be differentiated through."""

    def step(_: int, w: jax.Array) -> jax.Array:
        gradient, hessian = (d(_training_loss)(w, args) for d in (jax.grad, jax.hessian))
        return w - jnp.linalg.solve(hessian, gradient)

    return jax.lax.fori_loop(0, 20, step, w)


def _inner_solvers() -> dict[str, Callable[[jax.Array, Any], jax.Array]]:
    solvers: dict[str, Callable[..., jax.Array]] = {
        "qnopt": lambda w0, args: qnopt.minimize(_training_loss, w0, (args,), gtol=_INNER_GTOL).x
    }
    linear = {
        "cholesky": (jaxopt.linear_solve.solve_cholesky, lineax.Cholesky()),
        "cg": (jaxopt.linear_solve.solve_cg, lineax.CG(rtol=1e-5, atol=1e-12)),
    }
    for method in ("BFGS", "LBFGS"):
        for how, (function, solver) in linear.items():
            name = f"{method.lower()}, {how}"
            solvers[f"jaxopt:{name}"] = partial(_by_jaxopt, getattr(jaxopt, method), function)
            base = getattr(optimistix, method)
            solvers[f"optimistix:{name}"] = partial(_by_optimistix, base, solver)
    return solvers


def bilevel() -> None:
    """The gradient for tuning a regularizer."""
    from sklearn.datasets import load_breast_cancer

    features, labels = load_breast_cancer(return_X_y=True)
    data = (features - features.mean(axis=0)) / features.std(axis=0), 2.0 * labels - 1
    training, validation = ([a[part] for a in data] for part in (np.s_[:400], np.s_[400:]))
    inputs = jax.device_put((np.full(features.shape[1], np.log(1e-3)), training, validation))

    def gradient_by(solve: Callable[..., jax.Array]) -> Callable[[], jax.Array]:
        def loss(log_weights: jax.Array, training: Any, validation: Any) -> jax.Array:
            w = solve(jnp.zeros_like(log_weights), (log_weights, training))
            return _logistic(w, validation)

        return _compiled(jax.grad(loss), *inputs)

    right, calls, rows = gradient_by(_by_newton)(), {}, {}
    for name, solve in _inner_solvers().items():
        first, calls[name] = timing.cold(partial(gradient_by, solve))
        error = float(jnp.linalg.norm(calls[name]() - right) / jnp.linalg.norm(right))
        rows[name] = {
            "reached": error <= _GRADIENT_ERROR,
            "error": f"{error:.0e}",
            "compilation": tables.duration(first),
        }
    _report("The gradient of a bilevel problem", timing.repeated(calls, seconds=1), rows)


if __name__ == "__main__":
    run_parts(__doc__, likelihoods, devices, bilevel)
