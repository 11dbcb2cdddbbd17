"""The pattern of a linear function, found from its trace by `asdex`.

The function is a derivative, as `jax.linearize` gives it. Only its operations on the tangent go to
`asdex`, so that a nonlinear primitive or a custom rule needs no support there. Their other operands
are either computed beforehand, if they come of indices alone, or may have any value.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core as ir

from qnopt.linalg import Tree
from qnopt.linalg.patterns import Pattern, digest
from qnopt.tracing.components import Skeleton, is_traced, split
from qnopt.tracing.composition import by_asdex, composed
from qnopt.tracing.flat_calls import QUICK
from qnopt.tracing.jaxprs import bind, called, evaluated, execute, needed, read, variables_among

# Detection takes a microsecond and a hundred bytes for each nonzero, so a pattern with more than
# this many is given up. They are estimated beforehand from a few columns.
MOST_NONZEROS, _SAMPLED_COLUMNS = 10**7, 5
# The patterns that are kept. Each may take many megabytes.
CACHED_PATTERNS = 32
# Operations whose results have this many entries on average are worth a call of SciPy each.
_LARGE_ARRAYS = 5000
_INDEXING = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")
# An unknown index may take any entry, which makes a full block. It is borne up to this size.
_FULL_BLOCK = 10**5
_UNKNOWN_INDICES = (
    "it takes indices that are traced or depend on the variables. Under jit, close over NumPy "
    "indices, or give the pattern as sparsity="
)


class NoPattern(Exception):
    """Why a derivative cannot be treated as sparse."""


class MostlyFull(NoPattern):
    """It has more nonzeros than the caller has use for."""


class _Dependence(enum.IntEnum):
    INDICES = 0  # on nothing but what is known
    DATA = 1
    TANGENT = 2


def _is_concrete(array: Any) -> bool:
    return not is_traced(array) and isinstance(array.dtype, np.dtype)


def _is_structure(array: Any) -> bool:
    """Whether the values of ``array`` may shape the pattern: indices, masks and sparse matrices."""
    if not _is_concrete(array):
        return False
    exact = not jnp.issubdtype(array.dtype, jnp.inexact)
    return exact or (array.ndim > 1 and 2 * np.count_nonzero(np.asarray(array)) < array.size)


def _inlining(equation: Any, *inputs: Any) -> Any:
    if (body := called(equation)) is None:
        return bind(equation, *inputs)
    return evaluated(body, _inlining, *inputs)


def _on_tangent(closed: Any, known: list[Any]) -> tuple[Callable[..., Array], list[Any]]:
    """The part of ``closed`` that depends on its first input, and the further inputs of that part.

    The inputs of ``closed`` after the first are the ``known`` ones, and then the other data.
    """
    jaxpr, groups = closed.jaxpr, {each: list[Any]() for each in _Dependence}
    given = dict(zip([*jaxpr.constvars, *jaxpr.invars[1:]], [*closed.consts, *known], strict=False))
    level = dict.fromkeys(jaxpr.invars, _Dependence.DATA)
    level |= dict.fromkeys(given, _Dependence.INDICES) | {jaxpr.invars[0]: _Dependence.TANGENT}

    def of(atom: Any) -> _Dependence:
        return _Dependence.INDICES if isinstance(atom, ir.Literal) else level[atom]

    for equation in needed(jaxpr):
        found = max(map(of, equation.invars), default=_Dependence.INDICES)
        level |= dict.fromkeys(equation.outvars, found)
        groups[found].append(_simplified(equation, list(map(of, equation.invars))))
    atoms = [*jaxpr.outvars, *(a for e in groups[_Dependence.TANGENT] for a in e.invars)]
    operands = list(dict.fromkeys(variables_among(atoms)))
    fixed, free = ([a for a in operands if of(a) == each] for each in list(_Dependence)[:2])

    def from_indices(values: list[Any]) -> list[Any]:
        scope = dict(zip(given, values, strict=True))
        return read(execute(groups[_Dependence.INDICES], scope), fixed)

    values = jax.device_get(jax.jit(from_indices, compiler_options=QUICK)(list(given.values())))

    def linear(*inputs: Any) -> Array:
        scope = dict(zip([jaxpr.invars[0], *free, *fixed], [*inputs, *values], strict=True))
        return read(execute(groups[_Dependence.TANGENT], scope, _without_copies), jaxpr.outvars)[0]

    return linear, [np.ones(a.aval.shape, a.aval.dtype) for a in (jaxpr.invars[0], *free)]


def _simplified(equation: Any, levels: list[_Dependence]) -> Any:
    """``equation``, or a copy if it only scales the tangent by data. Raises if data index it."""
    name, out = equation.primitive.name, equation.outvars[0].aval
    if _Dependence.TANGENT not in levels:
        return equation
    tangent = equation.invars[levels.index(_Dependence.TANGENT)]
    pairs = zip(equation.invars, levels, strict=True)
    indices = (a for a, level in pairs if level == _Dependence.DATA and a.aval.dtype.kind in "iu")
    if name.startswith(_INDEXING) and any(indices) and tangent.aval.size * out.size > _FULL_BLOCK:
        raise NoPattern(_UNKNOWN_INDICES)
    scaling = name == "neg" or (name in ("mul", "div") and _Dependence.DATA in levels)
    if scaling and tangent.aval.shape == out.shape:
        return equation.replace(primitive=jax.lax.copy_p, invars=[tangent], params={})
    return equation


def _without_copies(equation: Any, *inputs: Any) -> Any:
    return inputs[0] if equation.primitive is jax.lax.copy_p else bind(equation, *inputs)


def _check_density(share: float, linear: Callable[..., Array], v: Any, *data: Any) -> None:
    entries = v.size * math.prod(jax.eval_shape(linear, v, *data).shape)
    if entries <= MOST_NONZEROS and share == 1:
        return
    count = jax.jit(lambda *a: jnp.count_nonzero(linear(*a)), compiler_options=QUICK)
    rng = np.random.default_rng(0)
    columns = (np.arange(v.size) == j for j in rng.integers(v.size, size=_SAMPLED_COLUMNS))
    nonzeros = v.size * np.median([count(e.astype(v.dtype), *data) for e in columns])
    if nonzeros > share * entries:
        raise MostlyFull
    if nonzeros > MOST_NONZEROS:
        raise NoPattern(f"it has about {nonzeros:,.0f} nonzeros")


@dataclasses.dataclass(frozen=True)
class _Request:
    """What a pattern depends on. The ``known`` arrays are compared by their digest."""

    linear: Callable[..., Array]
    skeleton: Skeleton
    types: tuple[jax.ShapeDtypeStruct, ...]
    key: Hashable
    share: float
    known: dict[int, np.ndarray] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=CACHED_PATTERNS)
def _detected(request: _Request) -> Pattern | str | None:
    (v, *types), known = request.types, request.known
    others = [i for i in range(len(types)) if i not in known]

    def flat(v: Array, *inputs: Any) -> list[Array]:
        arrays = dict(zip([*known, *others], inputs, strict=True))
        return [request.linear(v, *request.skeleton.fill([arrays[i] for i in sorted(arrays)]))]

    shapes = v, *(types[i] for i in [*known, *others])
    try:
        nested = jax.make_jaxpr(flat)(*shapes)
        closed = jax.make_jaxpr(functools.partial(evaluated, nested, _inlining))(*shapes)
        linear, inputs = _on_tangent(closed, list(known.values()))
        _check_density(request.share, linear, *inputs)
        closed = jax.make_jaxpr(linear)(*inputs)
        large = sum(e.outvars[0].aval.size - _LARGE_ARRAYS for e in closed.eqns) > 0
        return Pattern(composed(closed) if large else by_asdex(linear, inputs, (0,)))
    except MostlyFull:
        return None
    except NoPattern as reason:
        return str(reason)
    except (ImportError, NotImplementedError, TypeError, ValueError) as error:
        return f"its pattern cannot be detected ({str(error).partition('. ')[0].strip()})"


def detect(
    linear: Callable[..., Array], v: np.ndarray, point: Tree, *data: Tree, share: float = 1
) -> Pattern:
    """The pattern of ``v -> linear(v, point, *data)`` on vectors like ``v``, at any ``point``.

    It holds for any values of the floating-point ``data`` too, but for matrices that are mostly
    zero. It is found again only when those or integer data change; or any data, if indices are
    computed from floats.

    Raises:
        NoPattern: with the reason, if there is none that is sparse.
        MostlyFull: if more than this ``share`` of its entries seem to be nonzero.
    """
    arrays, skeleton = split((point, *data))
    first = len(jax.tree.leaves(point))
    types = tuple(jax.ShapeDtypeStruct(a.shape, jax.typeof(a).dtype) for a in (v, *arrays))

    def given(is_known: Callable[[Any], bool]) -> Pattern | str | None:
        known = {i: np.asarray(a) for i, a in enumerate(arrays) if i >= first and is_known(a)}
        with jax.core.eval_context():
            key = tuple(known), digest(*known.values())
            return _detected(_Request(linear, skeleton, types, key, share, known))

    found = given(_is_structure)
    if found == _UNKNOWN_INDICES:
        found = given(_is_concrete)
    if found is None:
        raise MostlyFull
    if isinstance(found, str):
        raise NoPattern(found)
    return found
