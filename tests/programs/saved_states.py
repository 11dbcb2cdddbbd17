"""Writes one small state of every kind, for later releases to open.

Run it once, when a format is introduced. The files of earlier formats are never rewritten.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import qnopt
from qnopt.core.state import FORMAT
from tests.problems import ALL_METHODS

FOLDER = Path(__file__).parents[1] / "fixtures"
START = np.array([3.0, -1.0])


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1)) + (x[0] - x[1]) ** 2


def minimizing(**settings):
    return lambda **more: qnopt.minimize(bowl, START, **settings, **more)


LIMITS = {"bounds": qnopt.Bounds(-5, 5), "constraints": {"type": "ineq", "fun": lambda x: x[0]}}
SOLVES = {method: minimizing(method=method) for method in ALL_METHODS}
SOLVES |= {
    "l-bfgs-b in a box": minimizing(bounds=LIMITS["bounds"]),
    **{
        f"{method} with constraints": minimizing(method=method, **LIMITS)
        for method in ("sqp", "augmented-lagrangian", "penalty", "barrier")
    },
    "least squares": lambda **more: qnopt.least_squares(lambda x: jnp.sinh(x - 1), START, **more),
    "one variable": lambda **more: qnopt.minimize_scalar(lambda x: jnp.cosh(x - 1), (4, 5), **more),
}
TRANSFORMS = {
    "optax with a search": qnopt.as_optax(value_fn=bowl),
    "optax with a rate": qnopt.as_optax(learning_rate=1.0),
}


def train(tx, params, state, steps):
    def step(_, carry):
        updates, state = tx.update(jax.grad(bowl)(carry[0]), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, step, (params, state))


def named_leaves(name, state):
    return {name + jax.tree_util.keystr(path): a for path, a in jax.tree.leaves_with_path(state)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    states = {name: solve(maxiter=2).state for name, solve in SOLVES.items()}
    states |= {name: train(tx, START, tx.init(START), 3) for name, tx in TRANSFORMS.items()}
    leaves = {k: a for name, state in states.items() for k, a in named_leaves(name, state).items()}
    lines = (f"{k}\t{a.dtype}\t{json.dumps(np.asarray(a).tolist())}\n" for k, a in leaves.items())
    with (FOLDER / f"format-{FORMAT}.tsv").open("x") as file:
        file.writelines(lines)
