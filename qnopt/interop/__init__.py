"""Bridges to Optax and to SciPy's habits."""
