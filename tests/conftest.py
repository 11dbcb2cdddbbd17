"""Tests run in float64 unless they ask otherwise, under JAX's strictest promotion rules."""

import gc
import os

# Compilation is the cost of this suite, and LLVM's optimizer is much of compilation.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def spare_the_collector():
    """JAX's caches hold millions of objects, which every full collection would walk again."""
    yield
    gc.collect(1)
    gc.freeze()
