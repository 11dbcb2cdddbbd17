"""Fit a regularized logistic regression to unscaled data, differentiate the fit, and batch it.

    python examples/logistic_regression.py

The data are the Wisconsin diagnostic breast cancer measurements (Wolberg, Street and Mangasarian)
that ship with scikit-learn. The exit status is 1 if a check fails.
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import qnopt

PENALTY = 1.0
STARTS = 64
TOLERANCE = 1e-4


class Data(NamedTuple):
    """One row of features and one label, 0 or 1, for each tumour."""

    features: np.ndarray
    labels: np.ndarray


def logits(params: Array, data: Data) -> Array:
    """The log-odds of label 1. ``params`` holds the weights, and then the intercept."""
    return data.features @ params[:-1] + params[-1]


def log_loss(params: Array, data: Data) -> Array:
    """The negative log-likelihood, summed over the rows."""
    z = logits(params, data)
    return jnp.sum(jnp.logaddexp(0, z) - data.labels * z)


def objective(params: Array, penalty: ArrayLike, data: Data) -> Array:
    """scikit-learn's objective, with penalty = 1/C. The intercept is not penalized."""
    return log_loss(params, data) + penalty / 2 * jnp.sum(params[:-1] ** 2)


def check(label: str, error: ArrayLike) -> bool:
    """Print whether ``error`` is within the tolerance, and return that."""
    passed = bool(np.asarray(error) <= TOLERANCE)
    print(f"  {'ok' if passed else 'FAILED'}: {label} is {error:.1e} (at most {TOLERANCE:.0e})")
    return passed


def fit(start: Array, train: Data, validation: Data) -> tuple[Array, bool]:
    """Solve at default settings, and compare with scikit-learn's Newton solver."""
    print("\n1. Fit\n")
    result = qnopt.minimize(objective, start, args=(PENALTY, train))
    accuracy = np.mean((logits(result.x, validation) > 0) == validation.labels)
    print(f"  {result.method}: {result.message}")
    print(f"  objective {result.fun:.8f}, {result.nit} iterations, {result.nfev} evaluations")
    print(f"  validation accuracy {accuracy:.1%}")

    peer = LogisticRegression(solver="newton-cholesky", tol=1e-10)
    # scikit-learn 1.10 replaced C by its reciprocal, alpha.
    strength = {"alpha": PENALTY} if "alpha" in peer.get_params() else {"C": 1 / PENALTY}
    peer.set_params(**strength).fit(*train)
    expected = np.append(peer.coef_, peer.intercept_)
    agrees = check("the largest difference from scikit-learn", abs(result.x - expected).max())
    return result.x, agrees and bool(result.success)


def validation_loss(penalty: ArrayLike, start: Array, train: Data, validation: Data) -> Array:
    """The mean loss, on rows that it has not seen, of the fit with this penalty."""
    result = qnopt.minimize(objective, start, args=(penalty, train))
    return log_loss(result.x, validation) / len(validation.labels)


def differentiate(start: Array, train: Data, validation: Data) -> bool:
    """Take the slope of the validation loss in the penalty, through the solve."""
    print("\n2. Differentiate the validation loss with respect to the penalty\n")
    loss_and_slope, h = jax.jit(jax.value_and_grad(validation_loss)), 1e-3 * PENALTY
    (below, _), (loss, slope), (above, _) = (
        loss_and_slope(PENALTY + shift, start, train, validation) for shift in (-h, 0, h)
    )
    central = (above - below) / (2 * h)
    print(f"  validation loss     {loss: .8f}")
    print(f"  jax.grad            {slope: .8f}")
    print(f"  finite differences  {central: .8f}")
    return check("their relative difference", abs(slope / central - 1))


def batch(solution: Array, train: Data) -> bool:
    """Solve from random starts at once. The problem is convex, so all must find ``solution``."""
    print(f"\n3. Solve from {STARTS} random starts under jax.vmap\n")
    starts = np.random.default_rng(0).normal(size=(STARTS, solution.size))
    results = jax.vmap(lambda x0: qnopt.minimize(objective, x0, args=(PENALTY, train)))(starts)
    converged, fewest, most = results.success.sum(), results.nit.min(), results.nit.max()
    print(f"  {converged} of {STARTS} converged, in {fewest} to {most} iterations")
    agree = check("the largest difference from the first fit", abs(results.x - solution).max())
    return agree and bool(results.success.all())


def main() -> int:
    """Run the three parts, and return the exit status."""
    jax.config.update("jax_enable_x64", True)
    features, labels = load_breast_cancer(return_X_y=True)
    parts = train_test_split(features, labels, test_size=0.25, stratify=labels, random_state=0)
    train, validation = Data(*parts[::2]), Data(*parts[1::2])
    spread = features.std(axis=0)
    print(
        f"Breast cancer data: {len(train.labels)} rows to fit, {len(validation.labels)} to "
        f"validate, {len(spread)} features.\nThey are not scaled: their standard deviations run "
        f"from {spread.min():.2g} to {spread.max():.0f}."
    )

    start = jnp.zeros(len(spread) + 1)
    solution, fitted = fit(start, train, validation)
    passed = all([fitted, differentiate(start, train, validation), batch(solution, train)])
    print("\nAll checks passed." if passed else "\nA check failed, or a solve did not converge.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
