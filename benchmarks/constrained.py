"""Bounds and constraints beside SciPy, JAXopt and IPOPT, in float64.

    python -m benchmarks.constrained
    python -m benchmarks.constrained hs --methods sqp augmented-lagrangian --problems HS71 HS100

Parts, with at most 3000 iterations a solve:

bounded  The 65 CUTEst problems with bounds alone and n ≤ 200. Solved means inside the box and at
         most 1e-6·max(1, |best|) above the lowest value that any contender reached in this run.
         Contenders use their default tolerances, except scipy:tight (ftol = 0, gtol = 1e-12).
hs       The 94 Hock–Schittkowski problems with a stated optimum f*, beside SLSQP with
         ftol = 1e-9. Solved means a violation below 1e-6 and a value at most 1e-5·max(1, |f*|)
         above f*. As sif2jax writes them, several problems have feasible points below their f*;
         the table also counts the answers that are within that margin on both sides.
small    The other CUTEst problems with constraints and n ≤ 200, beside SLSQP, and IPOPT with exact
         derivatives. Those count that some contender ends feasibly and none finds unbounded.
         Solved means a violation below 1e-6 and a value within 1e-4·max(1, |best|) of the lowest.
large    A chain of 100,000 variables with about half of its bounds active, solved until no entry
         of the projected gradient exceeds 1e-3. Every contender keeps 10 pairs.
"""

import os
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import qnopt
from benchmarks import argument_parser, ipopt, tables, timing
from benchmarks.problems import cutest, workloads
from benchmarks.workers import CallFailed, Worker, map_tasks

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # JAXopt says that it is unmaintained.
    import jaxopt

jax.config.update("jax_enable_x64", True)

_MAXITER = 3000
_SECONDS = 300
_LARGE_SIZE, _LARGE_GTOL = 100_000, 1e-3
_LOADERS = {
    "bounded": cutest.bounded,
    "hs": cutest.hock_schittkowski,
    "small": cutest.small_constrained,
}
_TITLES = {"bounded": "Bounded CUTEst", "hs": "Hock–Schittkowski", "small": "Constrained CUTEst"}
_MARGINS = {"bounded": 1e-6, "hs": 1e-5, "small": 1e-4}
_SCIPY = {
    "scipy:l-bfgs-b": ("L-BFGS-B", {}),
    "scipy:tight": ("L-BFGS-B", {"ftol": 0, "gtol": 1e-12}),
    "scipy:slsqp": ("SLSQP", {"ftol": 1e-9}),
}


class Outcome(NamedTuple):
    """One contender's answer to one problem."""

    value: float = np.nan
    violation: float = np.nan
    success: bool = False
    evaluations: int = 0
    stated: float | None = None
    unbounded: bool = False


def _for_numpy(function: Callable[..., Any]) -> Callable[[np.ndarray], Any]:
    compiled = jax.jit(function)
    return lambda x: jax.tree.map(np.array, compiled(x))


@cache
def _load(part: str, name: str) -> tuple[cutest.Problem, Callable[[np.ndarray], Any]]:
    (problem,) = _LOADERS[part]([name])
    return problem, _for_numpy(jax.value_and_grad(problem.fun))


def _names(part: str, wanted: list[str] | None) -> list[str]:
    return [problem.name for problem in _LOADERS[part](wanted)]


def _solve(part: str, name: str, contender: str) -> Outcome:
    problem, value_and_grad = _load(part, name)
    x0, box, unbounded = problem.x0, problem.bounds, False
    if contender in _SCIPY:
        method, options = _SCIPY[contender]
        rows = [
            row | {"fun": _for_numpy(row["fun"]), "jac": _for_numpy(jax.jacfwd(row["fun"]))}
            for row in problem.constraints
        ]
        settings = {"bounds": box, "constraints": rows, "options": options | {"maxiter": _MAXITER}}
        result = scipy.optimize.minimize(value_and_grad, x0, jac=True, method=method, **settings)
        x, success, evaluations = result.x, result.success, result.nfev
    elif contender == "ipopt":
        result = ipopt.prepare(problem, sparse=False)()
        x, success, evaluations, unbounded = result.x, result.success, result.nfev, result.unbounded
    elif contender.startswith("jaxopt"):
        assert box is not None
        solver = jaxopt.LBFGSB(problem.fun, maxiter=_MAXITER)
        x, state = jax.jit(solver.run)(np.clip(x0, box.lb, box.ub), (box.lb, box.ub))
        success, evaluations = state.error <= solver.tol, state.num_fun_eval
    else:
        named, given = contender.partition(":")[2], problem.constraints
        solver = None if named == "default" else named
        result = qnopt.minimize(
            problem.fun, x0, (), solver, bounds=box, constraints=given, maxiter=_MAXITER
        )
        x, success, evaluations = result.x, result.success, result.nfev
        unbounded = bool(result.status == qnopt.Status.UNBOUNDED)
    value = float(value_and_grad(np.asarray(x))[0])
    found = value, problem.violation(x), bool(success), int(evaluations)
    return Outcome(*found, problem.best, unbounded)


def _try_all(part: str, contenders: list[str], worker: Worker, name: str) -> dict[str, Outcome]:
    outcomes = dict.fromkeys(contenders, Outcome())
    for contender in contenders:
        try:
            outcomes[contender] = worker.call(_solve, part, name, contender, timeout=_SECONDS)
        except CallFailed as failure:
            print(f"{name}, {contender}: {failure}", file=sys.stderr)
    return outcomes


def _errors(part: str, outcomes: dict[str, Outcome]) -> dict[str, float]:
    """Each value's excess over the best, in units of the margin; NaN if it is infeasible."""
    values = {c: o.value if o.violation < 1e-6 else np.nan for c, o in outcomes.items()}
    known = [o.stated for o in outcomes.values()] if part == "hs" else values.values()
    best = min((v for v in known if v is not None and np.isfinite(v)), default=np.nan)
    margin = _MARGINS[part] * max(1, abs(best))
    return {contender: (value - best) / margin for contender, value in values.items()}


def _has_minimum(outcomes: dict[str, Outcome]) -> bool:
    feasible = any(outcome.violation < 1e-6 for outcome in outcomes.values())
    return feasible and not any(outcome.unbounded for outcome in outcomes.values())


def count_solved(part: str, contenders: list[str], wanted: list[str] | None, jobs: int) -> None:
    """Try every contender on a set of problems, and print the counts and the misses."""
    names = _names(part, wanted)
    runs = list(map_tasks(partial(_try_all, part, contenders), names, jobs))
    if part == "small":
        kept = [(name, run) for name, run in zip(names, runs, strict=True) if _has_minimum(run)]
        names, runs = [name for name, _ in kept], [run for _, run in kept]
    errors = [_errors(part, run) for run in runs]
    baseline, rows = next(c for c in contenders if c in _SCIPY), []
    for c in contenders:
        solved = [(run, error) for run, error in zip(runs, errors, strict=True) if error[c] <= 1]
        shared = [run for run, error in solved if error[baseline] <= 1]
        row = {
            "contender": c,
            "solved": f"{len(solved)} of {len(names)}",
            "reported failed": sum(not run[c].success for run, _ in solved),
            "infeasible successes": sum(r[c].success and not r[c].violation < 1e-6 for r in runs),
            f"evaluations ÷ {baseline}": tables.mean_ratio(
                (run[c].evaluations, run[baseline].evaluations) for run in shared
            ),
        }
        if part == "hs":
            row["within the margin on both sides"] = sum(error[c] >= -1 for _, error in solved)
        rows.append(row)
    tables.print_table(_TITLES[part], rows)
    for c in contenders:
        missed = [name for name, error in zip(names, errors, strict=True) if not error[c] <= 1]
        print(f"- {c} misses: {' '.join(missed) or 'none'}")


def time_large() -> None:
    """Time the three L-BFGS-B codes to one tolerance, in this process."""
    separable = workloads.large(_LARGE_SIZE)
    x0, lower = separable.x0, np.full(_LARGE_SIZE, -1.0)
    upper = np.random.default_rng(0).uniform(0, 2, _LARGE_SIZE)

    def fun(x: jax.Array) -> jax.Array:
        return separable.fun(x, *separable.args) + jnp.sum(jnp.diff(x) ** 2) / 20

    def ours(x: jax.Array, *box: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = qnopt.minimize(fun, x, bounds=qnopt.Bounds(*box), gtol=_LARGE_GTOL)
        return result.x, result.nit

    def theirs(x: jax.Array, *box: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, state = jaxopt.LBFGSB(fun, maxiter=_MAXITER, tol=_LARGE_GTOL).run(x, box)
        return x, state.iter_num

    value_and_grad = _for_numpy(jax.value_and_grad(fun))

    def with_scipy() -> tuple[np.ndarray, int]:
        box, options = scipy.optimize.Bounds(lower, upper), {"gtol": _LARGE_GTOL, "ftol": 0}
        result = scipy.optimize.minimize(value_and_grad, x0, jac=True, bounds=box, options=options)
        return result.x, result.nit

    inputs = jax.device_put((x0, lower, upper))
    programs = {
        name: jax.jit(solve).lower(*inputs).compile()
        for name, solve in (("qnopt", ours), ("jaxopt", theirs))
    }
    calls: dict[str, Callable[[], Any]] = {
        name: partial(program, *inputs) for name, program in programs.items()
    }
    calls["scipy"] = with_scipy
    answers = {name: call() for name, call in calls.items()}
    times, rows = timing.repeated(calls, seconds=10), []
    for name, (x, iterations) in answers.items():
        x = np.asarray(x)
        projected = abs(np.clip(x - value_and_grad(x)[1], lower, upper) - x).max()
        memory = timing.working_memory(programs[name]) if name in programs else None
        rows.append(
            {
                "contender": name,
                "warm time": tables.duration(times[name]),
                "÷ qnopt": tables.ratio(times[name], times["qnopt"]),
                "iterations": int(iterations),
                "projected gradient": f"{projected:.1e}",
                "bounds active": f"{np.mean((x <= lower) | (x >= upper)):.0%}",
                "memory, in vectors": memory and round(memory / x.nbytes),
            }
        )
    tables.print_table(f"Bounded, n = {_LARGE_SIZE:,}", rows)


def main() -> None:
    """Run the parts named on the command line."""
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="*", help="bounded, hs, small or large; all by default")
    methods = ["default", "interior-point"]
    parser.add_argument(
        "--methods", nargs="+", default=methods, help="qnopt's, or default; for hs and small"
    )
    parser.add_argument("--problems", nargs="+", help="only these, for one part")
    parser.add_argument("--jobs", type=int, default=2, help="worker processes")
    options = parser.parse_args()
    parts = options.parts or ["large", *_LOADERS]
    if unknown := set(parts) - {"large", *_LOADERS}:
        parser.error(f"unknown parts {sorted(unknown)}; choose from bounded, hs, small and large")
    print(tables.environment())
    if "large" in parts:
        time_large()
    # The workers only count, and LLVM's optimizer would be much of their time. An XLA flag to the
    # same effect would also switch off qnopt's merging of kernels.
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    contenders = {
        "bounded": ["qnopt:l-bfgs-b", "scipy:l-bfgs-b", "scipy:tight", "jaxopt:l-bfgs-b"],
        "hs": [*(f"qnopt:{method}" for method in options.methods), "scipy:slsqp"],
        "small": [*(f"qnopt:{method}" for method in options.methods), "scipy:slsqp", "ipopt"],
    }
    for part in _LOADERS:
        if part in parts:
            count_solved(part, contenders[part], options.problems, options.jobs)


if __name__ == "__main__":
    main()
