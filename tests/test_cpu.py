"""The single-kernel path and its fallbacks give the plain loop's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import qnopt
from qnopt.linalg import matmul
from qnopt.tracing import cpu, equations
from qnopt.tracing.tuning import call_tuned
from tests.problems import rosenbrock, sampled

pytestmark = pytest.mark.optimized
TAG = "xla_cpu_small_call"
DATA = np.random.default_rng(0).standard_normal((600, 10))
UNARY = """
    abs acos asin asinh atan atanh bessel_i0e bessel_i1e cbrt ceil cos cosh digamma erf erf_inv erfc
    exp exp2 expm1 floor lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt square
    stop_gradient tan tanh
"""
# The primitives that this version of JAX does not make.
ABSENT = {"lt_to", "le_to"}
if jax.__version_info__ < (0, 12):
    ABSENT = {"log2", "one_minus_square"}


@jax.custom_vjp
def same(x):
    return x


same.defvjp(lambda x: (x, None), lambda _, t: (t,))


def every_safe_primitive(x):
    i, z, yes = jnp.argmax(x) + jnp.argmin(x), lax.complex(x, x), x > 0.3
    terms = [getattr(lax, name)(x) for name in UNARY.split()]
    terms += [f(x, x[::-1]) for f in (lax.atan2, lax.pow, lax.rem, lax.max, lax.min, lax.div)]
    terms += [
        f(x, 0.3) for f in (jnp.equal, jnp.not_equal, jnp.less, jnp.less_equal, jnp.greater_equal)
    ]
    terms += [lax.acosh(1 + x), lax.clamp(0.2, x, 0.3), x**3 - x, jnp.conj(z).imag + z.real]
    terms += [jnp.isfinite(x) ^ (yes & ~yes | yes), yes.all(), yes.any(), jnp.where(yes, x, 0)]
    terms += [
        x.min(),
        x.max(),
        x.prod(),
        jnp.cumsum(x),
        jnp.cumprod(x),
        x @ x,
        x[jnp.array([2, 0])],
    ]
    terms += [jnp.pad(x, 1), jnp.tile(x, 2), jnp.stack([x, x]).T, *jnp.split(x, 2), *jnp.unstack(x)]
    terms += [lax.dynamic_update_slice(x, lax.dynamic_slice(x, [i], [1]), [i - 1]), jnp.copy(x)]
    terms += [jnp.arange(3), lax.reduce_precision(x, 8, 7), jax.nn.relu(x), same(x), x[0]]
    terms += [
        jax.grad(lambda x: jnp.sum(x * x))(x),
        jax.grad(lambda x: lax.cond(i > 1, jnp.sin, lambda a: a, x)[0])(x),
    ]
    terms += [f(i, i) for f in (lax.shift_left, lax.shift_right_logical)]
    terms += [jnp.copysign(x, -x), jnp.nextafter(x, 1), jnp.log2(x), lax.polygamma(x[0] * 10, x[1])]
    terms += [jax.grad(jnp.tanh)(x[0]), lax.optimization_barrier(x)]
    if "lt_to" not in ABSENT:
        terms += [jnp.searchsorted(x, x, side) for side in ("left", "right")]
    terms += [lax.map(jnp.sin, x), lax.while_loop(lambda a: a < 3, lambda a: a + 1, x[0])]
    return jnp.concatenate([jnp.ravel(term).astype(float) for term in terms])


def test_every_listed_primitive_compiles_in_one_kernel():
    x = jnp.array([0.1, 0.2, 0.4, 0.3])
    used = {e.primitive.name for e in equations(jax.make_jaxpr(every_safe_primitive)(x).jaxpr)}
    assert (cpu.ELEMENTWISE | cpu.REDUCTIONS) - used <= ABSENT | {"reshard"}  # It needs a mesh.
    tuned = jax.jit(lambda x: call_tuned(lambda a: every_safe_primitive(*a), [x]))
    assert tuned.lower(x).as_text().count(TAG) == 1
    assert_allclose(tuned(x), jax.jit(every_safe_primitive)(x), rtol=1e-12)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_batch_inside_shard_map_is_one_kernel(axis_type):
    def f(x):
        return jnp.sum(jnp.where(jnp.isinf(x), jnp.inf, jax.sharding.reshard(x, jax.P()) ** 2))

    rows, tuned = jax.P("i"), jax.vmap(lambda x: call_tuned(lambda a: f(*a), [x]))
    with jax.set_mesh(jax.make_mesh((1,), ("i",), (axis_type,))):
        spread = jax.jit(jax.shard_map(tuned, in_specs=rows, out_specs=rows, check_vma=False))
        X = jax.device_put(DATA[:3], rows)
        assert spread.lower(X).as_text().count(TAG) == 1
        assert_allclose(spread(X), np.sum(DATA[:3] ** 2, axis=1))


def halvings(a, floor):
    """How often ``a`` can be halved before it is below ``floor``, and the tanh of what is left."""

    def count(arrays):
        left, k = lax.while_loop(
            lambda s: s[0] >= arrays[1], lambda s: (s[0] / 2, s[1] + 1), (arrays[0], 0)
        )
        return k, jnp.tanh(left)

    return call_tuned(count, [a, floor])


def test_nested_batches_are_one_kernel():
    a, floors = np.array([[9.0, 1e6], [0.5, 33.0], [2.0, 4.0]]), np.array([1.0, 3.0, 0.1, 50.0])
    table = jax.jit(jax.vmap(jax.vmap(jax.vmap(halvings, (None, 0)), (0, None)), (1, None)))
    assert table.lower(a, floors).as_text().count(TAG) == 1
    right = np.maximum(np.floor(np.log2(a.T[..., None] / floors)) + 1, 0)
    assert_allclose(table(a, floors)[0], right)
    assert table(a[:0], floors)[0].shape == (2, 0, 4)


def test_an_unused_output_is_not_computed():
    assert "tanh" in jax.jit(halvings).lower(9.0, 1.0).as_text()
    assert "tanh" not in jax.jit(lambda *a: halvings(*a)[0]).lower(9.0, 1.0).as_text()


@pytest.mark.exhaustive
def test_a_lane_does_not_depend_on_its_neighbours():
    solve = jax.jit(jax.vmap(lambda x: qnopt.minimize(rosenbrock, x)))
    starts = DATA[:5, :2]
    others = np.array([[np.nan, 0], [1, 1], [1e150, 0], [-30, 40], starts[0]])
    first, last = solve(starts), solve(others)
    for field in ("x", "fun", "nfev", "status"):
        assert np.array_equal(getattr(first, field)[0], getattr(last, field)[-1])


UNSAFE = {
    "lapack": lambda x: jnp.linalg.slogdet(jnp.eye(10) + jnp.outer(x, x))[1],
    "sort and scatter": lambda x: jnp.sum(jnp.sort(x).at[jnp.array([0, 0, 1])].add(1.0) ** 2),
    "long reduction": lambda x: jnp.mean((DATA - x[None]) ** 2),
    "matrix product": lambda x: jnp.sum((DATA[:10] @ jnp.diag(x)) ** 2),
    "matrix and vector": lambda x: jnp.mean(jnp.logaddexp(0, DATA @ x)),
    "interpolation": lambda x: jnp.sum(jnp.interp(x, jnp.arange(-9.0, 20), jnp.arange(29.0) / 9)),
    "random numbers": lambda x: x @ jax.random.normal(jax.random.key(0), (10,)),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", UNSAFE)
def test_objectives_that_need_a_library(name):
    def f(x):
        return UNSAFE[name](x) + jnp.sum((x - jnp.arange(10)) ** 2)

    def solve(x0):
        return qnopt.minimize(f, x0, gtol=1e-8).x

    alone, batch = jax.jit(lambda X: (solve(X[0]), jax.vmap(solve)(X)))(np.sort(DATA[:2]))
    assert_allclose(jax.jit(jax.grad(f))(alone), 0, atol=1e-7)
    assert_allclose(batch[0], alone, atol=1e-7)


@pytest.mark.exhaustive
def test_the_switch_gives_the_plain_loop(monkeypatch):
    def lowered(n):  # A new size is a new trace, which reads the switch.
        return jax.jit(jax.vmap(lambda x: qnopt.minimize(rosenbrock, x).x)).lower(jnp.zeros((3, n)))

    assert lowered(13).as_text().count(TAG) == 1
    monkeypatch.setenv("QNOPT_SINGLE_KERNEL", "0")
    plain = lowered(14)
    assert TAG not in plain.as_text()
    assert_allclose(plain.compile()(jnp.full((3, 14), 0.5)), 1, atol=1e-7)


@pytest.mark.parametrize(
    ("flags", "merged"),
    [("--xla_dump_hlo_as_text", True), ("--xla_dump_hlo_as_text --xla_cpu_use_onednn=true", False)],
)
def test_flags_that_change_the_compiler_give_the_plain_loop(flags, merged, monkeypatch):
    x = jnp.ones(2)  # XLA has read its flags by now.
    monkeypatch.setenv("XLA_FLAGS", flags)
    lowered = jax.jit(lambda x: call_tuned(lambda a: jnp.sin(*a), [x])).lower(x)
    assert (TAG in lowered.as_text()) == merged


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", sampled(["bfgs", "lbfgs", "newton", "sqp"], "lbfgs"))
def test_symbolic_sizes_give_the_plain_loop(method):
    def fit(A):
        return qnopt.minimize(lambda w: jnp.mean((A @ w - 1) ** 2), jnp.zeros(2), method=method).x

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 2"), float)
    exported = jax.export.export(jax.jit(fit))(shape)
    assert TAG not in exported.mlir_module()
    assert_allclose(exported.call(DATA[:, :2]), np.linalg.lstsq(DATA[:, :2], np.ones(600))[0], 1e-6)


@pytest.mark.exhaustive
def test_forward_derivatives_of_an_update_take_the_plain_loop():
    solver = qnopt.steepest_descent(line_search=qnopt.linesearch.fixed(0.25))

    def step(x0):
        return solver.update(jnp.square, solver.init(jnp.square, x0)).x

    assert_allclose(jax.jvp(step, (3.0,), (1.0,)), [1.5, 0.5])


def test_a_long_product_is_not_added_in_order():
    """In order, a million float32 terms lose over a thousand roundings."""
    rows = np.random.default_rng(0).uniform(size=(3, 10**6)).astype(np.float32)
    right = rows.astype(float) @ rows[0].astype(float)
    assert_allclose(jax.jit(matmul)(rows, rows[0]), right, rtol=300 * np.finfo(np.float32).eps)
