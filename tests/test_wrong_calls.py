"""A wrong call raises at once, naming the cause and the cure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnopt
from tests.problems import rosenbrock

CALLS = [
    ({"fun": lambda x: x}, ValueError, r"scalar.*shape \(2,\).*least_squares"),
    ({"fun": lambda x: (x[0], x)}, TypeError, "has_aux=True"),
    ({"fun": lambda x: None}, TypeError, "scalar"),
    ({"fun": lambda x: 1j * x[0]}, TypeError, "real"),
    ({"fun": lambda x: np.sum(np.sin(x))}, TypeError, "cannot be traced.*from_numpy"),
    ({"fun": lambda x: math.sin(x[0])}, TypeError, "cannot be traced"),
    ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, TypeError, "jnp.where"),
    ({"fun": 3}, TypeError, "must be a function"),
    ({"has_aux": True}, TypeError, r"pair \(value, aux\)"),
    ({"jac": True}, TypeError, r"pair \(value, gradient\)"),
    ({"jac": lambda x: x[:1]}, ValueError, "shape of x0"),
    ({"jac": "forwards"}, ValueError, "Did you mean 'forward'"),
    ({"hess": lambda x: x}, ValueError, r"shape \(2, 2\)"),
    ({"x0": []}, ValueError, "empty"),
    ({"x0": {"a": np.zeros(0)}}, ValueError, "empty"),
    ({"x0": None}, ValueError, "empty"),
    ({"x0": "abc"}, TypeError, "numeric"),
    ({"x0": [1.0, "a"]}, TypeError, "numeric"),
    ({"x0": [[1.0], [1.0, 2.0]]}, ValueError, "ragged"),
    ({"method": "bgfs"}, ValueError, "Did you mean 'bfgs'"),
    ({"method": qnopt.bfgs}, TypeError, "Call the factory"),
    ({"method": "COBYLA"}, ValueError, "not supported.*sqp"),
    ({"method": "lbfgs", "options": {"memroy": 3}}, ValueError, "Did you mean 'memory'"),
    ({"options": {"max_iter": 3}}, ValueError, "Did you mean 'maxiter'"),
    ({"method": qnopt.bfgs(), "options": {"restart": 3}}, ValueError, "ready-made"),
    ({"method": "lbfgs", "options": {"memory": 0}}, ValueError, "memory must be at least 1"),
    ({"method": "cg", "options": {"beta": "polak"}}, ValueError, "polak-ribiere"),
    ({"method": "cg", "options": {"preconditioner": np.eye(3)}}, ValueError, r"\(2, 2\)"),
    ({"options": {"hess_inv0": np.eye(3)}}, ValueError, r"\(2, 2\)"),
    ({"options": {"hess_inv0": -np.eye(2)}}, ValueError, "positive definite"),
    ({"options": {"c1": 0.95}}, ValueError, "c1 < c2"),
    ({"options": {"line_search": "wolf"}}, ValueError, "Unknown line search"),
    ({"gtol": -1e-3}, ValueError, "gtol must be non-negative"),
    ({"tol": math.nan}, ValueError, "tol must be non-negative"),
    ({"xtol": "small"}, TypeError, "xtol must be a real number"),
    ({"gtol": 1e-3, "options": {"gtol": 1e-4}}, ValueError, "once"),
    ({"maxiter": -1}, ValueError, "maxiter"),
    ({"maxiter": 2.5}, ValueError, "whole number"),
    ({"maxfev": 0}, ValueError, "maxfev"),
    ({"callback": 3}, TypeError, "callback must be a function"),
    ({"resume": np.zeros(2)}, TypeError, "result.state"),
    ({"method": "bfgs", "bounds": [(0, 1)] * 2}, ValueError, "cannot honour bounds"),
    ({"x0": np.zeros(10**6), "history": True}, ValueError, "Set maxiter"),
]


@pytest.mark.parametrize(("change", "error", "words"), CALLS)
def test_wrong_call(change, error, words):
    with pytest.raises(error, match=words):
        qnopt.minimize(**{"fun": rosenbrock, "x0": [0.0, 0.0]} | change)


def test_a_dense_method_refuses_a_large_problem_unless_told_otherwise():
    x0 = jnp.zeros(20_001)
    with pytest.raises(ValueError, match=r"20,000.*lbfgs.*max_size"):
        qnopt.minimize(rosenbrock, x0, method="bfgs")
    with pytest.raises(ValueError, match="lbfgs"):
        qnopt.bfgs().init(rosenbrock, x0)
    solver = qnopt.bfgs(max_size=30_000)
    shapes = jax.eval_shape(lambda x: qnopt.minimize(rosenbrock, x, method=solver), x0)
    assert shapes.hess_inv.shape == (20_001, 20_001)


def test_a_factory_suggests_the_nearest_option():
    with pytest.raises(TypeError, match="Did you mean 'restart'"):
        qnopt.bfgs(restarts=3)


def test_wrong_keywords_of_init():
    with pytest.raises(ValueError, match="l_bfgs_b"):
        qnopt.lbfgs().init(rosenbrock, [0.0, 0.0], bounds=(0, 1))
    with pytest.raises(ValueError, match="Unknown keyword 'tol'"):
        qnopt.bfgs().init(rosenbrock, [0.0, 0.0], tol=1e-3)


def test_a_shard_map_that_checks_varying_axes():
    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], "i"), jax.P("i")
    solve = jax.shard_map(
        lambda x: qnopt.minimize(rosenbrock, x).x, mesh=mesh, in_specs=rows, out_specs=rows
    )
    with pytest.raises(TypeError, match="check_vma=False"):
        jax.eval_shape(solve, jnp.zeros(2))


def test_a_dense_method_on_explicitly_sharded_variables():
    mesh = jax.sharding.AbstractMesh((2,), ("i",), (jax.sharding.AxisType.Explicit,))
    x0 = jax.ShapeDtypeStruct((4,), float, sharding=jax.NamedSharding(mesh, jax.P("i")))
    solve = jax.jit(lambda x: qnopt.minimize(lambda x: jnp.sum(x**2), x, method="bfgs").x)
    with pytest.raises(Exception, match="forms no matrix"):
        solve.trace(x0)


@pytest.mark.parametrize("side", [list, np.array])
def test_two_sides_that_are_read_as_pairs(side):
    with pytest.warns(UserWarning, match=r"qnopt.Bounds\(lower, upper\)") as caught:
        state = qnopt.l_bfgs_b().start([2.0, 2.0], bounds=(side([0, 1]), side([5, 6])))
    assert caught[0].filename == __file__
    assert state.x.tolist() == [1, 5]
