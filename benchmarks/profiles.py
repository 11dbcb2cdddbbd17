"""Draw performance profiles from the results that `benchmarks.dependability` has saved.

    python -m benchmarks.profiles small
    python -m benchmarks.profiles large --cost seconds --picture large.png

A curve shows the share of the problems that a contender solves at no more than τ times the cost of
the cheapest contender on that problem (Dolan and Moré's profile). Its left end is how often the
contender is cheapest; its right end is how much it solves. Only the problems that all the drawn
contenders have tried are used.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from benchmarks import argument_parser, results
from benchmarks.results import Records

_COSTS = {"evaluations": "evaluations to reach the target", "seconds": "warm time"}


def cost_ratios(suite: str, saved: dict[str, Records], cost: str) -> dict[str, np.ndarray]:
    """Each contender's cost over the least cost, by problem. A miss costs infinity."""
    problems = sorted(set.intersection(*map(set, saved.values())))
    costs = np.full((len(saved), len(problems)), np.inf)
    for row, records in zip(costs, saved.values(), strict=True):
        solved = results.solved(suite, records)
        row[:] = [getattr(solved.get(problem), cost, None) or np.inf for problem in problems]
    least = costs.min(axis=0)
    return dict(zip(saved, costs / np.where(np.isfinite(least), least, 1), strict=True))


def draw(ratios: dict[str, np.ndarray], title: str, cost: str) -> Figure:
    """The profiles of these cost ratios."""
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    widest = 1.5 * max(r[np.isfinite(r)].max(initial=2) for r in ratios.values())
    for name, ratio in ratios.items():
        tau = np.unique([1, *ratio[np.isfinite(ratio)], widest])
        ours = name.startswith("qnopt")
        axes.step(
            tau,
            np.mean(ratio <= tau[:, None], axis=1),
            where="post",
            label=name,
            linewidth=2.4 if ours else 1.3,
            linestyle="--" if name.startswith("scipy") else "-",
            zorder=3 if ours else 2,
        )
    axes.set_xscale("log", base=2 if widest < 1000 else 10)
    axes.set(xlim=(1, widest), ylim=(0, 1.01), title=title, ylabel="problems solved within τ")
    axes.set_xlabel(f"τ: {_COSTS[cost]} ÷ the best contender's")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def main() -> None:
    """Run the command."""
    parser = argument_parser(__doc__)
    add = parser.add_argument
    add("suite", choices=results.SUITES)
    add("--cost", choices=_COSTS, default="evaluations")
    add("--contenders", nargs="+", help="default: all that have this cost saved")
    add("--seed", type=int, help="use the results from starts perturbed with this seed")
    add("--output", type=Path, default=results.DEFAULT_FOLDER, help="where the results are")
    add("--picture", type=Path, help="the PNG file to write; default: beside the results")
    options = parser.parse_args()

    folder = results.folder_of(options.output, options.suite, options.seed)
    saved = results.against_lowest_seen(results.load(folder))
    usable = [c for c in saved if any(getattr(r, options.cost) for r in saved[c].values())]
    names = options.contenders or usable
    if not names or set(names) - set(usable):
        parser.error(f"{folder} has {options.cost} for {', '.join(usable) or 'no contender'}")
    ratios = cost_ratios(options.suite, {name: saved[name] for name in names}, options.cost)
    if not (problems := len(ratios[names[0]])):
        parser.error("these contenders have tried no problem in common")

    source = "NIST" if options.suite == "nist" else f"CUTEst, {options.suite}"
    picture = options.picture or folder / f"{options.cost}.png"
    picture.parent.mkdir(parents=True, exist_ok=True)
    draw(ratios, f"{source}: {problems} problems", options.cost).savefig(picture, dpi=130)
    print(picture)


if __name__ == "__main__":
    main()
