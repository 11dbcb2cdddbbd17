"""Public test problems, as plain records of JAX functions."""
