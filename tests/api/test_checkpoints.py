"""The state of `keep_feasible` under optax's wrappers, and in Flax's and Orbax's checkpoints."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Solid
from problems import planted, shapes

pytestmark = pytest.mark.every_jax
PARAMS = {"u": np.ones(2, "f4"), "v": np.ones(3, "f4")}
BUDGET = Polyhedron(G={"u": np.ones((1, 2), "f4")}, h=1, lb=0)


@pytest.fixture(autouse=True)
def _as_users_run():
    with planted.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


def grouped(keep):
    groups = dict(kept=keep, free=optax.identity(), none=jaxset.keep_feasible(Polyhedron(lb=0)))
    return optax.multi_transform(groups, {"u": "kept", "v": "free"})


def stepped(optimiser, state=None):
    state = optimiser.init(PARAMS) if state is None else state
    updates, new = optimiser.update(jax.tree.map(np.zeros_like, PARAMS), state, PARAMS)
    assert jax.tree.structure(new) == jax.tree.structure(state)
    return optax.apply_updates(PARAMS, updates), new


def test_rows_constrain_one_group_of_multi_transform():
    params, _ = stepped(grouped(jaxset.keep_feasible(BUDGET)))
    assert_allclose(np.r_[params["u"], params["v"]], [0.5, 0.5, 1, 1, 1], atol=1e-6)


def test_injected_options_and_bounds():
    optimiser = grouped(optax.inject_hyperparams(jaxset.keep_feasible)(BUDGET, tol=1e-5))
    assert_allclose(stepped(optimiser)[0]["u"], 0.5, atol=1e-6)
    optimiser = optax.inject_hyperparams(lambda cap: jaxset.keep_feasible(Polyhedron(ub=cap)))(0.5)
    state = optimiser.init(PARAMS)
    state.hyperparams["cap"] = jnp.float32(0.25)
    assert_allclose(stepped(optimiser, state)[0]["v"], 0.25)


def test_map_params_finds_what_is_laid_out_like_the_parameters():
    optimiser = jaxset.keep_feasible(Polyhedron(A=jax.tree.map(np.atleast_2d, PARAMS), b=1, ub=1))
    marked = optax.tree.map_params(
        optimiser,
        lambda _, name: name,
        optimiser.init(PARAMS),
        {"u": "u", "v": "v"},
        transform_non_params=lambda a: a.shape,
    )
    assert marked.solution.duals == (None, (1,), None, {"u": "u", "v": "v"})
    assert marked.failures == ()


def test_flax_serialises_the_state():
    serialization = pytest.importorskip("flax.serialization")
    optimiser = grouped(jaxset.keep_feasible(BUDGET))
    _, state = stepped(optimiser)
    restored = serialization.from_bytes(optimiser.init(PARAMS), serialization.to_bytes(state))
    jax.tree.map(assert_array_equal, restored, state)
    kept = stepped(optimiser, restored)[1].inner_states["kept"].inner_state
    assert kept.ok and kept.solution.stats.steps == 0


def test_orbax_saves_regions_and_a_warm_start(tmp_path):
    ocp = pytest.importorskip("orbax.checkpoint")
    y = {"u": PARAMS["u"]}
    warm = jax.tree.map(lambda a: a if a.size else None, jaxset.project(y, BUDGET))
    solids = [Solid.from_mesh(*shapes.star_pyramid()), Solid.from_polygon([[0, 0], [1, 0], [0, 1]])]
    tree = dict(region=BUDGET, solids=[*solids, Solid.union([Polyhedron(ub=[1])])], warm=warm)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "step", tree)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "step", jax.tree.map(jnp.zeros_like, tree))
    jax.tree.map(assert_array_equal, restored, tree)
    solution = jaxset.project(y, restored["region"], warm_start=restored["warm"])
    assert solution.ok and solution.stats.steps == 0


@pytest.mark.slow
def test_an_nnx_model_resumes_in_a_new_process(tmp_path):
    for name in ("flax.nnx", "orbax.checkpoint"):  # Flax may not yet import on a new jax
        pytest.importorskip(name, exc_type=ImportError)

    def train(*arguments):
        command = [sys.executable, "-m", "tests.api.nnx_training", tmp_path, *map(str, arguments)]
        subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
        return np.load(tmp_path / "parameters.npz")

    unbroken = dict(train(0, 40))  # which saves a checkpoint at step 20
    resumed = train(20, 40)
    for name in ("kernel", "bias", "cap"):
        assert_array_equal(resumed[name], unbroken[name])
    assert unbroken["losses"][-1] < unbroken["losses"][0] / 2 and unbroken["cap"] != 0.5
    assert np.abs(unbroken["kernel"]).max() == pytest.approx(0.4)


def test_the_state_of_a_group_without_parameters_can_be_donated():
    optimiser = grouped(optax.identity())
    updates, _ = jax.jit(optimiser.update, donate_argnums=1)(PARAMS, optimiser.init(PARAMS), PARAMS)
    assert_array_equal(updates["v"], PARAMS["v"])


@pytest.mark.parametrize("is_tree", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_sharded_parameters_train_in_a_scan(is_tree):
    optimiser = optax.chain(optax.sgd(0.4), jaxset.keep_feasible(Polyhedron(lb=0.5)))

    def step(carry, _):
        updates, state = optimiser.update(carry[0], carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    with jax.set_mesh(jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Explicit,))):
        weights = jax.device_put(np.ones((4, 3), "f4"), jax.P("i"))
        params = dict(weights=weights, bias=jnp.ones(3)) if is_tree else weights
        trained = jax.jit(lambda p: jax.lax.scan(step, (p, optimiser.init(p)), length=2)[0][0])(
            params
        )
    assert_allclose(trained["weights"] if is_tree else trained, 0.5, atol=1e-6)
