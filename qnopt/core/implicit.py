"""The one derivative rule: differentiate the optimality conditions, not the iterations.

At a solution z of F(z, θ) = 0, the implicit function theorem gives ∂F/∂z · ż = −∂F/∂θ · θ̇.
Each rule below is a ``custom_jvp`` that calls itself for its primal, so reverse mode and higher
orders follow.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from qnopt.core import linear, vectors
from qnopt.core.parts import Skeleton, Tree, split
from qnopt.core.problem import on_flat


def _is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or jnp.issubdtype(leaf.dtype, jnp.inexact)


def _push_forward(
    function: Callable[[list[Any]], Tree], arrays: list[Any], tangents: list[Any], forward: bool
) -> Tree:
    """The tangent of ``function(arrays)``, taken only through the arrays that have one."""
    moving = [
        i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and _is_floating(t)
    ]

    def of_moving(values: list[Any]) -> Tree:
        supply = dict(zip(moving, values, strict=True))
        return function([supply.get(i, array) for i, array in enumerate(arrays)])

    point, velocity = ([jnp.asarray(group[i]) for i in moving] for group in (arrays, tangents))
    if not forward or not moving:
        return jax.jvp(of_moving, (point,), (velocity,))[1]
    # Reverse mode cannot transpose a while_loop, but it can transpose a product with the Jacobian.
    flat = vectors.ravel(velocity)
    jacobian = jax.jacfwd(on_flat(of_moving, point))(vectors.ravel(point))
    return jax.tree.map(lambda J: vectors.matmul(J, flat.astype(J.dtype)), jacobian)


def _real(tree: Tree) -> Tree:
    """``tree`` widened, with complex leaves as pairs, so that a Hessian is symmetric."""
    return jax.tree.map(
        lambda a: jnp.stack([a.real, a.imag]) if vectors.is_complex(a) else a, vectors.widen(tree)
    )


def _unreal(tree: Tree, like: Tree) -> Tree:
    """Undo `_real`."""
    return jax.tree.map(
        lambda a, b: lax.complex(a[0], a[1]) if vectors.is_complex(b) else a.astype(b.dtype),
        tree,
        like,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(skeleton: Skeleton, arrays: list[Any], z: Tree, ok: Array) -> Tree:
    return z


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(skeleton: Skeleton, primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
    arrays, z, ok = jax.tree.map(jnp.asarray, primals)
    z = _root(skeleton, arrays, z, ok)
    conditions = skeleton.fill(arrays)

    def residual(arrays: list[Any], z: Tree) -> Tree:
        return _real(skeleton.fill(arrays).residual(z))

    def apply(v: Tree) -> Tree:
        return jax.jvp(lambda u: residual(arrays, _unreal(u, z)), (_real(z),), (v,))[1]

    push = _push_forward(lambda a: residual(a, z), arrays, tangents[0], conditions.forward)
    velocity = linear.solve_symmetric(apply, push, ok, vectors.epsilon(vectors.widen(z)))
    return z, _unreal(vectors.scale(-1, velocity), z)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _known(name: str, skeleton: Skeleton, arrays: list[Any], z: Tree, ok: Array, out: Tree) -> Tree:
    return out


@functools.partial(_known.defjvp, symbolic_zeros=True)
def _known_jvp(name: str, skeleton: Skeleton, primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
    arrays, z, ok, out = jax.tree.map(jnp.asarray, primals)
    out = _known(name, skeleton, arrays, z, ok, out)
    outputs, structure = jax.tree.flatten(out)
    leaves, z_structure = jax.tree.flatten(z)
    z_dot = jax.tree.leaves(tangents[1])
    if name == "lagrangian":
        # The envelope theorem: z's motion changes nothing, even where it is not unique.
        z_dot = [zero_from_primal(leaf, symbolic_zeros=True) for leaf in leaves]

    def recompute(inputs: list[Any]) -> list[Array]:
        conditions = skeleton.fill(inputs[: len(arrays)])
        fresh = getattr(conditions, name)(jax.tree.unflatten(z_structure, inputs[len(arrays) :]))
        pairs = zip(jax.tree.leaves(fresh), outputs, strict=True)
        return [new.astype(old.dtype) for new, old in pairs if _is_floating(old)]

    forward = skeleton.fill(arrays).forward
    moved = _push_forward(recompute, [*arrays, *leaves], [*tangents[0], *z_dot], forward)
    supply = (linear.gate(ok, tangent) if tangent.size else tangent for tangent in moved)
    return out, jax.tree.unflatten(
        structure,
        [
            next(supply) if _is_floating(old) else zero_from_primal(old, symbolic_zeros=True)
            for old in outputs
        ],
    )


def attach(conditions: Any, z: Tree, ok: Array, value: Array, extras: Tree) -> tuple[Tree, ...]:
    """Give a solution its derivatives with respect to the arrays in ``conditions``.

    Args:
        conditions: a part with ``residual(z)``, which is zero at the solution, shaped like ``z``
            and has a symmetric Jacobian; ``lagrangian(z)``, which is stationary there and equals
            ``value``; ``extras(z)``, which recomputes ``extras``; and the flag ``forward``.
        z: the solution.
        ok: whether it is one. If not, its derivatives are NaN.
        value: the objective there.
        extras: further outputs that are functions of ``z``.

    Returns:
        ``z``, ``value`` and ``extras``, unchanged but differentiable.
    """
    arrays, skeleton = split(conditions)
    z = _root(skeleton, arrays, z, ok)
    value = _known("lagrangian", skeleton, arrays, z, ok, value)
    if jax.tree.leaves(extras):
        extras = _known("extras", skeleton, arrays, z, ok, extras)
    return z, value, extras
