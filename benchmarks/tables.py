"""Markdown tables, and the formats of the figures in them."""

import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from statistics import geometric_mean

import jax
import numpy as np

Figure = float | np.ndarray | None

_PACKAGES = ("qnopt", "jax", "scipy", "optimistix", "optax", "jaxopt")
_ABSENT = "–"


def print_table(title: str, rows: Sequence[Mapping[str, object]]) -> None:
    """Print a heading and an aligned Markdown table. Each row maps column names to cells."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    cells = [[_ABSENT if row.get(c) is None else str(row[c]) for c in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(columns, *cells, strict=True)]
    print(f"\n### {title}\n")
    for line in [columns, ["-" * width for width in widths], *cells]:
        print("|", " | ".join(map(str.ljust, line, widths)), "|")
    print(flush=True)


def duration(seconds: Figure) -> str | None:
    """A time to three digits, with its unit. Of several runs, the median."""
    median = None if seconds is None else float(np.median(seconds))
    return _with_unit(median, {"s": 1, "ms": 1e-3, "µs": 1e-6})


def size(nbytes: float | None) -> str | None:
    """An amount of memory to three digits, with its unit."""
    return _with_unit(nbytes, {"GB": 1e9, "MB": 1e6, "kB": 1e3, "B": 1})


def ratio(numerator: Figure, denominator: Figure) -> str | None:
    """A quotient, or None if either part is missing. Of several runs, the median of theirs."""
    if numerator is None or denominator is None or not np.all(numerator * denominator):
        return None
    return f"{np.median(numerator / denominator):.2f}"


def mean_ratio(pairs: Iterable[tuple[float | None, float | None]]) -> str | None:
    """The geometric mean of the quotients of the complete pairs, and their number in brackets."""
    quotients = [a / b for a, b in pairs if a and b]
    return f"{geometric_mean(quotients):.2f} ({len(quotients)})" if quotients else None


def environment() -> str:
    """The machine and the package versions, in one line."""
    parts = [f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"]
    parts += [f"{jax.device_count()} × {jax.devices()[0].device_kind}"]
    parts += [f"{d.name} {d.version}" for p in _PACKAGES for d in _installed(p)]
    return ", ".join(parts)


def _installed(package: str) -> list[metadata.Distribution]:
    return list(metadata.distributions(name=package))[:1]


def _with_unit(value: float | None, units: dict[str, float]) -> str | None:
    if value is None:
        return None
    unit = next((unit for unit, scale in units.items() if value >= 0.9995 * scale), [*units][-1])
    return f"{value / units[unit]:.3g} {unit}"
