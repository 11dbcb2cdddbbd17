"""`as_optax`, with the real Optax, Flax and Equinox."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose

import qnopt
from tests.problems import CONSTRAINED, VALUE_ONLY, WITH_GRADIENT, exhaustive, rosenbrock, sampled

START = np.array([-1.2, 1.0])
RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((512, 5)) * [1, 2, 3, 1, 0.5]
TARGETS = FEATURES @ np.arange(5.0) + 0.3 * RNG.standard_normal(512)
FITTED = np.linalg.lstsq(FEATURES, TARGETS)[0]


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1)) + (x[0] - x[1]) ** 2


def regression(w, rows):
    return jnp.mean((jnp.asarray(FEATURES)[rows] @ w - jnp.asarray(TARGETS)[rows]) ** 2)


def train(tx, loss, params, steps, batches=None, after=lambda p: p):
    """Optax's documented loop, in a ``scan``, which fails if the state's types ever change."""

    def step(carry, batch):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **batch)
        keywords = {"value": value, "grad": grad, "value_fn": loss, "unrelated": 1, **batch}
        updates, state = tx.update(jax.tree.map(jnp.conj, grad), state, params, **keywords)
        params = after(optax.apply_updates(params, updates))
        return (params, state), params

    return jax.lax.scan(step, (params, tx.init(params)), batches or {}, length=steps)


def descend(tx, loss, params, steps, batches=None):
    """A loop that gives the transform gradients alone, and the batch if it has the loss."""

    def step(carry, batch):
        params, state = carry
        updates, state = tx.update(jax.grad(loss)(params, **batch), state, params, **batch)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(step, (params, tx.init(params)), batches or {}, length=steps)[1]


@pytest.mark.parametrize("method", VALUE_ONLY + CONSTRAINED)
def test_a_method_that_cannot_step_says_so(method):
    with pytest.raises(ValueError, match="cannot be an Optax transform"):
        qnopt.as_optax(method)


@pytest.mark.parametrize("method", sampled(WITH_GRADIENT, "trust-ncg"))
def test_every_method_with_a_gradient_steps(method):
    (params, state), _ = train(qnopt.as_optax(method), bowl, START, 200)
    assert_allclose(params, 1, atol=1e-7)
    assert optax.tree.get(state, "value") == pytest.approx(2)


@pytest.mark.parametrize("method", [exhaustive("bfgs"), "lbfgs"])
def test_the_same_iterates_as_minimize(method):
    (_, state), points = train(qnopt.as_optax(method), rosenbrock, START, 15)
    result = qnopt.minimize(rosenbrock, START, method=method, maxiter=15, history=True)
    assert_allclose(points, result.history.x[1:], atol=1e-7)
    assert state.solver.nfev == result.nfev - 1  # Optax made the first evaluation.


@pytest.mark.parametrize("dtype", sampled(["bfloat16", "float32", "complex64"], "bfloat16"))
def test_dtypes_and_steps_after_convergence(dtype):
    target = jnp.asarray(1 + 2j if "complex" in dtype else 1, dtype)

    def loss(p):
        return jnp.sum(abs(p - target) ** 2 * jnp.array([1, 10])).astype(jnp.float32)

    (params, _), _ = train(qnopt.as_optax(), loss, jnp.full(2, 3, dtype), 500)
    assert abs(params - target).max() < 0.02


@pytest.mark.exhaustive
def test_a_moved_point_is_not_given_the_cached_value():
    tx = optax.apply_if_finite(optax.chain(qnopt.as_optax("bfgs"), optax.scale(0.5)), 3)
    assert_allclose(train(tx, rosenbrock, START, 200)[0][0], 1, atol=1e-6)
    (params, _), _ = train(qnopt.as_optax(), bowl, START, 30, after=lambda p: jnp.minimum(p, 0.5))
    assert_allclose(params, 0.5)


def test_a_new_batch_is_not_given_the_cached_value():
    def loss(x, centre):
        return jnp.sum((x - centre) ** 2)

    centres = np.array([1.0, 5.0, -3.0, -3.0, 2.0])
    _, points = train(qnopt.as_optax(), loss, jnp.zeros(()), 5, {"centre": centres})
    assert_allclose(points, centres, atol=1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("learning_rate", [exhaustive(None), 1.0])
def test_bounds(learning_rate):
    tx = qnopt.as_optax(learning_rate=learning_rate, value_fn=bowl, bounds=[(None, 0.1), (-5, 5)])
    points = descend(tx, bowl, START, 40)
    assert points[:, 0].max() == points[-1, 0] == 0.1
    assert jax.grad(bowl)(points[-1])[1] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "method", sampled(["lbfgs", "bfgs", "ssbroyden", "memoryless-bfgs"], "ssbroyden")
)
def test_gradients_alone(method):
    points = descend(qnopt.as_optax(method, learning_rate=1.0), rosenbrock, START, 2000)
    assert_allclose(points[-1], 1, atol=1e-6)


def test_steepest_descent_with_a_schedule_is_sgd():
    schedule = optax.linear_schedule(0.1, 0.01, 5)
    ours = descend(qnopt.as_optax("steepest-descent", learning_rate=schedule), bowl, START, 8)
    assert_allclose(ours, descend(optax.sgd(schedule), bowl, START, 8), rtol=1e-6)


@pytest.mark.parametrize("value_fn", [None, exhaustive(regression)])
def test_noisy_batches(value_fn):
    tx = qnopt.as_optax(learning_rate=optax.cosine_decay_schedule(0.1, 600), value_fn=value_fn)
    points = descend(tx, regression, jnp.zeros(5), 600, {"rows": RNG.integers(512, size=(600, 16))})
    assert abs(points).max() < 10
    assert_allclose(points[-1], FITTED, atol=0.1)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "value_fn"), [("lbfgs", None), ("ssbroyden", bowl)])
def test_unrolled_derivative_in_the_learning_rate(method, value_fn):
    def final(rate):
        return bowl(
            descend(qnopt.as_optax(method, learning_rate=rate, value_fn=value_fn), bowl, START, 6)[
                -1
            ]
        )

    both = jax.jit(jax.value_and_grad(final))
    difference = (both(0.3 + 1e-6)[0] - both(0.3 - 1e-6)[0]) / 2e-6
    assert both(0.3)[1] == pytest.approx(float(difference), rel=1e-5)


def test_inject_hyperparams():
    tx = optax.inject_hyperparams(qnopt.as_optax)("lbfgs", learning_rate=0.5)
    state, grad = tx.init(START), np.array([0.3, 0.4])
    assert_allclose(tx.update(grad, state, START)[0], -0.5 * grad)
    state.hyperparams["learning_rate"] = jnp.asarray(0.1)
    assert_allclose(tx.update(grad, state, START)[0], -0.1 * grad)


@pytest.mark.parametrize("learning_rate", [None, exhaustive(1.0)])
def test_masked_and_tree_map_params(learning_rate):
    def loss(p):
        return bowl(p["free"])

    inner = qnopt.as_optax(learning_rate=learning_rate, value_fn=loss)
    params = {"free": START, "frozen": jnp.ones(3)}
    points = descend(optax.masked(inner, {"free": True, "frozen": False}), loss, params, 40)
    assert_allclose(points["free"][-1], 1, atol=1e-6)
    assert (points["frozen"] == 1).all()
    state = inner.init(params)
    chex.assert_trees_all_equal(optax.tree_map_params(inner, lambda leaf: leaf + 0, state), state)


@pytest.mark.exhaustive
def test_flax_train_state_is_traced_once():
    model = linen.Dense(1, use_bias=False, param_dtype=float)

    def loss(params):
        return jnp.mean((model.apply(params, FEATURES)[:, 0] - TARGETS) ** 2)

    for tx in (qnopt.as_optax(learning_rate=1.0), qnopt.as_optax(value_fn=loss)):
        params = model.init(jax.random.key(0), FEATURES)
        state = TrainState.create(apply_fn=model.apply, params=params, tx=tx)
        chex.clear_trace_counter()
        step = jax.jit(
            chex.assert_max_traces(lambda s: s.apply_gradients(grads=jax.grad(loss)(s.params)), 1)
        )
        state = state.replace(step=jnp.zeros((), int))
        for _ in range(40):
            state = step(state)
        assert_allclose(state.params["params"]["kernel"][:, 0], FITTED, atol=1e-6)


@pytest.mark.exhaustive
def test_nnx_optimizer(nnx):
    model = nnx.Linear(5, 1, use_bias=False, param_dtype=float, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, qnopt.as_optax(), wrt=nnx.Param)
    graph = nnx.graphdef(model)

    def loss(model):
        return jnp.mean((model(FEATURES)[:, 0] - TARGETS) ** 2)

    @nnx.jit
    def step(model, optimizer):
        value, grad = nnx.value_and_grad(loss)(model)
        optimizer.update(
            model, grad, value=value, grad=grad, value_fn=lambda p: loss(nnx.merge(graph, p))
        )

    for _ in range(25):
        step(model, optimizer)
    assert_allclose(model.kernel[...][:, 0], FITTED, atol=1e-6)


@pytest.mark.exhaustive
def test_equinox_model():
    model = eqx.nn.MLP(5, "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))

    def loss(model):
        return jnp.mean((jax.vmap(model)(FEATURES) - FEATURES[:, 0]) ** 2)

    tx = qnopt.as_optax(value_fn=loss)

    @eqx.filter_jit
    def step(model, state):
        updates, state = tx.update(eqx.filter_grad(loss)(model), state, model)
        return eqx.apply_updates(model, updates), state

    state = tx.init(model)
    for _ in range(40):
        model, state = step(model, state)
    assert loss(model) < 0.01


def test_wrong_calls():
    tx = qnopt.as_optax()
    with pytest.raises(TypeError, match=r"(?s)needs value, grad, value_fn.*tx.update\(grad, state"):
        tx.update(START, tx.init(START), START)
    with pytest.raises(ValueError, match="takes no learning_rate"):
        qnopt.as_optax("cg", learning_rate=0.1)
    with pytest.raises(ValueError, match="from method 'lbfgs', not from 'bfgs'"):
        qnopt.as_optax("bfgs", value_fn=bowl).update(START, tx.init(START), START)
    with pytest.raises(ValueError, match="cannot honour bounds"):
        qnopt.as_optax("bfgs", bounds=qnopt.Bounds(0, 1))
