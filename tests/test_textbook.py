"""The textbooks' numbers and theorems, for the gradient and quasi-Newton methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnopt
from qnopt.linesearch import exact, fixed
from qnopt.methods.gradient import BETAS
from qnopt.methods.quasi_newton.broyden import Broyden
from qnopt.methods.quasi_newton.secant import SecantPair
from qnopt.methods.quasi_newton.self_scaling import OrenLuenberger, SelfScaled
from qnopt.methods.quasi_newton.sr1 import SymmetricRankOne
from tests.problems import exhaustive, quadratic, random_quadratic, rosenbrock, sampled

N = 5
SEEDS = range(5)
UNSCALED = {"line_search": exact(), "initial_scaling": False}
FAMILY = {
    "bfgs": qnopt.bfgs(**UNSCALED),
    "dfp": qnopt.dfp(**UNSCALED),
    "broyden": qnopt.broyden(0.4, **UNSCALED),
}


def path(fun, x0, solver, steps, args=()):
    return qnopt.minimize(fun, x0, args, solver, maxiter=steps, history=True)


@pytest.mark.parametrize(
    "factory", [qnopt.sr1, *map(exhaustive, [qnopt.dfp, qnopt.bfgs, qnopt.cg])]
)
def test_two_steps_on_a_plane_quadratic(factory):
    def f(x):
        return x[0] ** 2 - 2 * x[0] * x[1] + 4 * x[1] ** 2

    solver = factory(line_search=exact())
    first = qnopt.minimize(f, [-3, 1], method=solver, maxiter=1)
    result = qnopt.minimize(f, [-3, 1], method=solver)
    assert_allclose(first.x, [-2.030, -0.698], atol=1e-3)
    assert_allclose(result.x, 0, atol=1e-12)
    assert (result.nit, result.success) == (2, True)
    if factory is qnopt.sr1:
        assert_allclose(first.hess_inv, [[0.920, 0.254], [0.254, 0.197]], atol=1e-3)
    if factory is qnopt.cg:  # The second step is along −g₁ + β·(−g₀).
        basis = -np.stack([first.jac, jax.grad(f)(np.array([-3.0, 1]))], axis=1)
        weights = np.linalg.solve(basis, result.x - first.x)
        assert weights[1] / weights[0] == pytest.approx(0.0362, abs=1e-4)
    else:
        assert_allclose(result.hess_inv, [[2 / 3, 1 / 6], [1 / 6, 1 / 6]], atol=1e-10)


# Luenberger and Ye's table. Its DFP columns for e > 0 are misprinted; these are recomputed.
INEXACT = [
    (0, "steepest-descent", [96.29630, 1.560669, 2.932559e-2, 5.78732e-4, 1.164595e-5]),
    (0.01, "steepest-descent", [97.3367, 1.58625, 2.98988e-2, 5.90810e-4, 1.194144e-5]),
    (0.1, "steepest-descent", [200.333, 2.732789, 3.836899e-2, 6.376461e-4, 1.219515e-5]),
    (0, "self-scaling", [96.29630, 0.6900839, 3.98850e-3, 1.683310e-5, 3.878639e-8]),
    (0.01, "self-scaling", [97.3367, 0.702487, 4.090350e-3, 1.77942e-5, 4.195668e-8]),
    (0.1, "self-scaling", [200.333, 2.811061, 3.562769e-2, 4.20060e-4, 4.726918e-6]),
    (0, "dfp", [96.29630, 0.6900839, 3.98850e-3, 1.683310e-5, 3.878639e-8]),
    (0.01, "dfp", [97.3367, 1.680081, 0.9362025, 0.7340825, 1.849371e-2]),
    (0.1, "dfp", [200.333, 99.65987, 83.33134, 5.008766, 0.7395309]),
]


@pytest.mark.parametrize(
    ("error", "method", "values"),
    [row if row[1] == "self-scaling" else exhaustive(*row) for row in INEXACT],
)
def test_inexact_steps_through_a_step_rule(error, method, values):
    q, stretch = jnp.arange(40.0, 29, -2), jnp.asarray(1.0 + error)

    def rule(ray):
        return stretch * -ray.slope / jnp.sum(q * ray.direction**2)

    settings = {"options": {"line_search": rule}, "maxiter": 5, "history": True}
    result = qnopt.minimize(lambda x: jnp.sum(q * x**2) / 2, [10] * 6, (), method, **settings)
    assert_allclose(result.history.fun[1:], values, rtol=2e-5)


@pytest.mark.parametrize("factory", [exhaustive(qnopt.dfp), qnopt.fletcher_reeves])
def test_restart_every_two_steps(factory):
    def f(x):
        return (x[0] - 2) ** 4 + (x[0] - 2 * x[1]) ** 2

    points = [2.7075, 1.5232, 2.5538, 1.2193, 2.4512, 1.2712]
    points += [2.2651, 1.1079, 2.2472, 1.1282, 2.0851, 1.0374]
    result = path(f, [0, 3], factory(line_search=exact(), restart=2), 6)
    assert_allclose(result.history.x[1:].ravel(), points, atol=1e-4)


@pytest.mark.exhaustive
def test_conjugate_gradients_in_three_variables():
    Q, b = np.array([[4.0, 1, -2], [1, 1, 0], [-2, 0, 5]]), np.array([8.0, 3, -7])
    result = path(quadratic, np.zeros(3), qnopt.cg(line_search=exact()), 3, (Q, b))
    points = [[1.2481, 0.4680, -1.0921], [1.4905, 1.0834, -0.7264], [1, 2, -1]]
    assert_allclose(result.history.x[1:], points, atol=1e-4)


def updated(update, H, s, y):
    pair = SecantPair(s, y, H @ y, s @ y, y @ H @ y, s @ np.linalg.solve(H, s))
    return np.asarray(update(SecantPair(*map(jnp.asarray, pair))).applied(H))


def random_pair(seed):
    (H, s), (Q, _) = random_quadratic(seed, N, 0.1, 2), random_quadratic(seed + 100, N)
    return H, s, Q @ s, Q


@pytest.mark.parametrize("seed", SEEDS)
def test_updates_meet_the_secant_condition_and_stay_definite(seed):
    H, s, y, _ = random_pair(seed)
    definite = [Broyden(0.0), Broyden(1.0), Broyden(3.0, 0.5), OrenLuenberger(0.3, 0.5)]
    definite += [SelfScaled(False), SelfScaled(True)]
    for update in [*definite, SymmetricRankOne()]:
        new = updated(update, H, s, y)
        assert_allclose(new @ y, s, atol=1e-12)
        assert_allclose(new, new.T, atol=1e-13)
    for update in definite:
        assert np.linalg.eigvalsh(updated(update, H, s, y))[0] > 0


@pytest.mark.parametrize("seed", SEEDS)
def test_b_form_is_the_inverse_of_the_complementary_h_form(seed):
    H, s, y, _ = random_pair(seed)
    sr1 = SymmetricRankOne()
    for h_form, b_form in [(Broyden(1.0), Broyden(0.0)), (Broyden(0.0), Broyden(1.0)), (sr1, sr1)]:
        product = updated(h_form, H, s, y) @ updated(b_form, np.linalg.inv(H), y, s)
        assert_allclose(product, np.eye(N), atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_eigenvalues_that_straddle_one_stay_in_range(seed):
    H, s, y, Q = random_pair(seed)
    before = np.linalg.eigvals(H @ Q).real
    assert before.min() < 1 < before.max()
    for phi in (0.0, 0.5, 1.0):
        after = np.linalg.eigvals(updated(Broyden(phi), H, s, y) @ Q).real
        assert before.min() - 1e-12 <= after.min() <= after.max() <= before.max() + 1e-12


@pytest.mark.parametrize("seed", SEEDS)
def test_self_scaled_broyden_follows_al_baali(seed):
    H, s, y, _ = random_pair(seed)
    H = H * 10.0 ** (1 - seed)
    u, sy = H @ y, s @ y
    h, b = y @ u / sy, s @ np.linalg.solve(H, s) / sy
    a, r = b * h - 1, min(1, 1 / b)
    rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    q = abs(sigma) ** (1 / (1 - N))
    tau = min(r * q, sigma) if theta <= 0 else r * min(q, 1 / theta)
    v = s / sy - u / (y @ u)
    inner = H - np.outer(u, u) / (y @ u) + (1 - theta) / sigma * (y @ u) * np.outer(v, v)
    assert_allclose(updated(SelfScaled(True), H, s, y), inner / tau + np.outer(s, s) / sy, 1e-8)


CONJUGATE = FAMILY | {beta: qnopt.cg(beta, line_search=exact()) for beta in BETAS}
CONJUGATE |= {
    "memoryless": qnopt.memoryless_bfgs(line_search=exact()),
    "ssbroyden": qnopt.ssbroyden(line_search=exact()),
    "preconditioned": qnopt.cg(preconditioner=np.arange(1.0, 6), line_search=exact()),
}


@pytest.mark.parametrize("name", sampled(CONJUGATE, "bfgs"))
def test_conjugate_steps_finish_a_quadratic(name):
    for seed in SEEDS:
        Q, b = random_quadratic(seed, N)
        result = path(quadratic, np.zeros(N), CONJUGATE[name], N, (Q, b))
        assert_allclose(result.x, np.linalg.solve(Q, b), atol=1e-9)
        S = np.diff(result.history.x, axis=0)
        assert_allclose(np.triu(S @ Q @ S.T, 1), 0, atol=1e-10)
        if name in FAMILY:
            assert_allclose(result.hess_inv, np.linalg.inv(Q), atol=1e-7)


def test_sr1_finds_the_inverse_from_steps_of_any_length():
    solver = qnopt.sr1(line_search=fixed(0.07), initial_scaling=False)
    for seed in SEEDS:
        Q, b = random_quadratic(seed, N, 2, 10)
        result = qnopt.minimize(quadratic, np.zeros(N), (Q, b), solver, maxiter=N)
        assert_allclose(result.hess_inv, np.linalg.inv(Q), atol=1e-6)


@pytest.mark.exhaustive
def test_methods_that_agree_beyond_quadratics():
    def points(solver):
        return path(rosenbrock, [0.3, 0.2, 0.5], solver, 6).history.x

    reference = points(FAMILY["bfgs"])
    for solver in (
        FAMILY["dfp"],
        FAMILY["broyden"],
        qnopt.lbfgs(scaling=False, line_search=exact()),
    ):
        assert_allclose(points(solver), reference, atol=1e-7)
    memoryless = path(rosenbrock, [-1.2, 1], qnopt.memoryless_bfgs(line_search=exact()), 2)
    polak_ribiere = path(
        rosenbrock, [-1.2, 1], qnopt.cg("hestenes-stiefel", line_search=exact()), 2
    )
    assert_allclose(memoryless.x, polak_ribiere.x, atol=1e-9)


@pytest.mark.exhaustive
def test_lbfgs_applies_the_last_pairs_to_its_scaled_identity():
    Q, b = random_quadratic(0, 8)
    result = path(quadratic, np.zeros(8), qnopt.lbfgs(3), 7, (Q, b))
    steps = np.diff(result.history.x, axis=0)[-3:]
    H = np.eye(8) * (steps[-1] @ Q @ steps[-1]) / (steps[-1] @ Q @ Q @ steps[-1])
    for s in steps:
        H = updated(Broyden(1.0), H, s, Q @ s)
    assert_allclose(result.hess_inv.todense(), H, atol=1e-10)
    assert_allclose(result.hess_inv @ b, H @ b, atol=1e-10)


@pytest.mark.exhaustive
def test_steepest_descent_obeys_its_bound():
    for seed in SEEDS:
        (Q, b), (S, _) = random_quadratic(seed, N), random_quadratic(seed + 50, N, 1, 2)
        solver = qnopt.steepest_descent(preconditioner=S, line_search=exact())
        result = path(quadratic, np.zeros(N), solver, 8, (Q, b))
        gaps = np.asarray(result.history.fun) + b @ np.linalg.solve(Q, b) / 2
        low, *_, high = np.sort(np.linalg.eigvals(S @ Q).real)
        assert (gaps[1:] / gaps[:-1] <= ((high - low) / (high + low)) ** 2).all()


@pytest.mark.exhaustive
def test_the_exact_inverse_as_a_start_solves_in_one_step():
    Q, b = random_quadratic(0, N)
    H = np.linalg.inv(Q)
    for solver in (
        qnopt.bfgs(hess_inv0=H),
        qnopt.lbfgs(preconditioner=lambda v: H @ v, line_search=exact()),
    ):
        result = qnopt.minimize(quadratic, np.zeros(N), (Q, b), solver, gtol=1e-10)
        assert (result.nit, result.success) == (1, True)


@pytest.mark.exhaustive
def test_an_update_of_the_users_own():
    def bfgs(H, s, y):
        V = jnp.eye(s.size) - jnp.outer(s, y) / (s @ y)
        return V @ H @ V.T + jnp.outer(s, s) / (s @ y)

    ours, theirs = (path(rosenbrock, [-1.2, 1], m, 10) for m in ("bfgs", qnopt.quasi_newton(bfgs)))
    assert_allclose(theirs.history.x, ours.history.x, atol=1e-8)


@pytest.mark.parametrize("damped", [exhaustive(False), True])
def test_negative_curvature_under_backtracking(damped):
    solver = qnopt.bfgs(line_search="backtracking", damped=damped)
    assert qnopt.minimize(lambda x: x**4 / 4 - x**2 / 2, 0.1, method=solver).x == pytest.approx(1)


@pytest.mark.exhaustive
def test_one_product_a_step_gives_the_same_matrix():
    """Past a few hundred variables Hy is a difference of products with gradients."""
    w = np.linspace(1, 5, 300)
    result = path(
        lambda x: jnp.sum(w * jnp.cosh(x - 1)), np.zeros(300), qnopt.bfgs(initial_scaling=False), 5
    )
    x, H = np.asarray(result.history.x), np.eye(300)
    for s, y in zip(np.diff(x, axis=0), np.diff(w * np.sinh(x - 1), axis=0), strict=True):
        H = updated(Broyden(1.0), H, s, y)
    assert_allclose(result.hess_inv, H, atol=1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "vectors"),
    [
        exhaustive("steepest-descent", 21),
        exhaustive("cg", 21),
        exhaustive("memoryless-bfgs", 21),
        ("lbfgs", 40),
    ],
)
def test_memory_at_a_million_variables(method, vectors):
    n = 10**6
    solve = jax.jit(
        lambda x, w: qnopt.minimize(lambda x: jnp.sum(w * jnp.cosh(x)), x, method=method)
    )
    memory = solve.lower(*[jax.ShapeDtypeStruct((n,), float)] * 2).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes <= (vectors + 0.1) * 8 * n
