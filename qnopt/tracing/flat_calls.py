"""Functions of trees as functions of their arrays, for eager calls that come by the thousand.

Such a call takes no tree apart, so it costs only microseconds. It is compiled by XLA, or run in
NumPy by `translation`. The trees must hold none of the user's code except as a `Program`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from qnopt.linalg import Tree
from qnopt.tracing.components import Skeleton, split
from qnopt.tracing.cpu import NEWEST_TESTED
from qnopt.tracing.program import CACHE_SIZE
from qnopt.tracing.translation import as_numpy, translated
from qnopt.tracing.tuning import call_tuned

# LLVM's optimizer is half of a compilation. A program that runs for microseconds does not repay it.
QUICK = {"xla_backend_optimization_level": 0}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flattened:
    """A tree with any leaves, as its arrays."""

    arrays: Sequence[Any]
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})

    def tree(self) -> Tree:
        """The tree."""
        return self.skeleton.fill(self.arrays)


FlatCall = Callable[..., Flattened]


def _flat(function: Callable[..., Any], skeleton: Skeleton, arrays: Sequence[Any]) -> Flattened:
    outputs, structure = split(function(*skeleton.fill(arrays)))
    # A weak type would make the next call, which takes these outputs, compile again.
    return Flattened([jax.numpy.asarray(a, a.dtype) for a in outputs], structure)


@functools.lru_cache(maxsize=CACHE_SIZE)
def _jitted(function: Callable[..., Any], skeleton: Skeleton, quick: bool, donated: range) -> Any:
    def flat(*arrays: Any) -> Flattened:
        return call_tuned(functools.partial(_flat, function, skeleton), list(arrays))

    flat.__name__ = function.__name__  # as logs and profiles show it
    return jax.jit(flat, donate_argnums=donated, compiler_options=QUICK if quick else None)


def by_xla(
    function: Callable[..., Any], *args: Any, quick: bool = False, donate: int = 0
) -> FlatCall:
    """``function(*args)`` as a function of the arrays in the last argument.

    The result may overwrite the first ``donate`` of them.
    """
    arrays, skeleton = split(args)
    cut = len(arrays) - len(split(args[-1])[0])
    jitted = _jitted(function, skeleton, quick, range(cut, cut + donate))
    return functools.partial(jitted, *jax.device_put(arrays[:cut]))


def in_xla(function: Callable[..., Any], *args: Any) -> Tree:
    """``function(*args)``, compiled quickly."""
    arrays, skeleton = split(args)
    return _jitted(function, skeleton, True, range(0))(*arrays).tree()


def can_translate(arrays: Sequence[Any]) -> bool:
    """Whether NumPy has arithmetic for all ``arrays``, each of which is on one device.

    The rules read the parameters of primitives, which a later JAX may change.
    """
    plain = all(
        isinstance(a.dtype, np.dtype) and (a.dtype.kind in "biu" or a.dtype.char in "fd")
        for a in arrays
    )
    return plain and not is_spread(arrays) and jax.__version_info__[:2] <= NEWEST_TESTED


def is_spread(arrays: Sequence[Any]) -> bool:
    """Whether any of ``arrays`` lies on several devices."""
    return jax.device_count() > 1 and any(
        len(a.devices()) > 1 for a in arrays if isinstance(a, jax.Array)
    )


@functools.lru_cache(maxsize=CACHE_SIZE)
def _translated(function: Callable[..., Any], skeleton: Skeleton, types: tuple, _: bool) -> Any:
    shapes = [jax.ShapeDtypeStruct(*each) for each in types]
    trace = jax.make_jaxpr(functools.partial(_flat, function, skeleton), return_shape=True)
    closed, result = trace(shapes)
    with np.errstate(all="ignore"):
        run = translated(closed)

    def flat(*arrays: Any) -> Flattened:
        with np.errstate(all="ignore"):
            return Flattened(run(*arrays), result.skeleton)

    return flat


def _by_numpy(function: Callable[..., Any], args: tuple) -> tuple[FlatCall, list[Any]]:
    arrays, skeleton = split(args)
    x64, arrays = jax.enable_x64.value, list(map(as_numpy, arrays))
    if not x64:
        arrays = [a.astype(jax.dtypes.canonicalize_dtype(a.dtype), copy=False) for a in arrays]
    return _translated(function, skeleton, tuple((a.shape, a.dtype) for a in arrays), x64), arrays


def by_numpy(function: Callable[..., Any], *args: Any) -> FlatCall:
    """The same as `by_xla`, for arrays from `as_numpy`."""
    flat, arrays = _by_numpy(function, args)
    return functools.partial(flat, *arrays[: len(arrays) - len(split(args[-1])[0])])


def in_numpy(function: Callable[..., Any], *args: Any) -> Tree:
    """``function(*args)``, computed by NumPy."""
    flat, arrays = _by_numpy(function, args)
    return flat(*arrays).tree()


def on_device(tree: Tree, like: Sequence[Any]) -> Tree:
    """``tree`` with JAX arrays for NumPy's, on the device to which any of ``like`` is committed."""
    arrays, skeleton = split(tree, lambda leaf: isinstance(leaf, np.ndarray | np.generic))
    committed = (a for a in like if getattr(a, "committed", False) and not is_spread([a]))
    return skeleton.fill(jax.device_put(arrays, next((a.device for a in committed), None)))
