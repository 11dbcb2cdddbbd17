"""Tests run in float64 unless they ask otherwise, under JAX's strictest promotion rules."""

import gc
import os

# Compilation is the cost of this suite, and LLVM's optimizer is much of compilation. It is off,
# in subprocesses too, except in the modules that are marked `optimized`.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"

import jax
import pytest

jax.config.update("jax_disable_most_optimizations", True)  # in case a plugin imported JAX first
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="module")
def fresh_compiler(request):
    """Set the module's optimization level, and afterwards free what it has compiled.

    The level is not in the key of JAX's caches, so it can change only where they are cleared.
    """
    optimized = request.node.get_closest_marker("optimized") is not None
    if optimized:
        jax.clear_caches()  # Importing the test modules has compiled a few operations.
    jax.config.update("jax_disable_most_optimizations", not optimized)
    yield
    jax.clear_caches()
    gc.unfreeze()
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def spare_the_collector():
    """JAX's caches hold millions of objects, which every full collection would walk again."""
    yield
    gc.collect(1)
    gc.freeze()


@pytest.fixture
def nnx():
    """Flax's NNX. It imports private names of JAX, so a new JAX can break it for a while."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
