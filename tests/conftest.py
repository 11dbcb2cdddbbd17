"""Tests run in float64 unless they ask otherwise, under JAX's strictest promotion rules."""

import os

# Compilation is the cost of this suite, and LLVM's optimizer is much of compilation.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
