"""Large symmetric systems from products alone, whatever the units of their rows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnopt.core import vectors
from qnopt.core.parts import Tree

Operator = Callable[[Tree], Tree]

_PROBES = 8
_PASSES = 3
# Row lengths within this factor of the typical one count as equal. Their estimates are noisy,
# and scaling by noise would scatter eigenvalues that were clustered.
_ALIKE = 4
_MOST_ROUNDS = 3


def _times(u: Tree, v: Tree) -> Tree:
    return jax.tree.map(jnp.multiply, u, v)


def _normalized(v: Tree) -> tuple[Tree, Array]:
    """``v`` with a largest entry of one, and the factor that was taken out."""
    unit = vectors.max_norm(v)
    unit = jnp.where(unit > 0, unit, 1)
    return vectors.scale(1 / unit, v), unit


def _row_lengths(apply: Operator, columns: Tree) -> tuple[Tree, Tree]:
    """The lengths of the rows of A·diag(``columns``), from random products, and which rows of A
    act as those of I.
    """
    leaves, structure = jax.tree.flatten(columns)

    def probe(i: Array, found: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        keys = jax.random.split(jax.random.key(i), len(leaves))
        signed = (jax.random.normal(k, a.shape, a.dtype) for k, a in zip(keys, leaves, strict=True))
        v = _times(columns, jax.tree.unflatten(structure, (jnp.sign(a) + a / 8 for a in signed)))
        Av = apply(v)
        lengths = jax.tree.map(jnp.hypot, found[0], vectors.scale(_PROBES**-0.5, Av))
        return lengths, jax.tree.map(lambda same, a, b: same & (a == b), found[1], v, Av)

    start = jax.tree.map(jnp.zeros_like, columns), jax.tree.map(lambda a: a == a, columns)
    return lax.fori_loop(0, _PROBES, probe, start)


def _evened(lengths: Tree) -> Tree:
    """``lengths`` drawn towards their geometric mean, which also replaces the zeros."""
    count = vectors.total(lambda a: (a > 0).astype(a.dtype), lengths)
    logs = vectors.total(lambda a: jnp.log(jnp.where(a > 0, a, 1)), lengths)
    mean = jnp.exp(logs / jnp.maximum(count, 1))

    def leaf(a: Array) -> Array:
        typical = mean.astype(a.dtype)
        return jnp.where(a > 0, jnp.clip(typical, a / _ALIKE, a * _ALIKE), typical)

    return jax.tree.map(leaf, lengths)


def _scales(apply: Operator, like: Tree) -> Tree:
    """The diagonal D that balances DAD, for A = [[H, Jᵀ], [J, 0]]; zero for the rows of I."""
    ones = jax.tree.map(jnp.ones_like, like)
    D = jax.tree.map(lambda a, same: jnp.where(same, 0, a), ones, _row_lengths(apply, ones)[1])
    if like[1] is not None:
        # Ruiz's iteration would accept an H that vanishes beside J, so they start level.
        H, J = _row_lengths(apply, (D[0], jnp.zeros_like(D[1])))[0]
        top = vectors.max_norm(_times(D[0], H))
        root = jnp.sqrt(jnp.where(top > 0, top, 1))
        D = vectors.scale(1 / root, D[0]), D[1] * jnp.where(J > 0, root / J, 1)

    def balance(_: Array, D: Tree) -> Tree:
        lengths = _times(D, _row_lengths(apply, D)[0])
        return _times(D, jax.tree.map(lax.rsqrt, _evened(lengths)))

    return lax.fori_loop(0, _PASSES if like[1] is None else 2 * _PASSES, balance, D)


def _minres(apply: Operator, b: Tree, target: Array, budget: Array) -> tuple[Tree, Array]:
    """Paige and Saunders' MINRES, which allows indefiniteness. Also returns its step count."""
    size = vectors.norm(b)
    zero, one = jnp.zeros_like(size), jnp.ones_like(size)
    nothing = vectors.zeros(b)

    def step(carry: tuple) -> tuple:
        # v: Lanczos vectors; w: search directions; (c, s): Givens rotations; r: residual norm.
        k, z, r, beta, (v, v_old), (w, w_old), (c, c_old), (s, s_old) = carry
        p = vectors.add(apply(v), v_old, -beta)
        alpha = vectors.dot(v, p)
        p = vectors.add(p, v, -alpha)
        beta_new = vectors.norm(p)
        lead = c * alpha - c_old * s * beta
        pivot = jnp.hypot(lead, beta_new)
        w_new = vectors.add(vectors.add(v, w, -s * alpha - c_old * c * beta), w_old, -s_old * beta)
        w_new = vectors.scale(1 / pivot, w_new)
        c_new, s_new = lead / pivot, beta_new / pivot
        v_new = vectors.scale(jnp.where(beta_new > 0, 1 / beta_new, 0), p)
        z = vectors.add(z, w_new, c_new * r)
        return k + 1, z, -s_new * r, beta_new, (v_new, v), (w_new, w), (c_new, c), (s_new, s)

    v, k = vectors.scale(1 / size, b), jnp.zeros_like(budget)
    k, z, *_ = lax.while_loop(
        lambda carry: (carry[0] < budget) & (abs(carry[2]) > target),
        step,
        (k, nothing, size, zero, (v, nothing), (nothing, nothing), (one, one), (zero, zero)),
    )
    return z, k


def _refined(apply: Operator, b: Tree, eps: float) -> tuple[Tree, Tree]:
    """MINRES, again on the true residual for as long as rounding keeps that large; z and r."""
    size = vectors.norm(b)

    def improve(carry: tuple) -> tuple:
        rounds, budget, z, r = carry
        before = vectors.norm(r)
        # A later round asks for little, since a singular system can give no more.
        target = jnp.where(rounds == 0, eps**0.85, 0.01) * before
        change, steps = _minres(apply, r, target, budget)
        new = vectors.add(z, change)
        left = vectors.subtract(b, apply(new))
        gained = vectors.norm(left) < before / 2
        z, r = vectors.where(gained, (new, left), (z, r))
        return jnp.where(gained & (steps < budget), rounds + 1, _MOST_ROUNDS), 2 * steps + 2, z, r

    budget = jnp.asarray(min(20 * vectors.size(b), 100_000), jnp.int32)
    *_, z, r = lax.while_loop(
        lambda carry: (carry[0] < _MOST_ROUNDS) & (vectors.norm(carry[3]) > eps**0.6 * size),
        improve,
        (jnp.zeros_like(budget), budget, vectors.zeros(b), b),
    )
    return z, r


def solve(apply: Operator, b: Tree, eps: float) -> tuple[Tree, Array]:
    """Solve ``apply(z) = b``, and say whether that worked.

    ``b`` is a pair: the part of the variables, and that of the multipliers or ``None``. The
    system is tried as it is first, since balancing scatters clusters of eigenvalues, such as that
    of a ridge penalty. Its residual must be small in balanced units too, or a block in small units
    could stay unsolved. The rows of I are left out for the same reason.
    """
    D = _scales(apply, b)
    coupled = jax.tree.map(lambda D: (D != 0).astype(D.dtype), D)
    known = vectors.subtract(b, _times(coupled, b))
    b = _times(coupled, vectors.subtract(b, apply(known)))
    even, size = _normalized(_times(D, b))

    def attempt(carry: tuple) -> tuple:
        balanced = carry[0] > 0
        S = vectors.where(balanced, D, coupled)
        right, unit = _normalized(_times(S, b))
        z, r = _refined(lambda v: _times(S, apply(_times(S, v))), right, eps)
        ok = vectors.norm(r) <= eps**0.4 * vectors.norm(right)
        if b[1] is not None:
            # Balanced multipliers may be so large that their rounding swamps the variables.
            terms = vectors.norm(right[1]) + vectors.norm(z[0])
            ok &= ~balanced | (vectors.norm(r[1]) <= eps**0.4 * terms)
        left = vectors.scale(1 / size, _times(D, vectors.scale(unit, r)))
        ok &= vectors.norm(vectors.where(balanced, r, left)) <= eps**0.4 * vectors.norm(even)
        return carry[0] + 1, vectors.add(known, _times(S, z), unit), ok

    start = jnp.zeros((), jnp.int32), known, jnp.zeros((), bool)
    return lax.while_loop(lambda carry: (carry[0] < 2) & ~carry[2], attempt, start)[1:]
