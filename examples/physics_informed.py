"""A physics-informed network for Poisson's equation: Adam first, then self-scaled Broyden.

    python examples/physics_informed.py

The network u(x) is trained to satisfy −u″ = f on [−1, 1], with u(±1) given. The source f is made
from a known solution, so the error can be measured. Float32 cannot resolve the final loss.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import qnopt

BOUNDARY_VALUE = 0.25
WIDTHS = (1, 20, 20, 1)
COLLOCATION_POINTS = 128
ADAM_RATE = 3e-3
ADAM_STEPS = 2000
STEPS_PER_CALL = 50

Layers = list[tuple[Array, Array]]
Field = Callable[[Array], Array]


def solution(x: Array) -> Array:
    """The exact solution: a slow wave and a fast one."""
    return jnp.sin(jnp.pi * x) + BOUNDARY_VALUE * jnp.cos(4 * jnp.pi * x)


def initial_layers(seed: int) -> Layers:
    """Glorot's random weights, and zero biases."""
    keys = jax.random.split(jax.random.key(seed), len(WIDTHS) - 1)
    draw = jax.nn.initializers.glorot_normal()
    return [
        (draw(key, shape), jnp.zeros(shape[1]))
        for key, shape in zip(keys, pairwise(WIDTHS), strict=True)
    ]


def network(layers: Layers, x: Array) -> Array:
    """u at each of the points ``x``. It meets the boundary conditions whatever the weights are."""
    h = x[:, None]
    for W, b in layers[:-1]:
        h = jnp.tanh(h @ W + b)
    W, b = layers[-1]
    return BOUNDARY_VALUE + (1 - x**2) * (h @ W + b)[:, 0]


def derivative(u: Field) -> Field:
    """u′, for a function that acts on each point separately."""
    return lambda x: jax.jvp(u, (x,), (jnp.ones_like(x),))[1]


def loss(layers: Layers) -> Array:
    """The mean squared residual of the equation."""
    x = jnp.linspace(-1, 1, COLLOCATION_POINTS)
    f = -derivative(derivative(solution))(x)
    residual = derivative(derivative(lambda x: network(layers, x)))(x) + f
    return jnp.mean(residual**2)


@jax.jit
def solution_error(layers: Layers) -> Array:
    """The relative L² error, on a finer grid than training sees."""
    x = jnp.linspace(-1, 1, 1001)
    return jnp.linalg.norm(network(layers, x) - solution(x)) / jnp.linalg.norm(solution(x))


def trainer(tx: Any, *, searches: bool) -> Callable[[Layers, Any], tuple[Layers, Any]]:
    """A compiled function that takes `STEPS_PER_CALL` steps of the Optax transform ``tx``.

    A transform that ``searches`` along a line is handed the loss, and its last trial is reused.
    """

    def step(_: int, carry: tuple[Layers, Any]) -> tuple[Layers, Any]:
        layers, state = carry
        if searches:
            value, grad = optax.value_and_grad_from_state(loss)(layers, state=state)
            updates, state = tx.update(grad, state, layers, value=value, grad=grad, value_fn=loss)
        else:
            updates, state = tx.update(jax.grad(loss)(layers), state, layers)
        return optax.apply_updates(layers, updates), state

    return jax.jit(lambda *carry: jax.lax.fori_loop(0, STEPS_PER_CALL, step, carry))


def main() -> None:
    """Train in two stages, and print the error on the way."""
    jax.config.update("jax_enable_x64", True)
    layers = initial_layers(seed=0)
    stages = {
        "adam": (optax.adam(ADAM_RATE), False, ADAM_STEPS),
        "ssbroyden": (qnopt.as_optax("ssbroyden"), True, 2000),
    }
    print(f"{'optimizer':<10} {'step':>5} {'loss':>9} {'error':>9}")
    for name, (tx, searches, steps) in stages.items():
        train, state = trainer(tx, searches=searches), tx.init(layers)
        for step in range(STEPS_PER_CALL, steps + 1, STEPS_PER_CALL):
            layers, state = train(layers, state)
            if step % 500 == 0:
                value, error = jax.jit(loss)(layers), solution_error(layers)
                print(f"{name:<10} {step:>5} {value:>9.1e} {error:>9.1e}")


if __name__ == "__main__":
    main()
