"""Saved state opens whole, in another process and in later releases."""

import json
import signal

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose

import qnopt
from tests.problems import rosenbrock
from tests.programs import checkpointed
from tests.programs.saved_states import FOLDER, SOLVES, START, TRANSFORMS, named_leaves, train
from tests.test_devices import finish, start


def test_a_killed_solve_ends_on_the_same_iterate(tmp_path):
    with start("checkpointed", tmp_path, 30) as process:
        assert process.wait(timeout=400) == -signal.SIGKILL
    (resumed,) = finish(start("checkpointed", tmp_path, -1))
    whole = qnopt.minimize(rosenbrock, checkpointed.START, method="lbfgs")
    assert resumed == {"x": np.asarray(whole.x).tolist(), "nit": whole.nit, "first": 30}


@pytest.mark.parametrize("name", [*TRANSFORMS, "bfgs", "trust-exact", "sqp with constraints"])
def test_round_trip_through_orbax(name, tmp_path):
    if tx := TRANSFORMS.get(name):
        state = train(tx, START, tx.init(START), 3)[1]
    else:
        state = SOLVES[name](maxiter=2).state
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", jax.tree.map(lambda a: 0 * a, state))
    assert jax.tree.structure(restored) == jax.tree.structure(state)
    chex.assert_trees_all_equal(restored, state)


def from_format_1(name, target):
    """The saved state called ``name``, which must have exactly the leaves of ``target``."""
    rows = (line.split("\t") for line in (FOLDER / "format-1.tsv").read_text().splitlines())
    saved = {
        key: np.array(json.loads(text), dtype)
        for key, dtype, text in rows
        if key.startswith((f"{name}.", f"{name}["))
    }
    wanted = named_leaves(name, target)
    assert list(saved) == list(wanted)
    assert [a.dtype for a in saved.values()] == [a.dtype for a in wanted.values()]
    leaves = (saved[key].reshape(leaf.shape) for key, leaf in wanted.items())
    return jax.tree.structure(target).unflatten(leaves)


@pytest.mark.parametrize("name", SOLVES)
def test_format_1_still_opens(name):
    solve = SOLVES[name]
    state = from_format_1(name, solve().state)
    result = solve(resume=state)
    assert result.success
    assert result.nfev > state.nfev
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_format_1_of_optax_still_opens(name):
    tx = TRANSFORMS[name]
    assert_allclose(train(tx, *from_format_1(name, (START, tx.init(START))), 60)[0], 1, atol=1e-6)


def test_foreign_state_is_refused():
    state = SOLVES["bfgs"](maxiter=2).state
    with pytest.raises(ValueError, match="from method 'bfgs', not from 'dfp'"):
        SOLVES["dfp"](resume=state)
    with pytest.raises(ValueError, match="from method 'bfgs', not from 'dfp'"):
        jax.jit(lambda state: qnopt.dfp().update(rosenbrock, state))(state)
    with pytest.raises(ValueError, match=r"state\.x are float64\[2\], where float64\[3\]"):
        qnopt.minimize(rosenbrock, np.zeros(3), method="bfgs", resume=state)
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        SOLVES["bfgs"](resume=state._replace(stamp={"bfgs": np.array([2, 0], np.int32)}))
    relabelled = jax.tree.structure(SOLVES["dfp"](maxiter=2).state).unflatten(
        jax.tree.leaves(state)
    )
    with pytest.raises(ValueError, match="from another method"):
        SOLVES["dfp"](resume=relabelled)
