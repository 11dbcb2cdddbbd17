"""Complete programs that use qnopt. Each runs on its own; the benchmarks import some."""
