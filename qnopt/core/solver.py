"""What a method has to provide, and the ``init`` and ``update`` that it gets in return."""

import abc
import zlib
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnopt.core import loop, vectors
from qnopt.core.checks import check_choice
from qnopt.core.compiled import tuned
from qnopt.core.parts import Tree, is_traced, part
from qnopt.core.posing import pose
from qnopt.core.problem import Evaluation, Problem
from qnopt.core.state import FORMAT, START, State
from qnopt.core.status import Status
from qnopt.core.stopping import Tolerances, blank_monitor
from qnopt.core.variables import as_variables

UNLIMITED = np.iinfo(np.int32).max
_CURE = "Use the method, options and problem that made it, or start afresh from state.x."


class Answer(NamedTuple):
    """The best point of a solve, and what is known there."""

    x: Tree
    value: Array
    grad: Tree
    aux: Tree
    multipliers: Tree = None
    violation: Array | None = None
    kkt_residual: Array | None = None


@part
class Solver(abc.ABC):
    """A method as a pure state machine. Make one with a factory, such as `qnopt.bfgs`.

    `init` and `update` are the public interface; the other methods are the engine's.
    """

    name: str

    handles_bounds: ClassVar[bool] = False
    handles_constraints: ClassVar[bool] = False

    def init(self, fun: Callable[..., Any], x0: Tree, args: Any = (), **settings: Any) -> State:
        """Evaluate ``fun(x0, *args)`` and return the first state.

        Args:
            fun: the objective.
            x0: the starting point.
            args: further arguments of ``fun``.
            **settings: any of ``jac``, ``hess``, ``hessp``, ``has_aux``, ``gtol``, ``xtol`` and
                ``ftol``, as in `qnopt.minimize`. Pass the same ones to `update`.
        """
        x, layout = as_variables(x0)
        if layout.fixed is not None:
            raise TypeError(
                "A state holds arrays only, but x0 has other leaves. Split them off, as with "
                "equinox.partition, or use qnopt.minimize or qnopt.as_optax, which keep them."
            )
        return _init(*self._posed(fun, x, layout, args, **settings), x)

    def update(
        self, fun: Callable[..., Any], state: State, args: Any = (), **settings: Any
    ) -> State:
        """Do one iteration on the problem given to `init`. A finished state stays as it is."""
        self.check_stamp(state)
        x, layout = as_variables(state.x)
        return _update(*self._posed(fun, x, layout, args, **settings), state)

    def _posed(
        self,
        fun: Callable[..., Any],
        x: Tree,
        layout: Any,
        args: Any,
        gtol: Any = None,
        xtol: Any = None,
        ftol: Any = None,
        **derivatives: Any,
    ) -> tuple["Solver", Problem, Tolerances]:
        if {"bounds", "constraints"} & derivatives.keys():
            raise ValueError(
                f"Method {self.name!r} cannot honour bounds or constraints. Use qnopt.l_bfgs_b() "
                "or qnopt.sqp()."
            )
        for name in derivatives:
            check_choice("keyword", name, ("jac", "hess", "hessp", "has_aux", *Tolerances._fields))
        problem = pose(fun, x, layout, args, **derivatives)
        tolerances = Tolerances(gtol, xtol, ftol).checked(vectors.scalar_dtype(x))
        return self.fitted(problem, x, tolerances), problem, tolerances

    @property
    def uses_gradient(self) -> bool:
        """Whether the method evaluates the gradient."""
        return True

    def fitted(self, problem: Problem, x: Tree, tolerances: Tolerances) -> "Solver":
        """This solver, ready for ``problem``; raises if it cannot take it. Allocates nothing."""
        return self

    @abc.abstractmethod
    def blank_inner(self, problem: Problem, state: State) -> Tree:
        """``state.inner`` before the first evaluation."""

    @abc.abstractmethod
    def probe(self, problem: Problem, state: State) -> State:
        """Evaluate the objective once: at x in phase START, at a trial point in phase PROBE."""

    @abc.abstractmethod
    def settle(self, problem: Problem, state: State, tolerances: Tolerances) -> State:
        """Finish an iteration. It runs for as long as the phase is SETTLE."""

    def adopt(self, problem: Problem, state: State, at_x: Evaluation) -> State:
        """Take ``at_x`` as the evaluation of phase START, keeping the model. Optax needs it."""
        raise NotImplementedError

    def answer(self, problem: Problem, state: State) -> Answer:
        """The best point so far."""
        return Answer(state.x, state.value, state.grad, state.aux)

    def radius(self, state: State) -> Array | None:
        """The trust radius, if the method has one."""
        return None

    def default_maxiter(self, n: int) -> int:
        """The iteration budget when the user sets none."""
        return min(max(200 * n, 5_000), 20_000)

    def stamp(self) -> dict[str, Array]:
        """What every state carries to say where it comes from.

        The name is a key, so that it can be checked under ``jit``. Its checksum is a value, so
        that it survives a checkpoint of the leaves alone.
        """
        return {self.name: jnp.asarray([FORMAT, self._checksum], jnp.int32)}

    @property
    def _checksum(self) -> int:
        return zlib.crc32(self.name.encode()) >> 1

    def blank(self, problem: Problem, x: Tree) -> State:
        """The state before the first evaluation."""
        count = jnp.zeros((), jnp.int32)
        state = State(
            x,
            jnp.full((), jnp.inf, vectors.scalar_dtype(x)),
            vectors.narrow(vectors.zeros(x), x) if self.uses_gradient else None,
            problem.blank_aux(),
            jnp.full((), int(Status.RUNNING), jnp.int32),
            *(count, count, count, count),
            jnp.full((), START, jnp.int32),
            blank_monitor(x),
            None,
            self.stamp(),
        )
        return state._replace(inner=self.blank_inner(problem, state))

    def check_stamp(self, state: Any, kind: type = State) -> None:
        """Raise unless ``state`` is of this ``kind``, and came from this method."""
        if type(state) is not kind:
            raise TypeError(
                f"Expected a solver state, such as result.state, but got a {type(state).__name__}. "
                "To restore a checkpoint as a state, give it a state of the same solve as target."
            )
        ((name, numbers),) = state.stamp.items()  # type: ignore[attr-defined]
        version, checksum = FORMAT, self._checksum
        if not is_traced(numbers):
            version, checksum = np.asarray(numbers).reshape(-1, 2)[0]
        if version != FORMAT:
            raise ValueError(
                f"This state has format {version}, but this release reads format {FORMAT}. "
                "Upgrade qnopt."
            )
        if name != self.name or checksum != self._checksum:
            origin = "another method" if name == self.name else f"method {name!r}"
            raise ValueError(f"This state comes from {origin}, not from {self.name!r}. {_CURE}")

    def check_state(self, state: Any, blank: Any) -> None:
        """Raise unless ``state`` came from this method, on a problem like that of ``blank``."""
        self.check_stamp(state, type(blank))
        found, wanted = (
            {jax.tree_util.keystr(k): f"{a.dtype}{list(a.shape)}" for k, a in leaves}
            for leaves in map(jax.tree.leaves_with_path, (state, blank))
        )
        for key in wanted | found:
            if found.get(key) != wanted.get(key):
                raise ValueError(
                    f"This state does not fit method {self.name!r} on this problem: the dtype and "
                    f"shape of state{key} are {found.get(key, 'missing')}, where "
                    f"{wanted.get(key, 'nothing')} is expected. {_CURE}"
                )


@tuned
def _init(solver: Solver, problem: Problem, tolerances: Tolerances, x: Tree) -> State:
    state = solver.probe(problem, solver.blank(problem, x))
    return loop.settle(solver, problem, state, tolerances)


@tuned
def _update(solver: Solver, problem: Problem, tolerances: Tolerances, state: State) -> State:
    solver.check_state(state, jax.eval_shape(lambda: solver.blank(problem, state.x)))
    return loop.run(solver, problem, tolerances, state, state.nit + 1, UNLIMITED)[0]
