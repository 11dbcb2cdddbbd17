"""Clocks that treat every contender alike."""

import gc
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_RUNS = 5


def timed(call: Callable[[], T]) -> tuple[float, T]:
    """The seconds until the arrays that `call` returns are ready, and what it returns."""
    start = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - start, output


def cold(call: Callable[[], T]) -> tuple[float, T]:
    """Like `timed`, with JAX started up but with nothing traced or compiled.

    Functions compiled ahead of time stay usable; other jitted functions compile again.
    """
    jax.jit(lambda x: jax.lax.while_loop(lambda x: x @ x < 9, jnp.exp, x))(jnp.ones(2))
    jax.clear_caches()
    gc.collect()
    return timed(call)


def warm_times(
    calls: Mapping[str, Callable[[], Any]], seconds: float = 1.5, rounds: int = 5
) -> dict[str, float]:
    """The least time that each call takes. Compile them first.

    The calls take turns, so that a busy spell of the machine falls on all of them. In its turn a
    quick call is repeated, since its first run finds the processor's caches filled by the others.

    Args:
        calls: The calls, by name.
        seconds: About how long to spend on each. A call that takes longer runs once.
        rounds: The most turns that a call gets.
    """
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for turn in range(1, rounds + 1):
        for name, call in calls.items():
            while sum(samples[name]) < seconds * turn / rounds:
                samples[name].append(timed(call)[0])
    return {name: min(times) for name, times in samples.items()}


def repeated(calls: Mapping[str, Callable[[], Any]], seconds: float = 1.5) -> dict[str, np.ndarray]:
    """The `warm_times` of five runs, which share the `seconds`."""
    runs = [warm_times(calls, seconds / _RUNS, rounds=2) for _ in range(_RUNS)]
    return {name: np.array([run[name] for run in runs]) for name in calls}


def working_memory(compiled: jax.stages.Compiled) -> int | None:
    """The bytes of temporaries and outputs that XLA plans for a function, without its inputs."""
    plan = compiled.memory_analysis()
    return None if plan is None else plan.temp_size_in_bytes + plan.output_size_in_bytes
