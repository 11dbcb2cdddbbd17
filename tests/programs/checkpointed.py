"""A solve that saves itself every ten iterations, and takes up the latest save if there is one.

Arguments: the folder, and the iteration after which the process kills itself.
"""

import json
import os
import signal
import sys

import jax
import numpy as np
import orbax.checkpoint as ocp

import qnopt
from tests.problems import rosenbrock

START = np.tile([-1.2, 1.0], 5)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    solver, state = qnopt.lbfgs(), None
    with ocp.CheckpointManager(sys.argv[1]) as manager:
        if (first := manager.latest_step()) is not None:
            target = ocp.args.StandardRestore(solver.init(rosenbrock, START))
            state = manager.restore(first, args=target)
        while state is None or state.status == qnopt.Status.MAX_ITERATIONS:
            state = qnopt.minimize(rosenbrock, START, method=solver, maxiter=10, resume=state).state
            manager.save(int(state.nit), args=ocp.args.StandardSave(state))
            manager.wait_until_finished()
            if state.nit == int(sys.argv[2]):
                os.kill(os.getpid(), signal.SIGKILL)
    print(json.dumps({"x": np.asarray(state.x).tolist(), "nit": int(state.nit), "first": first}))
