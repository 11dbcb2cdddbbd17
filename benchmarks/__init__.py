"""Benchmarks of qnopt beside its peers. Run each as ``python -m benchmarks.<name>``."""
