"""Derivatives that pass by the entries of a computation that have no effect on its result.

The derivative of ``where(mask, (model - y)**2, 0)`` is 0·NaN where y is missing, and that of √(p·t)
is ∞·0 where t is zero. The known cure is a second ``where`` that keeps derivatives away from those
entries. `guarded` puts one around every operation that needs it.

An entry is guarded only if it is singular in the same way at a second point nearby, the twin, and
so is constant. √x at zero is not: its slope is real, and stays infinite. No value is changed.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core as ir

from qnopt.linalg import Tree
from qnopt.tracing import equations
from qnopt.tracing.components import Skeleton, split, without_derivatives
from qnopt.tracing.hazards import (
    CALLS,
    CUSTOM,
    EDGED,
    NAN_TEST,
    NONLINEAR,
    PRODUCTS,
    body_of,
    is_inexact,
)
from qnopt.tracing.jaxprs import bind, while_operands

_PLAIN = """
    abs add and broadcast_in_dim convert_element_type eq ge gt le lt max min ne neg not or select_n
    sign sub
"""
_ENTRYWISE = NONLINEAR | CALLS | CUSTOM | set(_PLAIN.split())

Names = frozenset[str]  # of the operations to guard


class _Twins(NamedTuple):
    """A value at the point, and at its twin; ``None`` there if it does not depend on the point."""

    here: Any
    there: Any = None

    def filled(self) -> "_Twins":
        return self if self.there is not None else _Twins(self.here, lax.stop_gradient(self.here))


def _bind(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    outputs = bind(equation, *inputs)
    return outputs if equation.primitive.multiple_results else [outputs]


def _frozen(mask: Array, a: Any) -> Any:
    """``a`` without derivatives where ``mask`` holds, and broadcast to its shape."""
    if not isinstance(a, jax.core.Tracer) or not jnp.issubdtype(a.dtype, jnp.inexact):
        return a
    return jnp.where(mask, lax.stop_gradient(a), a)


def _is_singular(name: str, inputs: Sequence[Any], output: Array) -> Array:
    """Where an entrywise operation has no finite first or second derivative."""
    found = functools.reduce(operator.or_, (~jnp.isfinite(a) for a in (output, *inputs)))
    if name in ("acos", "acosh", "asin"):
        return found | (abs(inputs[0]) == 1)
    if name == "atan2":
        return found | ((inputs[0] == 0) & (inputs[1] == 0))
    return found | (inputs[0] == 0) if name in EDGED else found


def _is_entrywise(equation: Any) -> bool:
    """Whether a function with its own derivative rule acts on each entry alone."""
    body, shapes = body_of(equation), {(), equation.outvars[0].aval.shape}
    return len(equation.outvars) == 1 and all(
        inner.primitive.name in _ENTRYWISE and {v.aval.shape for v in inner.invars} <= shapes
        for inner in equations(body)
    )


def _exposed(output: Array, varying: list[Any], inputs: list[Any]) -> Array:
    """``output`` with a NaN gradient wherever the ``inputs`` have left the operation's domain.

    A sum that skips NaNs would otherwise reward a step that turns the model's own values into NaN.
    """
    outside = functools.reduce(operator.and_, map(jnp.isfinite, inputs), jnp.isnan(output))
    slope = jnp.where(outside, jnp.nan, jnp.zeros_like(output))
    return jnp.where(outside, slope * varying[0].real.astype(output.dtype), output)


def _operation(names: Names, equation: Any, inputs: list[_Twins]) -> list[_Twins]:
    name, here = equation.primitive.name, [a.here for a in inputs]
    twins: list[Any] = [None] * len(equation.outvars)
    # Effects, such as printing, are not repeated.
    if any(a.there is not None for a in inputs) and not equation.effects:
        twins = _bind(equation, [a.filled().there for a in inputs])
    guardable = name in names and (name not in CUSTOM or _is_entrywise(equation))
    if not guardable or not is_inexact(equation.outvars[0]):
        return list(map(_Twins, _bind(equation, here), twins))

    known, twin = without_derivatives(here), twins[0]
    plain = _bind(equation, known)[0]
    if name in PRODUCTS:  # A finite product has only finite factors.
        clean = _bind(equation, [jnp.where(jnp.isfinite(a), a, 0) for a in here])[0]
        return [_Twins(jnp.where(jnp.isfinite(plain), clean, plain), twin)]
    mask = jnp.isnan(plain) if twin is None else jnp.isnan(plain) & jnp.isnan(twin)
    if name in CUSTOM:  # Its operands must keep their shapes.
        here = [_frozen(mask if jnp.ndim(a) == mask.ndim else jnp.isnan(a), a) for a in here]
    else:
        if twin is None:
            mask = functools.reduce(operator.or_, map(jnp.isinf, known), mask)
        else:
            mask |= (plain == twin) & _is_singular(name, known, plain)
        here = [_frozen(mask, a) for a in here]
    output = _frozen(mask, _bind(equation, here)[0])
    if NAN_TEST in names and twin is not None:
        output = _exposed(output, [a.here for a in inputs if a.there is not None], known)
    return [_Twins(output, twin)]


def _scan(names: Names, equation: Any, inputs: list[_Twins]) -> list[_Twins]:
    body = equation.params["jaxpr"]

    def whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        """How many come before those that are scanned."""
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = whole(equation.outvars, body.jaxpr.outvars)
    end = whole(equation.invars, body.jaxpr.invars)
    fixed, start, scanned = inputs[: end - carried], inputs[end - carried : end], inputs[end:]

    def step(carry: list[_Twins], row: list[_Twins]) -> tuple[list[_Twins], list[_Twins]]:
        outputs = _call(names, body, *fixed, *carry, *row)
        return outputs[:carried], outputs[carried:]

    settings = {key: equation.params[key] for key in ("length", "reverse")}
    carry, rows = lax.scan(step, [a.filled() for a in start], scanned, **settings)
    return carry + rows


def _while(names: Names, equation: Any, inputs: list[_Twins]) -> list[_Twins]:
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    for_test, for_body, first = while_operands(equation, inputs)
    return lax.while_loop(
        lambda carry: ir.jaxpr_as_fun(test)(*(a.here for a in (*for_test, *carry)))[0],
        lambda carry: _call(names, body, *for_body, *carry),
        [a.filled() for a in first],
    )


def _call(names: Names, closed: Any, *inputs: _Twins) -> list[_Twins]:
    """The outputs of a branch or of a loop's body, which must all have twins."""
    return [a.filled() for a in _run(names, closed.jaxpr, closed.consts, inputs)]


def _run(names: Names, jaxpr: Any, consts: Sequence[Any], inputs: Sequence[_Twins]) -> list[_Twins]:
    variables = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(variables, [*map(_Twins, consts), *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[_Twins]:
        return [_Twins(a.val) if isinstance(a, ir.Literal) else known[a] for a in atoms]

    for equation in jaxpr.eqns:
        name, params, operands = equation.primitive.name, equation.params, read(equation.invars)
        if name in CALLS:
            outputs = _run(
                names, body_of(equation), getattr(params.get("jaxpr"), "consts", ()), operands
            )
        elif name == "scan":
            outputs = _scan(names, equation, operands)
        elif name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
            outputs = _while(names, equation, operands)
        elif name == "cond" and not params.get("branches_platforms"):
            branches = [functools.partial(_call, names, branch) for branch in params["branches"]]
            outputs = lax.switch(operands[0].here, branches, *operands[1:])
        else:
            outputs = _operation(names, equation, operands)
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def guarded(function: Callable[[Tree], Tree], x: Tree, twin: Tree, names: Names) -> Tree:
    """``function(x)``, with no derivatives through what is singular both at ``x`` and ``twin``."""
    closed, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    inputs = map(_Twins, jax.tree.leaves(x), jax.tree.leaves(without_derivatives(twin)))
    outputs = _run(names, closed.jaxpr, closed.consts, list(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), [a.here for a in outputs])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _stood_in(function: Any, stand_in: Any, skeleton: Skeleton, arrays: list[Any]) -> Tree:
    return function(*skeleton.fill(arrays))


@functools.partial(_stood_in.defjvp, symbolic_zeros=True)
def _stood_in_jvp(
    function: Any, stand_in: Any, skeleton: Skeleton, primals: tuple, tangents: tuple
) -> tuple[Tree, Tree]:
    arrays = primals[0]
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
    result, note = _stood_in(function, stand_in, skeleton, arrays)

    def of_moving(values: dict[int, Any]) -> Tree:
        supply = [values.get(i, array) for i, array in enumerate(arrays)]
        return stand_in(note, *skeleton.fill(supply)), note

    return (result, note), jax.jvp(of_moving, ({i: arrays[i] for i in moving},), (moving,))[1]


def differentiated_as(
    function: Callable[..., tuple[Tree, Any]], stand_in: Callable[..., Tree], *args: Any
) -> tuple[Tree, Any]:
    """``function(*args)``, a result and a note. ``stand_in(note, *args)`` is differentiated for it.

    Neither may close over arrays.
    """
    arrays, skeleton = split(args)
    return _stood_in(function, stand_in, skeleton, arrays)
