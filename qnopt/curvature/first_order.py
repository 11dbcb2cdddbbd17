"""Models that keep O(n) numbers: steepest descent, conjugate gradients, memoryless updates.

All take the form d = −Mg + c, with M a preconditioner and c a correction from the last step.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnopt.core import vectors
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Problem
from qnopt.core.vectors import dot
from qnopt.curvature.preconditioner import check_preconditioner, precondition
from qnopt.curvature.protocol import Model, Proposal, Step, safe_unit


class CorrectionMemory(NamedTuple):
    """What is carried from one direction to the next."""

    c: Tree
    gamma: Array  # d = −γMg + c
    unit: Array  # M is this multiple of the preconditioner
    steps: Array  # since the last restart


class Correction(NamedTuple):
    """What a step adds to steepest descent."""

    c: Tree
    gamma: Any = 1.0
    valid: Any = True


@part
class Corrected(Model):
    """Steepest descent plus a correction, which is dropped every ``restart`` steps."""

    preconditioner: Any
    restart: int | None

    scaled = False  # whether a corrected direction has a natural length

    def check(self, x: Tree) -> None:
        check_preconditioner(self.preconditioner, x)

    def blank(self, problem: Problem, x: Tree) -> CorrectionMemory:
        one = jnp.ones((), vectors.scalar_dtype(x))
        return CorrectionMemory(vectors.zeros(x), one, one, jnp.zeros((), jnp.int32))

    @abc.abstractmethod
    def correct(self, step: Step, Mg: Tree, My: Tree, steps: Array) -> Correction:
        """The correction after ``step``."""

    def propose(self, problem: Problem, memory: CorrectionMemory, step: Step) -> Proposal:
        unit = jnp.where(step.restart, safe_unit(step.g), memory.unit)
        Mg, My = (
            vectors.scale(unit, precondition(self.preconditioner, v)) for v in (step.g, step.y)
        )
        steps = memory.steps + step.moved.astype(jnp.int32)
        new = self.correct(step, Mg, My, steps)
        c = vectors.where(step.moved, new.c, memory.c)
        gamma = jnp.where(step.moved, new.gamma, memory.gamma)
        # An inexact search can leave the corrected direction level or uphill.
        downhill = dot(step.g, c) < 0.999 * gamma * dot(step.g, Mg)
        keep = ~step.restart & (new.valid | ~step.moved) & downhill & (steps > 0)
        if self.restart is not None:
            keep &= steps < self.restart
        c, gamma = vectors.where(keep, c, vectors.zeros(c)), jnp.where(keep, gamma, 1)
        memory = CorrectionMemory(c, gamma, unit, jnp.where(keep, steps, 0))
        return Proposal(vectors.add(c, Mg, -gamma), memory, keep & self.scaled)


class Products(NamedTuple):
    """The inner products from which every β is made; d and g₀ belong to the previous point."""

    gMg: Array
    gMy: Array
    yMy: Array
    g0Mg0: Array
    dy: Array
    dg: Array


def _hager_zhang(p: Products) -> Array:
    beta = (p.gMy - 2 * p.yMy * (p.dg / p.dy)) / p.dy
    # Their lower bound in its later form, which does not depend on the scale of f.
    return jnp.maximum(beta, 0.4 * (p.dg - p.dy) / p.g0Mg0)


BETAS: dict[str, Callable[[Products], Array]] = {
    "polak-ribiere": lambda p: jnp.maximum(p.gMy / p.g0Mg0, 0),
    "fletcher-reeves": lambda p: p.gMg / p.g0Mg0,
    "hestenes-stiefel": lambda p: p.gMy / p.dy,
    "dai-yuan": lambda p: p.gMg / p.dy,
    "hager-zhang": _hager_zhang,
}


@part
class ConjugateGradient(Corrected):
    """c = βd. With ``orthogonality`` = ν it restarts when |gᵀMg₀| ≥ ν·gᵀMg (Powell)."""

    beta: str
    orthogonality: Any

    def correct(self, step: Step, Mg: Tree, My: Tree, steps: Array) -> Correction:
        g, y, d = step.g, step.y, step.d_old
        g0Mg0 = dot(step.g_old, vectors.subtract(Mg, My))
        p = Products(dot(g, Mg), dot(g, My), dot(y, My), g0Mg0, dot(d, y), dot(d, g))
        beta = BETAS[self.beta](p)
        valid = jnp.isfinite(beta)
        if self.orthogonality is not None:
            valid &= abs(p.gMg - p.gMy) < self.orthogonality * p.gMg
        return Correction(vectors.scale(beta, d), valid=valid)


@part
class Memoryless(Corrected):
    """d = −H₊g, where H₊ is the Broyden update of M, or of M scaled by sᵀy/yᵀMy."""

    phi: Any
    scaling: bool

    @property
    def scaled(self) -> bool:  # type: ignore[override]
        return self.scaling

    def correct(self, step: Step, Mg: Tree, My: Tree, steps: Array) -> Correction:
        sy, yu, sg, ug = dot(step.s, step.y), dot(step.y, My), dot(step.s, step.g), dot(My, step.g)
        sy, yu = (jnp.where(step.moved, a, 1) for a in (sy, yu))  # keeps derivatives finite
        gamma = sy / yu if self.scaling else jnp.ones_like(sy)
        # The terms of the family's formula, with u = My and v = s/sᵀy − u/yᵀu.
        vg = sg / sy - ug / yu
        along_s = -sg / sy - gamma * self.phi * vg * (yu / sy)
        along_u = gamma * (ug / yu + self.phi * vg)
        c = vectors.add(vectors.scale(along_s, step.s), My, along_u)
        return Correction(c, gamma, (sy > 0) & jnp.isfinite(along_s + along_u))


class SteepestMemory(NamedTuple):
    """Where steepest descent started, and its value when it last looked at its pace."""

    unit: Array  # M is this multiple of the preconditioner
    steps: Array
    start: Tree
    mark: Array


@part
class Steepest(Model):
    """d = −Mg.

    Down a valley with no bottom that would zigzag at an even pace for ever. So if ``leaps``, and a
    negative f still falls at half its average pace or more after 128 steps, every 32nd search is
    along the drift from the start, which finds out whether the valley ends.
    """

    preconditioner: Any
    leaps: bool

    def check(self, x: Tree) -> None:
        check_preconditioner(self.preconditioner, x)

    def blank(self, problem: Problem, x: Tree) -> SteepestMemory:
        one = jnp.ones((), vectors.scalar_dtype(x))
        return SteepestMemory(one, jnp.zeros((), jnp.int32), vectors.widen(x), one)

    def propose(self, problem: Problem, memory: SteepestMemory, step: Step) -> Proposal:
        unit = jnp.where(step.restart, safe_unit(step.g), memory.unit)
        d = vectors.scale(-unit, precondition(self.preconditioner, step.g))
        if not self.leaps or step.f is None:
            return Proposal(d, memory._replace(unit=unit), False)
        steps = memory.steps + step.moved.astype(jnp.int32)
        due = step.moved & (steps % 32 == 0)
        drift = vectors.subtract(step.x, memory.start)
        steady = (memory.mark < 0) & (step.f < memory.mark * (1 + 16 / steps.astype(unit.dtype)))
        leap = due & (steps >= 128) & steady
        # The drift is scaled like d, so that step lengths carry over from one search to the next.
        along = vectors.scale(dot(step.g, d) / dot(step.g, drift), drift)
        memory = SteepestMemory(unit, steps, memory.start, jnp.where(due, step.f, memory.mark))
        return Proposal(vectors.where(leap & (dot(step.g, drift) < 0), along, d), memory, False)
