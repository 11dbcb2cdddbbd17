"""The linear systems of the derivative rule, in float32, where a poor scaling shows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qnopt.core import linear

EPS = float(np.finfo(np.float32).eps)


def systems(n):
    """Each name's H, J and the units of its variables. J has n/2 rows."""
    rng, m, ones = np.random.default_rng(0), n // 2, np.ones(n)
    root, J = rng.normal(size=(2 * n, n)), rng.normal(size=(m, n))
    H, units = root.T @ root / n, 10 ** rng.uniform(-2, 2, n)
    free = np.arange(n) % 4 > 0
    dynamics = np.hstack([-np.eye(m) / m, np.eye(m) - np.eye(m, k=-1)])
    return {
        "small objective": (1e-8 * H, J, ones),
        "large objective": (1e8 * H, J, ones),
        "units of the rows": (H, J * 10 ** rng.uniform(-4, 4, (m, 1)), ones),
        "units of the variables": (H * np.outer(units, units), J * units, units),
        "held variables": (1e6 * H * np.outer(free, free) + np.diag(~free), J * free, ones),
        "states with almost no curvature": (np.diag(np.repeat([1, 1e-12], m)) / m, dynamics, ones),
    }


@functools.partial(jax.jit, static_argnums=2)
def solve(K, b, n):
    def pair(v):
        return v[:n], v[n:]

    return linear.solve_symmetric(lambda v: pair(K @ jnp.concatenate(v)), pair(b), True, EPS)[0]


@pytest.mark.parametrize("n", [20, linear.DENSE_SIZE], ids=["dense", "minres"])
@pytest.mark.parametrize("name", systems(4))
def test_units_do_not_matter(name, n):
    H, J, units = systems(n)[name]
    K = np.block([[H, J.T], [J, np.zeros((len(J), len(J)))]])
    x = np.random.default_rng(1).normal(size=n)
    b = K @ np.concatenate([x / units, np.zeros(len(J))])
    found = solve(K.astype(np.float32), b.astype(np.float32), n) * units
    assert np.linalg.norm(found - x) < 2e-3 * np.linalg.norm(x)


def test_a_large_system_without_a_solution_gives_nan():
    n = linear.DENSE_SIZE
    K = np.diag(np.arange(n + n // 2, dtype=np.float32) % 3 * 2)
    assert np.isnan(solve(K, np.ones(len(K), np.float32), n)).all()
