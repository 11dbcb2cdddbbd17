"""What can be checked of a GPU's program without one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core as ir
from numpy.testing import assert_allclose

import qnopt
from qnopt.methods.registry import METHODS, Can
from qnopt.tracing import cpu, equations
from qnopt.tracing.jaxprs import evaluated
from qnopt.tracing.packing import bind_packing_loops
from tests.problems import rosenbrock, sampled

TIMES = np.linspace(0, 1, 5, dtype=np.float32)


def minimizing(method):
    can, limits = METHODS[method].can, {}
    if Can.BOUNDS in can:
        limits["bounds"] = qnopt.Bounds(-2.0, 2.0)
    if Can.CONSTRAINTS in can:
        limits["constraints"] = {"type": "ineq", "fun": lambda x: 9 - jnp.sum(x * x)}
    return lambda x: qnopt.minimize(rosenbrock, x, method=method, **limits).x


def rooting(method):
    return lambda x: qnopt.root(lambda z: z**3 + z - 2, x, method=method).x


def fitting(x):
    y = np.exp(-2 * TIMES)
    return qnopt.fit(lambda t, p: p[0] * jnp.exp(p[1] * t) + p[2], TIMES, y, x).stderr


SOLVES = {
    **{name: minimizing(name) for name in METHODS},
    **{
        f"root: {name}": rooting(name)
        for name in ("hybrid", "newton", "broyden", "limited-broyden", "newton-krylov")
    },
    "least_squares": lambda x: qnopt.least_squares(lambda z: z**2 - 1, x, bounds=(0, 2)).x,
    "fit": fitting,
    "root_scalar": lambda x: qnopt.root_scalar(lambda z: z**3 - 1, x0=x[0]).x,
    "minimize_scalar": lambda x: qnopt.minimize_scalar(lambda z: jnp.cosh(z - 1), x[0]).x,
    "batch": lambda x: jax.vmap(minimizing("bfgs"))(jnp.stack([x, -x])),
    "derivative": jax.grad(lambda a: qnopt.minimize(lambda z: rosenbrock(z - a), 0 * a).x[0]),
}


def for_cuda(solve, x):
    return jax.export.export(jax.jit(solve), platforms=["cuda"])(x).mlir_module()


@pytest.mark.parametrize("name", sampled(SOLVES, "trust-exact"))
def test_nothing_cpu_only_reaches_cuda(name):
    text = for_cuda(SOLVES[name], jnp.zeros(3, jnp.float32))
    assert "stablehlo.while" in text
    on_host = ("xla_cpu", "lapack", "callback", "stablehlo.send", "feed", "_host")
    assert not [word for word in on_host if word in text]
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("lhs_precision_type = f32, rhs_precision_type = f32" in line for line in products)


@pytest.mark.parametrize("setting", [None, "highest"])
def test_the_objective_keeps_the_users_matmul_precision(setting):
    def solve(A):
        return qnopt.minimize(lambda x: jnp.sum(jnp.cos(A @ x)), A[0], method="cg").x

    with jax.default_matmul_precision(setting):
        lines = for_cuda(solve, jnp.ones((3, 2), "f")).splitlines()
    products = [line for line in lines if "dot_general %" in line and "<3x2xf32>" in line]
    assert {"HIGHEST" in line for line in products} == {setting == "highest"}


def test_a_packed_loop_keeps_every_bit_of_every_dtype():
    scalars = [
        np.int8(-7),
        np.uint32(2**32 - 1),
        np.int64(-(2**62) - 1),
        np.True_,
        np.float16(-0.0),
    ]
    scalars += [np.float32(np.nan), np.float64(5e-324), np.complex64(1j), jnp.bfloat16(-np.inf)]

    def swapped_thrice(a, b):
        return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[2], c[1]), (0, a, b))[2]

    inputs = scalars, [np.zeros_like(a) for a in scalars]
    closed = jax.make_jaxpr(swapped_thrice)(*inputs)
    packed = jax.jit(lambda *a: evaluated(closed, bind_packing_loops, *jax.tree.leaves(a)))
    (loop,) = (e for e in equations(packed.trace(*inputs).jaxpr) if e.primitive.name == "while")
    assert sum(not var.aval.shape for var in loop.outvars) <= 5
    for found, given in zip(packed(*inputs), scalars, strict=True):
        assert (found.dtype, np.asarray(found).tobytes()) == (given.dtype, given.tobytes())


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["bfgs", "sqp", "root: hybrid", "least_squares"])
def test_packed_loops_solve(name, monkeypatch):
    jaxprs = []

    def as_on_a_gpu(jaxpr, consts, *arrays):
        jaxprs.append(jaxpr)
        return evaluated(ir.ClosedJaxpr(jaxpr, consts), bind_packing_loops, *arrays)

    monkeypatch.setattr(cpu, "fits_one_kernel", lambda jaxpr: False)
    monkeypatch.setattr(cpu, "in_stretches", as_on_a_gpu)
    assert_allclose(jax.jit(SOLVES[name])(jnp.full(3, 0.5)), 1, atol=1e-7)
    assert jaxprs
