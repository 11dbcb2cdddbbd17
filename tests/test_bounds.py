"""Bounds, and L-BFGS-B."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import qnopt
from qnopt import Bounds, Status
from qnopt.linalg.ring_buffer import split_products
from qnopt.methods.quasi_newton import cauchy, lbfgsb
from qnopt.problems import Box, as_box
from tests.problems import exhaustive

INF = np.inf
# name: objective, lower, upper, start, solution
CASES = {
    "quartic in a box": (
        lambda x: (x[0] - 2) ** 4 + (x[0] - 2 * x[1]) ** 2,
        *([3, 2], [5, 6], [0, 3], [3, 2]),
    ),
    "linear, from the solution": (lambda x: -x[0], [-1, -1], [1, 1], [1, 0], [1, 0]),
    "linear": (lambda x: -x[0], [-1, -1], [1, 1], [0, 0], [1, 0]),
    "rounding past a bound": (
        lambda x: jnp.sum(x + (x - 0.1) ** 1.5),
        *([0.1, 0.1], [1, 1], [0.5, 0.7], [0.1, 0.1]),
    ),
    "equal bounds, start outside": (jnp.sum, [4, 4], [4, 4], [5, 3], [4, 4]),
    "one side": (lambda x: x[0] - x[1], [-0.3, -INF], [INF, 1e3], [7, 0], [-0.3, 1e3]),
}


@functools.partial(jax.jit, static_argnums=0)
def solve(method, case, lower, upper, x0, scale):
    def fun(x):
        value = scale * jax.lax.switch(case, [row[0] for row in CASES.values()], x)
        # A point outside would win, and be returned.
        return jnp.where(jnp.all((x >= lower) & (x <= upper)), value, -1e30)

    return qnopt.minimize(fun, x0, method=method, bounds=Bounds(lower, upper))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("method", "dtype"),
    [("lbfgs", np.float64), exhaustive("lbfgs", np.float32), exhaustive("sqp", np.float32)],
)
def test_active_variables_land_exactly_on_their_bounds(method, dtype, name):
    lower, upper, x0, wanted = (np.array(a, dtype) for a in CASES[name][1:])
    for scale in (1e-10, 1, 1e10):
        with jax.numpy_dtype_promotion("strict"):
            result = solve(method, list(CASES).index(name), lower, upper, x0, dtype(scale))
        assert result.success
        assert_array_equal(result.x, wanted, strict=True)


def test_traced_bounds_in_the_wrong_order_are_infeasible():
    with jax.numpy_dtype_promotion("strict"):
        result = solve("lbfgs", 0, np.ones(2), np.zeros(2), np.zeros(2), np.float64(1))
    assert result.status == Status.INFEASIBLE


@pytest.mark.exhaustive
def test_random_least_squares_over_a_pytree_agree_with_scipy():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(4, 40, 30)), 3 * rng.normal(size=(4, 40))

    def fit(A, b):
        def fun(p):
            return jnp.sum((A @ jnp.append(p["a"], p["b"]) - b) ** 2)

        x0 = {"a": jnp.ones((5, 4)), "b": jnp.zeros(10)}
        return qnopt.minimize(fun, x0, bounds=Bounds({"a": 0, "b": None}, 0.3))

    result = jax.jit(jax.vmap(fit))(A, b)
    assert result.success.all()
    for i in range(4):
        limits = np.repeat([0, -INF], [20, 10]), 0.3
        wanted = scipy.optimize.lsq_linear(A[i], b[i], limits, "bvls").x
        assert_allclose(np.append(result.x["a"][i], result.x["b"][i]), wanted, atol=1e-8)


def test_the_cauchy_point_is_a_minimum_along_the_projected_path():
    @jax.jit
    def find(B, g, room):
        times = cauchy.breakpoints(room, g)
        return cauchy.cauchy_time(room, g, times, lambda v: v, np.eye(8) - B)

    rng = np.random.default_rng(1)
    for _ in range(30):
        root, g = rng.normal(size=(8, 8)), rng.normal(size=8)
        B, room = root @ root.T / 20, Box(-rng.exponential(size=8), rng.exponential(size=8))
        t = float(find(B, g, room)) * np.array([1, 0.999, 1.001, 0])
        path = np.clip(-t[:, None] * g, room.lower, room.upper)
        model = path @ g + np.sum(path @ B * path, axis=1) / 2
        assert model[0] <= model[1:].min() + 1e-12


@pytest.mark.parametrize("shape", [(7,), (50, 30), (8192,), (97, 101)])
def test_the_products_of_the_history_count_every_variable_once(shape):
    rng = np.random.default_rng(2)
    rows, active = rng.normal(size=(6, *shape)), rng.random(shape) < 0.5
    parts = rows * np.stack([active, ~active] * 3)
    wanted = parts.reshape(6, -1) @ rows.reshape(6, -1).T
    assert_allclose(jax.jit(split_products)(rows, active).reshape(6, 6), wanted, atol=1e-9)


@pytest.mark.exhaustive
def test_derivatives_at_and_off_a_bound():
    def solution(p):
        result = qnopt.minimize(lambda x: (x - 1 - p[0]) ** 2 / 2, 1.0, bounds=[(0, p[1])])
        return jnp.stack([result.x, result.fun])

    derive = jax.jit(jax.jacrev(solution))
    assert_allclose(derive(jnp.array([0.5, 10])), [[1, 0], [0, 0]], atol=1e-9)
    assert_allclose(derive(jnp.array([20.0, 10])), [[0, 1], [11, -11]], atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["l-bfgs-b", exhaustive("augmented-lagrangian")])
def test_an_infinite_gradient_may_push_against_a_bound(method):
    def fun(x):
        return jnp.sqrt(x[0]) + jnp.sqrt(1 - x[1]) + (x[2] - 3 + x[0]) ** 2 / 100

    # The row pulls x[0] away from its bound, but cannot match an infinite slope.
    row = () if method == "l-bfgs-b" else {"type": "eq", "fun": lambda x: x[0] + x[2] - 4}
    box = Bounds(0, np.array([1, 1, INF]))
    solve = jax.jit(lambda x0: qnopt.minimize(fun, x0, (), method, bounds=box, constraints=row))
    for x0 in ([0.5, 0.5, 3], [0.0, 1, 0]):
        result = solve(np.array(x0))
        assert result.success
        assert result.x[:2].tolist() == [0, 1]
        assert result.x[2] == pytest.approx(4 if row else 3)


@pytest.mark.exhaustive
def test_init_and_update_take_bounds():
    solver, settings = qnopt.l_bfgs_b(), {"bounds": [(1, 2)]}
    state = solver.init(jnp.sum, [5.0], **settings)
    assert state.x == 2
    assert solver.update(jnp.sum, state, **settings).x == 1


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, None), (None, 2), (-1, 1)],
        np.array([[0, INF], [-INF, 2], [-1, 1]]),
        scipy.optimize.Bounds([0, -INF, -1], [INF, 2, 1]),
        Bounds({"a": [0, None], "b": -1}, {"a": np.array([INF, 2]), "b": 1}),
    ],
)
def test_every_form_gives_the_same_box(bounds):
    box = as_box(bounds, {"a": jnp.zeros(2, jnp.float32), "b": jnp.zeros(())})
    assert_array_equal(box.lower["a"], np.float32([0, -INF]), strict=True)
    assert_array_equal(box.upper["a"], np.float32([INF, 2]), strict=True)
    assert (box.lower["b"], box.upper["b"]) == (-1, 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": [(0, 1), (3, 2), (0, 1)]}, r"index \[1\]: the lower one is 3"),
        ({"bounds": [(0, 1)] * 2}, r"shape \(3, 2\)"),
        ({"bounds": Bounds(np.zeros(2), 1)}, "does not match the shape"),
        ({"bounds": Bounds(np.nan, 1)}, "NaN"),
        ({"bounds": Bounds("low", 1)}, "real number"),
        ({"bounds": 3}, "sequence of"),
        ({"bounds": Bounds(0), "method": "bfgs"}, "cannot honour bounds"),
        ({"bounds": Bounds(0), "method": qnopt.lbfgs(preconditioner=2.0)}, "preconditioner"),
        ({"bounds": Bounds(0), "method": qnopt.penalty("newton")}, "inner method 'newton'"),
    ],
)
def test_wrong_calls(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qnopt.minimize(jnp.sum, jnp.zeros(3), **settings)


@pytest.mark.parametrize("iterations", [1, exhaustive(3), 7])
def test_the_explicit_model_is_the_compact_one(iterations):
    rng, box = np.random.default_rng(0), Bounds(-1.0, 1.0)
    A, g = jnp.asarray(rng.normal(size=(9, 6))), jnp.asarray(rng.normal(size=6))
    result = qnopt.minimize(
        lambda x: jnp.sum(jnp.cosh(A @ x - 1)),
        jnp.zeros(6),
        method=qnopt.l_bfgs_b(memory=4),
        bounds=box,
        maxiter=iterations,
    )
    assert result.nit == iterations
    room, active = Box(-0.2 * jnp.ones(6), 0.3 * jnp.ones(6)), np.arange(6) % 3 == 0

    @functools.partial(jax.jit, static_argnums=0)
    def answers(form, memory):
        model = form(memory)
        t = model.cauchy_time(room, g, cauchy.breakpoints(room, g))
        return jnp.append(model.minimum_on_face(active, room.upper, g), t)

    forms = lbfgsb._Explicit, lbfgsb._Compact
    assert_allclose(*(answers(form, result.state.inner.model) for form in forms), rtol=1e-9)
