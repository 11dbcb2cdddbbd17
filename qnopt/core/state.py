"""The state that every solver carries. Its layout is a saved format: see docs/checkpoints.md."""

from typing import NamedTuple

from jax import Array

from qnopt.core.parts import Tree
from qnopt.core.stopping import Monitor

FORMAT = 1

# What a solver does next.
START = 0  # evaluate the objective at x
PROBE = 1  # evaluate it at a trial point
SETTLE = 2  # finish the iteration: move, learn from the step, test for convergence

# Why a solver's model is about to be reset, or was before the current trial.
NO_RESTART = 0
FIRST = 1  # the solve begins
RECOVERY = 2  # the stopping rule asks for a fresh look


class State(NamedTuple):
    """A solver between two evaluations of the objective.

    Attributes:
        x: the current iterate.
        value: the objective at ``x``.
        grad: its gradient there; ``None`` for methods that use values only.
        aux: its auxiliary output there.
        status: a `Status` code; ``Status.RUNNING`` until the solve ends.
        nit: iterations so far.
        nfev: evaluations of the objective so far.
        njev: evaluations of the gradient so far.
        nhev: Hessians or Hessian-vector products so far.
        phase: what the solver does next.
        monitor: what the stopping rule remembers.
        inner: what the method remembers.
        stamp: the method's name, with the format number and a checksum of the name.
    """

    x: Tree
    value: Array
    grad: Tree
    aux: Tree
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    phase: Array
    monitor: Monitor
    inner: Tree
    stamp: dict[str, Array]
