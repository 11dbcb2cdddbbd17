"""Time qnopt and its peers to one gradient tolerance, on six workloads in float64.

    python -m benchmarks.speed
    python -m benchmarks.speed --workloads small dense --contenders qnopt optimistix

first call  Trace, compile and run, with JAX started and its caches emptied. The least of two
            tries, or one try if that is slow.
warm        The least time of the compiled solve in a run, in which the contenders take turns.
            Times and their ratios are the medians of five runs.
memory      XLA's temporaries and outputs. For L-BFGS also in vectors of length n.
reached     Whether the largest gradient entry at the answer, computed afresh, is within the
            tolerance. For a batch, the share of starts within 250 iterations; 99 % counts as
            reached.

The summary compares qnopt with the fastest peer of the same family that reached the tolerance.
optax.lbfgs counts as a peer of BFGS on the batches. SciPy has no batches: it loops over the first
64 starts, and its warm time is scaled up to the whole batch.

Each L-BFGS keeps its default number of pairs: 10, except that qnopt keeps 40 on digits. Set the
environment variable LBFGS_MEMORY to give all the same number.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks import argument_parser, tables, timing
from benchmarks.contenders import Objective, Runner, library, prepare
from benchmarks.problems.workloads import WORKLOADS, Workload
from benchmarks.solvers import Answer, Settings

LIBRARIES = ("qnopt", "scipy", "optimistix", "optax", "jaxopt", "jax.scipy")
MAXITER = 3000

# A start that converges needs far fewer. One that is stuck holds up a peer's whole batch.
_BATCH_MAXITER = 250
_REACHED_SHARE = 0.99
_SCIPY_STARTS = 64
_SLOW_SECONDS = 3.0


@dataclass(frozen=True)
class Measurement:
    """One contender on one workload. Times are in seconds and memory in bytes."""

    first: float | None
    warm: np.ndarray
    memory: int | None
    iterations: float
    share: float

    @property
    def reached(self) -> bool:
        """Whether the time counts."""
        return self.share >= _REACHED_SHARE


def measure(workload: Workload, names: list[str], seconds: float = 1.5) -> dict[str, Measurement]:
    """Measure the named contenders on a workload, spending about `seconds` on each warm time."""
    starts = {name: _starts(workload, name) for name in names}
    first, runners, answers = {}, {}, {}
    for name in names:
        call = partial(_first_call, workload, name, starts[name])
        first[name], (runners[name], answers[name]) = timing.cold(call)
    for name in names:
        if first[name] < _SLOW_SECONDS:
            again, _ = timing.cold(partial(_first_call, workload, name, starts[name]))
            first[name] = min(first[name], again)
    calls = {name: partial(runners[name].run, starts[name]) for name in names}
    warm = timing.repeated(calls, seconds)

    gradients = jax.jit(jax.vmap(jax.grad(workload.fun), (0, *[None] * len(workload.args))))
    measurements = {}
    for name, answer in answers.items():
        largest = np.abs(gradients(np.atleast_2d(answer.x), *workload.args)).max(axis=1)
        scale = len(workload.x0) / len(starts[name])
        measurements[name] = Measurement(
            first=first[name] if scale == 1 else None,
            warm=warm[name] * scale,
            memory=runners[name].memory,
            iterations=float(np.mean(answer.nit)),
            share=float(np.mean(largest <= workload.gtol)),
        )
    return measurements


def _starts(workload: Workload, name: str) -> Any:
    if library(name) != "scipy":
        return jax.device_put(workload.x0)
    return workload.x0[:_SCIPY_STARTS] if workload.batch else workload.x0


def _first_call(workload: Workload, name: str, starts: Any) -> tuple[Runner, Answer]:
    # A new function object, which no library's own cache can have seen.
    objective = Objective(partial(workload.fun), workload.x0, workload.args)
    if workload.batch:
        objective = replace(objective, x0=workload.x0[0])
    settings = Settings(_BATCH_MAXITER if workload.batch else MAXITER, workload.gtol)
    runner = prepare(name, objective, settings, batch=workload.batch)
    return runner, runner.run(starts)


def _contenders(workload: Workload, libraries: list[str]) -> list[str]:
    names = [f"{name}:{workload.method}" for name in libraries if name != "optax"]
    if "optax" in libraries and (workload.method == "lbfgs" or workload.batch):
        names.append("optax:lbfgs")
    return names


def _row(workload: Workload, name: str, m: Measurement, ours: Measurement | None) -> dict[str, Any]:
    row = {
        "contender": name,
        "first call": tables.duration(m.first),
        "warm": f"{tables.duration(m.warm)}{'' if m.first else ' (scaled)'}",
        "warm ÷ qnopt": tables.ratio(m.warm, ours.warm if ours else None),
        "iterations": f"{m.iterations:.0f}",
        "reached": f"{m.share:.2%}" if workload.batch else "yes" if m.reached else "no",
        "memory": tables.size(m.memory),
    }
    if workload.method == "lbfgs":
        row["vectors"] = tables.ratio(m.memory, workload.x0.nbytes)
    return row


def _summary(method: str, results: dict[str, Measurement]) -> dict[str, Any]:
    ours, optimistix = results[f"qnopt:{method}"], results.get(f"optimistix:{method}")
    peers = {name: m.warm for name, m in results.items() if m.reached and m is not ours}
    fastest = min(peers, key=lambda name: np.median(peers[name]), default="")
    lead = tables.ratio(peers.get(fastest), ours.warm)
    return {
        "qnopt": tables.duration(ours.warm),
        "fastest peer": fastest or None,
        "its time": tables.duration(peers.get(fastest)),
        "peer ÷ qnopt": lead if ours.reached else "not reached",
        "first call ÷ Optimistix": tables.ratio(
            ours.first, optimistix.first if optimistix else None
        ),
    }


def main() -> None:
    """Run the command."""
    parser = argument_parser(__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--contenders", nargs="+", choices=LIBRARIES, default=LIBRARIES)
    parser.add_argument("--seconds", type=float, default=1.5, help="spent on each warm time")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)

    print(tables.environment())
    summary = []
    for title in options.workloads:
        workload = WORKLOADS[title]()
        results = measure(workload, _contenders(workload, options.contenders), options.seconds)
        ours = results.get(f"qnopt:{workload.method}")
        tables.print_table(
            f"{title}: n = {workload.n}, largest gradient entry {workload.gtol:g}",
            [_row(workload, name, m, ours) for name, m in results.items()],
        )
        if ours:
            summary.append({"workload": title, **_summary(workload.method, results)})
    if summary:
        tables.print_table("Summary", summary)


if __name__ == "__main__":
    main()
