"""Count the kernels that one pass of a small solve launches on a GPU.

    pip install "jax[cuda12]"
    python -m benchmarks.kernels
    JAX_PLATFORMS=cpu python -m benchmarks.kernels    # without a GPU

A launch takes microseconds, so their number bounds the speed of a small solve there. It needs no
GPU: without one, JAX's CUDA plugin compiles for a description of an A100. Nothing is run.

The figure is read from the compiled program of the small workload. It counts the kernels and the
copies in the body and the condition of the loop that evaluates the objective, the longer side of
each branch, and one pass of each inner loop.
"""

import re
from collections import Counter
from functools import partial
from typing import Any

import jax
from jax.experimental import topologies

from benchmarks import tables
from benchmarks.command import run_parts
from benchmarks.problems import workloads
from benchmarks.solvers import JAX_PEERS, Settings, solve_qnopt

# From NVIDIA's data sheet, in the text format of XLA's GpuTargetConfigProto.
_A100 = """
    platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 minor: 8 }
    gpu_device_info {
        cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
        threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
        block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
        shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
        shared_memory_per_core: 167936 registers_per_core_limit: 65536
        registers_per_block_limit: 65536 l2_cache_size: 41943040
        memory_bandwidth: 2039000000000 device_memory_size: 85000000000
    }
"""
# Only the objective, a sum of n − 1 terms, has arrays of this shape.
_TERMS = f"f64[{workloads.small().x0.size - 1}]"
_OPERATION = re.compile(r" (fusion|custom-call|copy|while|conditional|call)\((.*)")
_CALLED = re.compile(r"(?:body|condition|calls|to_apply|_computations?)=\{?((?:%[\w.\-]+(?:, )?)+)")


class CompiledText:
    """The computations of a compiled HLO module."""

    def __init__(self, text: str) -> None:
        blocks = re.findall(r"^(?:ENTRY )?(%[\w.\-]+) (.*?)^\}", text, re.MULTILINE | re.DOTALL)
        self.bodies, self.entry = dict(blocks), blocks[-1][0]

    def _operations(self, name: str) -> list[tuple[str, list[str]]]:
        """The kind of each that launches or calls something, and the computations that it calls."""
        return [
            (kind, re.findall(r"%[\w.\-]+", " ".join(_CALLED.findall(rest))))
            for kind, rest in _OPERATION.findall(self.bodies[name])
        ]

    def _evaluates(self, name: str) -> bool:
        """Whether it holds the objective, outside any loop of its own."""
        inner = (c for kind, called in self._operations(name) if kind != "while" for c in called)
        return _TERMS in self.bodies[name] or any(map(self._evaluates, inner))

    def main_loop(self, name: str) -> list[str]:
        """The condition and the body of the first loop in ``name`` that evaluates the objective."""
        for kind, called in self._operations(name):
            if kind == "while" and any(map(self._evaluates, called)):
                return called
            if found := next(filter(None, map(self.main_loop, called)), None):
                return found
        return []

    def launches(self, *names: str) -> Counter[str]:
        count: Counter[str] = Counter()
        for kind, called in (operation for name in names for operation in self._operations(name)):
            if kind == "conditional":
                sides = [self.launches(side) for side in called]
                count.update(sorted(sides, key=lambda side: side.total())[-1])
            elif kind in ("while", "call"):
                count += self.launches(*called)
            else:
                count["copies" if kind == "copy" else "kernels"] += 1
        return count


def _gpu() -> Any:
    if jax.default_backend() == "gpu":
        return jax.devices()[0]
    try:
        topology = topologies.get_topology_desc("", "cuda", target_config=_A100, topology="1x1x1")
    except NotImplementedError:
        raise SystemExit("Install jax[cuda12], and without a GPU set JAX_PLATFORMS=cpu.") from None
    return topology.devices[0]


def _row(name: str) -> dict[str, Any]:
    w, (library, _, method) = workloads.small(), name.partition(":")
    solve = partial(solve_qnopt, method) if library == "qnopt" else JAX_PEERS[name]
    place = jax.NamedSharding(jax.sharding.Mesh([_gpu()], "device"), jax.P())
    x0 = jax.ShapeDtypeStruct(w.x0.shape, w.x0.dtype, sharding=place)
    lowered = jax.jit(lambda x0: solve(w.fun, x0, Settings(3000, w.gtol)).x).lower(x0)
    untuned: Any = {"xla_gpu_autotune_level": 0}  # Tuning would run kernels.
    program = CompiledText(lowered.compile(untuned).as_text() or "")
    count = program.launches(*program.main_loop(program.entry))
    if not count:
        raise RuntimeError(f"No loop of {name} evaluates the objective. Has XLA's text changed?")
    return {"contender": name, "launches": count.total(), "of those, copies": count["copies"]}


def kernels() -> None:
    """BFGS and L-BFGS beside Optimistix's."""
    names = ("qnopt:bfgs", "optimistix:bfgs", "qnopt:lbfgs", "optimistix:lbfgs")
    tables.print_table("One pass, compiled for CUDA", list(map(_row, names)))


if __name__ == "__main__":
    run_parts(__doc__, kernels)
