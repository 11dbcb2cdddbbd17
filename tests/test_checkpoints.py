"""Saved state opens whole, in another process and in later releases."""

import json
import re
import signal
import tarfile

import chex
import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qnopt
from qnopt.api.migrate import _NOT_IN_FORMAT_1
from tests.problems import rosenbrock, sampled
from tests.programs import checkpointed
from tests.programs.saved_states import FOLDER, SOLVES, START, TRANSFORMS, bowl, minimizing, train
from tests.test_devices import finish, start

# One of each state machine. `make test-all` takes the others too.
QUICK = ("bfgs", "lbfgs on a pytree", "dogleg on bfgs", "coordinate", "sqp with constraints")
IN_FORMAT_1 = [name for name in SOLVES if name not in ("powell", "nelder-mead", "interior-point")]
SAVED_TODAY = SOLVES | {"sqp in a box": minimizing(method="sqp", bounds=(-5, 5))}


@pytest.fixture(scope="module")
def format_1(tmp_path_factory):
    """The checkpoint that release 0.1.0 wrote, as Orbax restores it without a target."""
    folder = tmp_path_factory.mktemp("format-1")
    with tarfile.open(FOLDER / "format-1.orbax.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder)


@pytest.fixture(scope="module")
def like():
    return SOLVES["bfgs"](maxiter=0).state


def is_new(path):
    return any(jax.tree_util.keystr([key], simple=True) in _NOT_IN_FORMAT_1 for key in path)


def entries(tree, without=()):
    """The arrays that both formats hold, but the stamp, whatever their names and their order."""
    leaves = jax.tree.leaves_with_path(tree)
    named = [(jax.tree_util.keystr(path), np.asarray(a)) for path, a in leaves if not is_new(path)]
    kept = [a for key, a in named if not any(word in key for word in ("stamp", *without))]
    return sorted((str(a.dtype), a.shape, a.tobytes()) for a in kept)


def assert_same_state(migrated, today):
    """A field that has taken another's place would differ from today's after the same steps."""
    chex.assert_trees_all_equal_shapes_and_dtypes(migrated, today)
    for (path, old), new in zip(
        jax.tree.leaves_with_path(migrated), jax.tree.leaves(today), strict=True
    ):
        # The checksum depends on JAX, and what is not known is infinite today.
        key = jax.tree_util.keystr(path)
        if "checksum" not in key and not is_new(path) and np.isfinite(new).all():
            assert_allclose(old, new, rtol=1e-4, atol=1e-6, err_msg=key)


@pytest.mark.parametrize("name", sampled(IN_FORMAT_1, *QUICK))
def test_a_format_1_solve_opens_whole_and_finishes(name, format_1):
    solve, saved = SOLVES[name], format_1[name]
    state = qnopt.migrate(saved, solve(maxiter=0).state)
    # Format 1 also held SQP's arc and a poll's rises, which nothing reads.
    unread = ("['bend']", "['J']", "['R']", "['expected']") if "sqp" in name else ("rises",)
    assert entries(state) == entries(saved, unread)
    result, whole = solve(resume=state), solve()
    assert result.success
    assert_allclose(np.hstack(jax.tree.leaves(result.x)), 1, atol=1e-6)
    # Rounding differs between the machine that wrote the checkpoint and this one.
    assert int(result.nfev) == pytest.approx(int(whole.nfev), rel=0.25, abs=3)


@pytest.mark.parametrize("name", QUICK)
def test_each_format_1_field_lands_in_its_place(name, format_1):
    today = SOLVES[name](maxiter=2).state
    migrated = qnopt.migrate(format_1[name], today)
    if name == "sqp with constraints":  # Format 1 went by x₀ alone, and not by the bounds too.
        today = today._replace(monitor=today.monitor._replace(initial_size=np.array(3.0)))
    assert_same_state(migrated, today)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_format_1_optax_state_opens_whole_and_trains_on(name, format_1):
    tx = TRANSFORMS[name]
    params, state = qnopt.migrate(format_1[name], (START, tx.init(START)))
    added = ("[1].count",) if "search" in name else (".value", ".grad")
    assert entries((params, state), added) == entries(format_1[name])
    assert optax.tree.get(state, "count") == 3
    today = train(tx, START, tx.init(START), 3)
    if "search" not in name:  # Beside a value of ∞, Optax does not read the gradient.
        assert optax.tree.get(state, "value") == np.inf
        today = optax.tree.set(today, grad=np.zeros(2))
    assert_same_state((params, state), today)
    assert_allclose(train(tx, params, state, 60)[0], 1, atol=1e-6)


@pytest.mark.parametrize("name", ["bfgs", "sqp with constraints"])
def test_the_table_of_format_1_describes_its_checkpoint(name, format_1):
    rows = [line.split("\t") for line in (FOLDER / "format-1.tsv").read_text().splitlines()]
    saved = {}
    for key, dtype, text in (row for row in rows if row[0].startswith(f"{name}.")):
        *parents, last = re.findall(r"[\w-]+", key.removeprefix(name))
        node = saved
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = np.array(json.loads(text), dtype)
    today = SOLVES[name](maxiter=0).state
    assert_same_state(qnopt.migrate(saved, today), qnopt.migrate(format_1[name], today))


def test_a_field_that_format_1_lacked_is_filled_with_zeros(format_1, like, monkeypatch):
    saved = {name: entry for name, entry in format_1["bfgs"].items() if name != "monitor"}
    with pytest.raises(ValueError, match=r"saved\.monitor\.\w+ holds nothing"):
        qnopt.migrate(saved, like)
    monkeypatch.setattr(
        "qnopt.api.migrate._NOT_IN_FORMAT_1", _NOT_IN_FORMAT_1 | {"monitor": 0, "nit": 0}
    )
    state = qnopt.migrate(saved, like)
    chex.assert_trees_all_equal(state.monitor, jax.tree.map(np.zeros_like, like.monitor))
    assert state.nit == 2  # What the checkpoint holds is kept.


def test_an_old_state_gets_an_error_that_names_migrate(format_1, like):
    saved, tx = format_1["bfgs"], TRANSFORMS["optax with a rate"]
    relabelled = like._replace(stamp=saved["stamp"])
    for call in (
        lambda: SOLVES["bfgs"](resume=saved),
        lambda: SOLVES["bfgs"](resume=relabelled),
        lambda: SOLVES["least squares"](resume=format_1["least squares"]),
        lambda: SOLVES["one variable"](resume=format_1["one variable"]),
        lambda: qnopt.bfgs().update(bowl, saved),
        lambda: jax.jit(lambda state: qnopt.bfgs().update(bowl, state))(saved),
        lambda: tx.update(START, format_1["optax with a rate"][1], START),
    ):
        with pytest.raises((TypeError, ValueError), match=r"qnopt\.migrate"):
            call()
    chex.assert_trees_all_equal(qnopt.migrate(relabelled, like), like)


def test_migrate_refuses_what_does_not_fit(format_1, like):
    saved = format_1["bfgs"]
    with pytest.raises(ValueError, match="from method 'dfp', not from 'bfgs'"):
        qnopt.migrate(format_1["dfp"], like)
    with pytest.raises(ValueError, match=r"saved\.x holds float64\[3\], where float64\[2\]"):
        qnopt.migrate(saved | {"x": np.zeros(3)}, like)
    with pytest.raises(ValueError, match=r"saved\.x holds float32\[2\], where float64\[2\]"):
        qnopt.migrate(saved | {"x": np.zeros(2, np.float32)}, like)
    with pytest.raises(ValueError, match=r"saved\.stamp holds nothing"):
        qnopt.migrate(format_1, like)
    with pytest.raises(ValueError, match=r"saved\.aux holds float64\[\], where nothing"):
        qnopt.migrate(saved | {"aux": np.zeros(())}, like)
    with pytest.raises(TypeError, match="is a path"):
        qnopt.migrate(FOLDER, like)
    with pytest.raises(TypeError, match=r"result\.state"):
        qnopt.migrate(saved, SOLVES["bfgs"](maxiter=0))
    with pytest.raises(ValueError, match=r"format 3.*Upgrade"):
        qnopt.migrate(saved | {"stamp": {"bfgs": np.array([3, 0], np.int32)}}, like)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name", ["optax with a search", "optax in a chain", "bfgs", "sqp in a box"]
)
def test_round_trip_through_orbax_with_and_without_a_target(name, tmp_path):
    if tx := TRANSFORMS.get(name):
        state = train(tx, START, tx.init(START), 3)[1]
    else:
        state = SAVED_TODAY[name](maxiter=2).state
    target = jax.tree.map(jax.numpy.zeros_like, state)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored, bare = (checkpointer.restore(tmp_path / "state", t) for t in (target, None))
    chex.assert_trees_all_equal(restored, qnopt.migrate(bare, target), state)


def test_a_state_that_nnx_keeps_without_its_classes_migrates(format_1, nnx):
    tx, params = TRANSFORMS["optax with a search"], nnx.Param(jax.numpy.asarray(START))
    model = nnx.Dict(w=params)
    like = nnx.state(nnx.Optimizer(model, tx, wrt=nnx.Param))["opt_state"]

    def as_nnx_saves(path, a):
        is_parameter = a.shape[-1:] == START.shape and a.dtype == START.dtype
        is_parameter &= "products" not in jax.tree_util.keystr(path)
        return {"w": {"value": a}} if is_parameter else {"value": a}

    saved = format_1["optax with a search"][1]
    state = qnopt.migrate(jax.tree.map_with_path(as_nnx_saves, saved), like)
    assert jax.tree.structure(state) == jax.tree.structure(like)
    assert entries(state, ["count"]) == entries(saved)


def test_a_batch_of_states_migrates(format_1, like):
    saved, batch = (jax.tree.map(lambda a: np.stack([a, a]), s) for s in (format_1["bfgs"], like))
    state = qnopt.migrate(saved, jax.eval_shape(lambda: batch))
    assert_array_equal(state.stamp["bfgs"], batch.stamp["bfgs"])
    assert_array_equal(state.x, saved["x"])


@pytest.mark.exhaustive
def test_a_killed_solve_ends_on_the_same_iterate(tmp_path):
    with start("checkpointed", tmp_path, 30) as process:
        assert process.wait(timeout=400) == -signal.SIGKILL
    (resumed,) = finish(start("checkpointed", tmp_path, -1))
    whole = qnopt.minimize(rosenbrock, checkpointed.START, method="lbfgs")
    assert resumed == {"x": np.asarray(whole.x).tolist(), "nit": whole.nit, "first": 30}


def test_foreign_state_is_refused(like):
    with pytest.raises(ValueError, match="from method 'bfgs', not from 'dfp'"):
        SOLVES["dfp"](resume=like)
    with pytest.raises(ValueError, match="from method 'bfgs', not from 'dfp'"):
        jax.jit(lambda state: qnopt.dfp().update(rosenbrock, state))(like)
    with pytest.raises(ValueError, match=r"state\.x are float64\[2\], where float64\[3\]"):
        qnopt.minimize(rosenbrock, np.zeros(3), method="bfgs", resume=like)
    with pytest.raises(ValueError, match=r"format 3.*Upgrade"):
        SOLVES["bfgs"](resume=like._replace(stamp={"bfgs": np.array([3, 0], np.int32)}))
    with pytest.raises(ValueError, match="from another method"):
        SOLVES["dfp"](resume=like._replace(stamp={"dfp": like.stamp["bfgs"]}))
