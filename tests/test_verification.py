"""Verdicts that hold in any units, in narrow valleys, at saddles and at kinks."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, spatial

import qnopt
from benchmarks import units
from qnopt import Status
from qnopt.linalg.hull import empty_hull
from tests.problems import (
    ALL_METHODS,
    distinct,
    exhaustive,
    outcome,
    quadratic,
    random_quadratic,
    rosenbrock,
    sampled,
)

# These may run out of iterations in a bad scale, and say so.
SLOW = {"steepest-descent": 1, "partan": 15}


def test_the_least_point_of_a_hull_is_found_to_rounding():
    add = jax.jit(lambda hull, v: hull.including(v))
    for seed, offset in enumerate([0.0, 0.0, 1.0, 3.0]):
        points = np.random.default_rng(seed).normal(size=(30, 4)) + offset
        hull = empty_hull(points[0], 6).only(points[0])
        for _ in range(30):  # Wolfe's major cycle adds the point that lies furthest behind.
            hull = add(hull, points[np.argmin(points @ hull.point())])
        weights = optimize.nnls(np.vstack([points.T, np.ones(30)]), np.eye(5)[4])[0]
        assert_allclose(hull.point(), weights @ points / weights.sum(), atol=1e-12)


@pytest.mark.parametrize("precision", sampled(units.PRECISIONS, "float32"))
@pytest.mark.parametrize("method", sampled(distinct(ALL_METHODS), "l-bfgs-b"))
def test_a_fit_is_solved_in_any_units(method, precision):
    error, result = units.outcomes(units.FITS["logistic"], method, precision, count=20)
    assert not (result.success & ~(error <= units.PRECISIONS[precision][1])).any()
    assert result.success.sum() >= SLOW.get(method, 19)


def test_a_narrow_valley_between_the_axes_is_followed():
    day = np.arange(30.0)
    y = 3 + 0.01 * day + 1e-3 * np.random.default_rng(1).normal(size=30)

    def misfit(p, epoch):
        return jnp.sum((p[0] + p[1] * (epoch + day) - y) ** 2)

    for epoch in (2.46e6, 6e4, -1e7):
        result = qnopt.minimize(misfit, jnp.zeros(2), (epoch,), "lbfgs")
        assert result.success
        assert_allclose(result.x[1], np.polyfit(day, y, 1)[0], rtol=1e-4)


@pytest.mark.parametrize("method", sampled(["ssbroyden", "lbfgs", "cg", "newton-cg"], "lbfgs"))
def test_a_saddle_that_a_symmetric_start_leads_to_is_left(method):
    def wells(x):
        return jnp.cosh(x[0] + x[1] - 1) + x[0] / 3 + x[1] / 3 + ((x[0] - x[1]) ** 2 - 1) ** 2

    result = qnopt.minimize(wells, jnp.full(2, 2.0), method=method)
    assert result.success
    assert_allclose(abs(result.x[0] - result.x[1]), 1, rtol=1e-6)


@pytest.mark.exhaustive
def test_lbfgs_finds_the_scales_of_many_variables_on_its_way():
    scales = jnp.logspace(-3, 3, 400)

    def bowl(x):
        u = x / scales - 1
        return jnp.sum(u**2) + jnp.sum(jnp.diff(u) ** 2)

    result = qnopt.minimize(bowl, jnp.zeros(400), method="lbfgs", maxiter=1000)
    assert result.success
    assert_allclose(result.x, scales, rtol=1e-6)


def sum_of_squares(w, X, y):
    return jnp.sum((X @ w - y) ** 2)


def check_loss(w, X, y, quantile):
    r = y - X @ w
    return jnp.sum(jnp.maximum(quantile * r, (quantile - 1) * r))


def quantile_regression(seed, quantile):
    """Data, and the least loss by a linear program."""
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(50), rng.normal(size=(50, 4))] * [1, 1, 100, 0.01, 1]
    y = X @ [1, -2, 0.03, 50, 0] + rng.standard_t(3, 50)
    cost = np.r_[np.zeros(5), np.full(50, quantile), np.full(50, 1 - quantile)]
    signs = [(None, None)] * 5 + [(0, None)] * 100
    return (
        X,
        y,
        optimize.linprog(cost, A_eq=np.c_[X, np.eye(50), -np.eye(50)], b_eq=y, bounds=signs).fun,
    )


@pytest.mark.parametrize("dtype", [np.float64, exhaustive(np.float32)])
@pytest.mark.parametrize("method", sampled(["ssbroyden", "bfgs", "lbfgs", "cg"], "ssbroyden"))
def test_the_verdict_at_kinks_is_true_both_ways(method, dtype):
    right, wrong = (1e-10, 1e-6) if dtype is np.float64 else (1e-6, 1e-3)
    successes = 0
    for seed, quantile in enumerate([0.5, 0.5, 0.5, 0.2, 0.9, 0.9]):
        X, y, least = quantile_regression(seed, quantile)
        data = X.astype(dtype), y.astype(dtype), dtype(quantile)
        result = qnopt.minimize(check_loss, np.zeros(5, dtype), data, method)
        excess = float(result.fun) / least - 1
        assert excess <= wrong if result.success else excess > right
        successes += int(result.success)
    if method != "cg":  # which mostly stalls on the way
        assert successes >= (3 if method == "lbfgs" else 5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["sqp", "augmented-lagrangian"])
def test_a_minimum_at_kinks_on_constraints_is_a_success(method):
    def distance(w, target):
        return jnp.sum(jnp.array([1.0, 2.0, 3.0]) * abs(w - target))

    rows = optimize.LinearConstraint([[1, 1, 1], [1, 0, 0]], [1, -0.5], [1, np.inf])
    # The cheapest variable gives way until its limit, and then the next.
    for target, best in [([0.3, 0.9, 0.1], [0, 0.9, 0.1]), ([0.3, 1.7, 0.4], [-0.5, 1.1, 0.4])]:
        result = qnopt.minimize(distance, np.zeros(3), np.array(target), method, constraints=rows)
        error = abs(result.x - np.array(best)).max()
        assert result.success or method != "sqp"  # Rounding decides whether the other can tell.
        assert error < (1e-8 if result.success else 1e-5)


def test_a_solve_resumes_in_the_middle_of_a_verification():
    X, y, _ = quantile_regression(0, 0.5)
    data = X, y, np.float64(0.5)
    whole = qnopt.minimize(check_loss, np.zeros(5), data)
    for before_end in (1, 7, 15):
        maxfev = int(whole.nfev) - before_end
        first = qnopt.minimize(check_loss, np.zeros(5), data, maxfev=maxfev)
        assert (first.status, first.nfev) == (Status.MAX_EVALUATIONS, maxfev)
        rest = qnopt.minimize(check_loss, np.zeros(5), data, resume=first.state)
        assert outcome(rest) == outcome(whole)


@pytest.mark.parametrize("method", sampled(distinct(ALL_METHODS), "lbfgs"))
def test_x_scale_gives_the_solve_of_the_scaled_problem(method):
    Q, b = random_quadratic(0, 3)

    def solve(scale):
        def f(x, scale):
            return quadratic(x / scale, Q, b)

        return qnopt.minimize(f, scale, (scale,), method, x_scale=scale, maxiter=3, history=True)

    scale = 2.0 ** np.array([-30, 0, 20])
    plain, found = solve(np.ones(3)), solve(scale)
    assert_allclose(found.history.x, plain.history.x * scale[None], rtol=1e-9)
    assert_allclose(found.x, plain.x * scale, rtol=1e-9)
    if plain.jac is not None:
        assert_allclose(found.jac * scale, plain.jac, rtol=1e-6, atol=1e-12)
    if plain.hess_inv is not None:
        v = np.array([1.0, -2.0, 3.0])
        assert_allclose(found.hess_inv @ (v / scale), scale * (plain.hess_inv @ v), rtol=1e-6)


@pytest.mark.exhaustive
def test_tolerances_and_bounds_stay_in_the_users_units():
    def f(p):
        return jnp.cosh(1e6 * p["small"] - 1) + jnp.sum((p["large"] / 1e5 - 2) ** 4)

    x0, x_scale = {"small": 0.0, "large": jnp.zeros(2)}, {"small": 1e-6, "large": 1e5}
    bounds = qnopt.Bounds(None, {"small": None, "large": jnp.array([1.1e5, 1e9])})
    result = qnopt.minimize(f, x0, bounds=bounds, x_scale=x_scale, gtol=1e-3)
    assert result.status == Status.CONVERGED_GRADIENT
    chex.assert_trees_all_close(result.jac, jax.grad(f)(result.x), atol=1e-9)
    assert abs(result.jac["small"]) <= 1e-3
    assert result.x["large"][0] == 1.1e5


@pytest.mark.parametrize("x_scale", [0.0, -1.0, np.inf, [1.0, np.nan], [1.0, 2.0, 3.0]])
def test_a_wrong_x_scale_is_refused(x_scale):
    with pytest.raises(ValueError, match="x_scale"):
        qnopt.minimize(jnp.sum, jnp.zeros(2), x_scale=x_scale)


@pytest.mark.exhaustive
def test_the_default_keeps_a_cluster_together_as_cheaply_as_lbfgs():
    i, j = np.triu_indices(24, 1)

    def lennard_jones(x):
        inverse = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
        return jnp.sum(inverse * (inverse - 2))

    starts = np.random.default_rng(3).uniform(-1.1, 1.1, (12, 24, 3))
    results = [qnopt.minimize(lennard_jones, x0) for x0 in starts]
    for result in results:
        bonds = spatial.distance_matrix(result.x, result.x) < 2
        assert result.success
        assert sparse.csgraph.connected_components(bonds)[0] == 1
    limited = [qnopt.minimize(lennard_jones, x0, method="lbfgs") for x0 in starts]
    assert sum(r.nfev for r in results) < 1.2 * sum(r.nfev for r in limited)


@pytest.mark.exhaustive
def test_a_minimum_far_out_in_a_box_is_not_unbounded():
    result = qnopt.minimize(lambda x: x - 8e3 * jnp.sqrt(x + 1), np.float32(0), bounds=(0, 1e8))
    assert result.success
    assert_allclose(result.x, 1.6e7, rtol=1e-3)


@pytest.mark.exhaustive
def test_a_fit_from_far_away_does_not_take_small_residuals_for_none():
    V = np.vander(np.linspace(0, 1, 20), 2).astype(np.float32)
    y = (V @ [2, 1] + 0.01 * np.cos(np.arange(20) ** 2)).astype(np.float32)
    fit = qnopt.least_squares(lambda p: 1e-6 * (V @ p - y), np.full(2, 1e5, np.float32))
    assert fit.success
    assert_allclose(fit.x, np.linalg.lstsq(V, y)[0], rtol=1e-4)


@pytest.mark.exhaustive
def test_a_rate_that_has_no_effect_at_the_start_is_not_thrown_away():
    t = np.linspace(0, 5, 30)

    def residuals(p, unit):
        return p[0] / unit * jnp.exp(-p[1] * t) + p[2] - (2 * np.exp(-0.7 * t) + 0.5)

    for unit in (1.0, 3.0, 1e3, 1e-5):
        fit = qnopt.least_squares(residuals, np.zeros(3), (unit,))
        assert_allclose(fit.x, [2 * unit, 0.7, 0.5], rtol=1e-6)


@pytest.mark.parametrize("method", sampled(["ssbroyden", "lbfgs"], "ssbroyden"))
def test_a_rate_that_is_thrown_onto_a_plateau_is_brought_back(method):
    t = np.linspace(0, 5, 30)

    def misfit(p, rate):
        return jnp.sum((p[0] / 1e3 * jnp.exp(-p[1] * t) + p[2] - 2 * jnp.exp(-rate * t) - 0.5) ** 2)

    for rate in (0.3, 0.7, 3.0):
        result = qnopt.minimize(misfit, np.zeros(3), (np.array(rate),), method)
        assert result.success
        assert_allclose(result.x, [2e3, rate, 0.5], rtol=1e-6)


def test_differences_of_a_numpy_function_follow_small_units():
    f = qnopt.from_numpy(lambda x, unit: optimize.rosen(x / unit) + 1)
    for unit in (1e-6, 1e-12):
        result = qnopt.minimize(f, np.array([0.0, unit]), (np.array(unit),))
        assert result.success
        assert_allclose(result.x, unit, rtol=1e-4)


@pytest.mark.exhaustive
def test_the_slope_of_a_tiny_factor_does_not_hide_the_other_variables():
    t = np.linspace(50, 125, 16)
    y = 5.6e-3 * np.exp(6181 / (t + 345))  # The first of these falls to 1e-57 on the way.
    starts = [2, 4e5, 2.5e4] * np.exp(0.2 * np.random.default_rng(0).normal(size=(20, 3)))

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(p[1] / (t + p[2])) - y) ** 2)

    result = jax.vmap(lambda p: qnopt.minimize(misfit, p, method="cg", maxiter=3000))(starts)
    assert not (result.success & (result.fun > 1)).any()


@pytest.mark.exhaustive
def test_the_slope_at_a_cusp_does_not_hide_the_other_variables():
    def solve(x):
        return qnopt.minimize(lambda x: jnp.sum(abs(x) ** 0.5), x, method="lbfgs")

    result = jax.vmap(solve)(np.random.default_rng(0).normal(size=(200, 3)))
    assert result.success.mean() > 0.95
    assert result.fun[result.success].max() < 1e-6


@pytest.mark.exhaustive
def test_a_valley_too_narrow_for_float32_is_no_success():
    t = np.linspace(0.5, 1.8, 25) ** 2
    V, excess = np.vander(t, 8).astype(np.float32), []
    for seed in range(16):
        y = (np.exp(1.4 * t) + 0.1 * np.random.default_rng(seed).normal(size=25)).astype(V.dtype)
        least = np.linalg.lstsq(V.astype(float), y.astype(float))[1][0]
        result = qnopt.minimize(sum_of_squares, np.ones(8, V.dtype), (V, y))
        if result.success:
            excess.append(result.fun / least - 1)
    assert len(excess) >= 8
    assert max(excess) < 0.03


@pytest.mark.exhaustive
def test_a_valley_is_followed_under_an_inactive_constraint():
    t = np.linspace(1990, 2020, 60, dtype=np.float32)

    def misfit(p, y):
        return jnp.sum((p[0] * jnp.sin(p[1] * t + p[2]) + p[3] + p[4] * t - y) ** 2)

    positive = {"type": "ineq", "fun": lambda p: p[0]}
    values = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        y = np.float32(2 * np.sin(0.57 * t + 1) - 100 + 0.06 * t + 0.02 * rng.normal(size=60))
        x0 = np.float32([1.5, 0.57 + 0.02 * rng.normal(), 0, 0, 0])
        result = qnopt.minimize(misfit, x0, (y,), constraints=positive)
        values += [result.fun] if result.success and result.x[0] > 0.1 else []
    assert len(values) >= 15
    assert max(values) < 2 * 60 * 0.02**2


@pytest.mark.exhaustive
def test_a_finer_scale_does_not_make_a_minimum_look_far_away():
    def nll(p, x, y):
        return jnp.sum(((p[0] + p[1] * x - y) * jnp.exp(-p[2])) ** 2 / 2 + p[2])

    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = rng.uniform(1990, 2020, 100)
        y = 1e-3 * ((x - 2005) / 9 + rng.normal(size=100))
        result = qnopt.minimize(nll, np.zeros(3, np.float32), (np.float32(x), np.float32(y)))
        spread = np.std(y - np.polyval(np.polyfit(x, y, 1), x))
        assert result.success
        assert_allclose(result.fun, 50 + 100 * np.log(spread), rtol=1e-5)


@pytest.mark.exhaustive
def test_a_fit_from_zero_amplitude_takes_its_derivatives_there():
    t = np.linspace(1990, 2020, 20)
    y, shape = 2 * (t - 1950) ** 1.7, t**12
    fit = qnopt.least_squares(lambda p: p[0] * (t - p[1]) ** p[2] - y, [0.0, 0.0, 12.0], maxiter=1)
    assert not fit.success
    assert_allclose(fit.x, [shape @ y / (shape @ shape), 0, 12], rtol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("centre", "width"), [(2.46e6, 1.0), (1.7e9, 100.0)])
def test_differences_of_a_numpy_function_resolve_a_narrow_peak_far_from_zero(centre, width):
    t = centre + width * np.linspace(-5, 5, 40)
    y = 5 * np.exp(-(((t - centre) / width) ** 2) / 2) + 0.05 * np.cos(np.arange(40) ** 2)

    def residuals(p, numpy=np):
        return p[0] * numpy.exp(-(((t - p[1]) / p[2]) ** 2) / 2) - y

    x0 = np.array([4, centre + width / 2, 1.5 * width])
    fit = qnopt.least_squares(qnopt.from_numpy(residuals), x0)
    exact = qnopt.least_squares(residuals, x0, (jnp,))
    assert fit.success
    assert_allclose(fit.fun, exact.fun, rtol=1e-8)
    assert_allclose(fit.stderr, exact.stderr, rtol=1e-4)


@pytest.mark.parametrize("method", ["ssbroyden", "sqp", "powell"])
@pytest.mark.exhaustive
def test_no_success_where_f_underflows(method):
    @jax.jit
    def solve(unit):
        return qnopt.minimize(lambda x: unit * rosenbrock(x), np.float32([-1.2, 1]), method=method)

    assert solve(np.float32(1e-36)).status == Status.SEARCH_FAILED
    result = solve(np.float32(1e-26))
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-4)


@pytest.mark.exhaustive
def test_a_constraint_with_dozens_of_kinks_at_the_solution_is_verified():
    ball = {"type": "ineq", "fun": lambda x: 3 - jnp.sum(abs(x))}

    @jax.jit
    def project(b):
        return qnopt.minimize(lambda x: jnp.sum((x - b) ** 2), jnp.zeros(40), constraints=ball)

    for b in np.random.default_rng(0).normal(size=(4, 40)):
        shrink = max((np.cumsum(np.sort(abs(b))[::-1]) - 3) / np.arange(1, 41))
        result = project(b)
        assert result.success
        assert_allclose(result.x, b - np.clip(b, -shrink, shrink), atol=1e-6)
