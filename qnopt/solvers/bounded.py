"""Solvers that honour bounds, and L-BFGS-B."""

from typing import Any, ClassVar

import jax.numpy as jnp

from qnopt.constraints.posing import constrain
from qnopt.constraints.subspace import Boxed
from qnopt.core import vectors
from qnopt.core.parts import Tree, part
from qnopt.core.problem import Evaluation, Problem
from qnopt.core.solver import Solver
from qnopt.core.state import State
from qnopt.core.status import Status, first_of
from qnopt.core.stopping import Tolerances
from qnopt.solvers.descent import Descent


class Confined(Solver):
    """A solver whose `init` and `update` also take ``bounds`` and ``constraints``."""

    handles_bounds: ClassVar[bool] = True

    def _posed(  # type: ignore[override]
        self, fun: Any, x: Tree, layout: Any, args: Any, **settings: Any
    ) -> tuple[Solver, Problem, Tolerances]:
        bounds, constraints = settings.pop("bounds", None), settings.pop("constraints", ())
        _, problem, tolerances = super()._posed(fun, x, layout, args, **settings)
        problem, x = constrain(problem, x, layout, bounds, constraints)
        if problem.constraints is not None and not self.handles_constraints:
            raise ValueError(f"Method {self.name!r} cannot honour constraints. Use qnopt.sqp().")
        return self.fitted(problem, x, tolerances), problem, tolerances

    def blank(self, problem: Problem, x: Tree) -> State:
        box, rows = problem.bounds, problem.constraints
        state = super().blank(problem, x if box is None else box.clip(x))
        # Traced limits cannot raise when they are in the wrong order.
        return state._replace(
            status=first_of(
                (box is not None and box.is_empty(), Status.INFEASIBLE),
                (rows is not None and ~jnp.all(rows.lower <= rows.upper), Status.INFEASIBLE),
                otherwise=state.status,
            )
        )


@part
class BoxedDescent(Confined, Descent):
    """`Descent` on a `Boxed` model, with every trial inside the box."""

    model: Boxed

    def fitted(self, problem: Problem, x: Tree, tolerances: Tolerances) -> Solver:
        if problem.bounds is None:
            return Descent(self.name, self.model.limited, self.line_search)
        return self

    def along(self, problem: Problem, x: Tree, step: Any, d: Tree) -> Tree:
        return vectors.where(step == 0, x, problem.bounds.move(x, vectors.scale(step, d)))

    def usable(self, problem: Problem, x: Tree, at_x: Evaluation) -> Evaluation:
        return at_x._replace(grad=problem.bounds.without_walls(x, at_x.grad))
