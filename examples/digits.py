"""Train a Flax network on handwritten digits through qnopt.as_optax: full batch, then mini-batch.

    python examples/digits.py

The data are the 8 × 8 digits of Alpaydin and Kaynak that ship with scikit-learn. All is float32.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import qnopt

WEIGHT_DECAY = 1e-4
BATCH_SIZE = 128

Params = Any


class Batch(NamedTuple):
    """Images as rows of 64 pixels between 0 and 1, and the digit that each shows."""

    images: Any
    labels: Any


class Network(nn.Module):
    """One hidden layer of 32 units."""

    @nn.compact
    def __call__(self, images: Array) -> Array:
        return nn.Dense(10)(nn.tanh(nn.Dense(32)(images)))


def load() -> tuple[Batch, Batch]:
    """The training set and the test set."""
    pixels, labels = load_digits(return_X_y=True)
    images = (pixels / 16).astype(np.float32)
    parts = train_test_split(images, labels, train_size=1280, stratify=labels, random_state=0)
    return jax.device_put((Batch(*parts[::2]), Batch(*parts[1::2])))


def initial_params(seed: int) -> Params:
    """Flax's default random weights."""
    return Network().init(jax.random.key(seed), np.zeros((1, 64), np.float32))


def shuffled(data: Batch, epochs: int, seed: int, size: int = BATCH_SIZE) -> Array:
    """The row numbers of each mini-batch, for that many passes over ``data``."""
    rng, count = np.random.default_rng(seed), len(data.labels)
    passes = [rng.permutation(count)[: count - count % size] for _ in range(epochs)]
    return jax.device_put(np.reshape(passes, (-1, size)))


def loss(params: Params, batch: Batch) -> Array:
    """The mean cross-entropy, plus weight decay."""
    logits = Network().apply(params, batch.images)
    entropy = optax.softmax_cross_entropy_with_integer_labels(logits, batch.labels).mean()
    return entropy + WEIGHT_DECAY / 2 * optax.tree.norm(params, squared=True)


@jax.jit
def score(params: Params, train: Batch, test: Batch) -> tuple[Array, Array]:
    """The loss on the whole training set, and the accuracy on the test set."""
    logits: Any = Network().apply(params, test.images)
    return loss(params, train), (logits.argmax(axis=1) == test.labels).mean()


def full_batch(tx: Any, params: Params, data: Batch, steps: int, searches: bool = True) -> Params:
    """Optax's loop for ``optax.lbfgs``. A transform that ``searches`` has its last trial reused."""

    def objective(params: Params) -> Array:
        return loss(params, data)

    def step(_: int, carry: tuple[Params, Any]) -> tuple[Params, Any]:
        params, state = carry
        if searches:
            value, grad = optax.value_and_grad_from_state(objective)(params, state=state)
        else:
            value, grad = jax.value_and_grad(objective)(params)
        updates, state = tx.update(grad, state, params, value=value, grad=grad, value_fn=objective)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (params, tx.init(params)))[0]


def mini_batch(tx: Any, params: Params, data: Batch, rows: Array, searches: bool = False) -> Params:
    """One step for each entry of ``rows``. A transform that ``searches`` is handed the loss too."""

    def step(carry: tuple[Params, Any], chosen: Array) -> tuple[tuple[Params, Any], None]:
        params, state = carry
        batch = Batch(data.images[chosen], data.labels[chosen])
        value, grad = jax.value_and_grad(loss)(params, batch)
        keywords = {"value": value, "grad": grad, "value_fn": loss} if searches else {}
        updates, state = tx.update(grad, state, params, batch=batch, **keywords)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, tx.init(params)), rows)[0][0]


def main() -> None:
    """Train both ways, and print the outcome."""
    (train, test), start = load(), initial_params(seed=0)

    def report(label: str, params: Params) -> None:
        value, accuracy = score(params, train, test)
        print(f"{label:<36} {value:>13.4f} {accuracy:>13.1%}")

    print(f"{'':<36} training loss test accuracy")
    report("untrained", start)
    report("lbfgs, full batch, 200 steps", full_batch(qnopt.as_optax("lbfgs"), start, train, 200))

    # With value_fn, both gradients of a curvature pair come from one batch.
    rows = shuffled(train, epochs=50, seed=0)
    schedule = optax.cosine_decay_schedule(0.03, len(rows))
    tx = qnopt.as_optax("lbfgs", learning_rate=schedule, value_fn=loss)
    report(f"lbfgs, batches of {BATCH_SIZE}, 50 epochs", mini_batch(tx, start, train, rows))


if __name__ == "__main__":
    main()
