"""From the user's ``x0`` to a tree of floating-point arrays, and back."""

import dataclasses
import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qnopt.linalg import Tree, vectors
from qnopt.problems.fields import Role, is_numbers, roles
from qnopt.tracing import is_array, is_traced


def _as_floating(leaf: Any) -> jax.Array:
    if not isinstance(leaf, jax.Array):
        try:
            leaf = np.asarray(leaf)
        except ValueError:
            raise ValueError(
                "x0 is a ragged list. Give rows of equal length, or a list of arrays."
            ) from None
    if not (jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool):
        raise TypeError(
            f"x0 must be numeric, but holds {leaf!r}. Pass an array, a number, a list of "
            "numbers or a pytree of arrays, and hand other data to the objective through args."
        )
    wanted = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else float
    dtype = jax.dtypes.canonicalize_dtype(wanted)
    if isinstance(leaf, np.ndarray):
        return jax.device_put(leaf.astype(dtype))
    return vectors.cast(leaf, dtype)


@dataclasses.dataclass(frozen=True)
class Layout:
    """What surrounds the variables when a user's function is traced.

    Attributes:
        fixed: the leaves of ``x0`` that are not variables, such as a model's activation functions.
        bounds: the user's bounds, which the differences of `qnopt.from_numpy` stay inside.
    """

    fixed: Tree | None
    bounds: Any = None

    def within(self, bounds: Any) -> "Layout":
        """This layout with ``bounds``."""
        return dataclasses.replace(self, bounds=bounds)

    def restore(self, x: Tree) -> Tree:
        """Put the fixed leaves back around the variables ``x``."""
        if self.fixed is None:
            return x
        return jax.tree.map(
            lambda a, b: b if a is None else a, x, self.fixed, is_leaf=lambda a: a is None
        )


def frames_inside() -> int:
    """How many calls deep in qnopt the caller is, so that a warning can name the user's line."""
    modules = (frame.frame.f_globals.get("__name__", "") for frame in inspect.stack(0)[1:])
    return next((i for i, name in enumerate(modules) if not name.startswith("qnopt.")), 0)


def _chosen(x0: Any, for_optax: bool) -> list[bool]:
    """Which leaves of ``x0`` are variables. It warns of those that it had to guess about."""
    if is_array(x0):
        return [True]
    found = roles(x0, states=not for_optax)
    if all(role is not Role.VARIABLE for _, role in found):  # There is nothing else to optimize.
        return [role in (Role.INTEGER, Role.STATE) for _, role in found]
    unsure = [f"x0{path} ({role.value})" for path, role in found if isinstance(role.value, str)]
    if unsure and not for_optax:
        warnings.warn(
            f"These are held fixed: {', '.join(unsure)}. To optimize one, make it a floating-point "
            "array, in Flax an nnx.Param. To keep it fixed without this warning, make it a static "
            "field or pass it in args.",
            stacklevel=frames_inside() + 1,
        )
    return [role is Role.VARIABLE for _, role in found]


def as_variables(x0: Any, *, for_optax: bool = False) -> tuple[Tree, Layout]:
    """Check ``x0`` and convert it. Leaves that are not variables are replaced by ``None``.

    With ``for_optax`` every floating-point array is a variable, and nothing is warned of: there
    the user chooses what to train, and a gradient that does not match raises.
    """
    if type(x0) is tuple and is_numbers(list(x0)):  # as in SciPy
        x0 = list(x0)
    structure: Any
    leaves, structure = jax.tree.flatten(x0, is_numbers)
    pairs = list(zip(leaves, _chosen(x0, for_optax), strict=True))
    x = structure.unflatten(
        _as_floating(leaf) if free else jax.tree.map(lambda _: None, leaf) for leaf, free in pairs
    )
    if vectors.size(x) == 0:
        raise ValueError(
            f"x0 is empty: {'it' if is_traced(x0) else repr(x0)} holds no numbers to optimize. "
            "Pass a starting value for at least one variable; in a model, a floating-point array."
        )
    if all(free for _, free in pairs):
        return x, Layout(None)
    return x, Layout(structure.unflatten(None if free else leaf for leaf, free in pairs))
