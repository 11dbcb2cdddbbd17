"""Which fields of a model are optimized."""

import collections
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from flax import linen, struct
from numpy.testing import assert_allclose

import qnopt
from qnopt.problems import as_variables

pytestmark = pytest.mark.filterwarnings("error:These are held fixed")


def record(base, **types):
    """A pytree class with fields of the given types."""
    if base is NamedTuple:
        return NamedTuple("Record", list(types.items()))
    kind = type("Record", (base,), {"__annotations__": types, "__module__": __name__})
    return jax.tree_util.register_dataclass(dataclasses.dataclass(kind)) if base is object else kind


BASES = pytest.mark.parametrize("base", [NamedTuple, object, eqx.Module, struct.PyTreeNode])


def variables(x0, **keywords):
    """The variables of ``x0`` as one list, having checked that the rest comes back."""
    x, layout = as_variables(x0, **keywords)
    assert jax.tree.structure(layout.restore(x)) == jax.tree.structure(x0)
    return [float(a) for leaf in jax.tree.leaves(x) for a in leaf.ravel()]


@BASES
def test_the_type_of_a_field_decides(base):
    kind = record(base, w=jax.Array, a=float, b=jax.Array, n=int, on=bool, k=list[int], s=str)
    assert variables(kind(jnp.ones(1), 2, 3, 4, True, [5, 6], "s")) == [1, 2, 3]


@BASES
def test_an_integer_array_is_held_fixed_with_a_warning_unless_it_is_all_there_is(base):
    kind = record(base, w=jax.Array, counts=jax.Array)
    with pytest.warns(UserWarning, match=r"x0\.counts \(an integer"):
        assert variables(kind(jnp.ones(1), jnp.arange(2))) == [1]
    assert variables(kind(jnp.array([7]), jnp.arange(2))) == [7, 0, 1]


def test_integers_in_plain_containers_are_starting_values():
    point = collections.namedtuple("Point", "a b")(1, 2.5)
    assert variables({"p": point, "q": jnp.arange(2), "r": 4}) == [1, 2.5, 0, 1, 4]


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_solve_keeps_an_integer_field(transform):
    start = record(eqx.Module, side=jax.Array, count=int)(jnp.ones(()), 4)
    solve = transform(lambda x0: qnopt.minimize(lambda r: (r.side * r.count - 10) ** 2, x0).x)
    assert_allclose(jax.tree.leaves(solve(start)), [2.5, 4])


class Scaled(eqx.Module):
    w: jax.Array
    gain: float
    dropout: eqx.nn.Dropout = eqx.nn.Dropout(0.5)

    def __call__(self, t):
        return self.gain * self.w * t


@pytest.mark.parametrize("gain", [2.0, 2])
def test_a_python_float_in_a_model_is_warned_of_but_not_a_dropout_rate(gain):
    with pytest.warns(match=r"fixed: x0\.gain \(a Python float in a model\)\. To") as w:
        assert variables(Scaled(jnp.ones(1), gain)) == [1]
    assert w[0].filename == __file__
    assert variables(Scaled(jnp.ones(1), gain), for_optax=True) == [1]


def test_running_statistics_are_not_variables(nnx):
    norm = nnx.BatchNorm(1, rngs=nnx.Rngs(0))
    dropping = nnx.Sequential(norm, nnx.Dropout(0.1, rngs=nnx.Rngs(0)))
    collected = linen.BatchNorm(True).init(jax.random.key(0), jnp.ones((2, 1)))
    with_state = eqx.nn.make_with_state(eqx.nn.BatchNorm)(1, "batch", mode="batch")
    for x0 in (norm, nnx.state(norm), dropping, nnx.state(dropping), collected, with_state):
        assert sorted(variables(x0)) == [0, 1]  # the bias and the scale
    assert sorted(variables(collected, for_optax=True)) == [0, 0, 1, 1]


def test_a_flax_variable_of_the_users_own_kind_is_held_fixed_with_a_warning(nnx):
    class Average(nnx.Variable):
        pass

    state = nnx.state(nnx.Dict(w=nnx.Param(jnp.ones(1)), mean=Average(jnp.zeros(1))))
    with pytest.warns(UserWarning, match="mean.*no nnx.Param"):
        assert variables(state) == [1]
    assert variables(nnx.filter_state(state, Average)) == [0]


@pytest.mark.exhaustive
def test_a_fit_leaves_the_statistics_of_a_batch_norm(nnx):
    t = jnp.arange(3.0)[:, None]
    norm = nnx.BatchNorm(1, use_running_average=True, epsilon=0, rngs=nnx.Rngs(0))
    norm = qnopt.least_squares(lambda norm: norm(t) - 4 * t + 1, norm).x
    found = [norm.mean[0], norm.var[0], norm.scale[0], norm.bias[0]]
    assert_allclose(found, [0, 1, 4, -1], atol=1e-5)
