"""What users stored with commit 026822c still opens whole, and works."""

import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Status
from jaxset._cli.main import main
from problems.planted import without_x64
from tests.stored import write

pytestmark = pytest.mark.every_jax
FOLDER = Path(__file__).parent / "format_1"


@pytest.fixture(autouse=True)
def _as_they_were_written():
    with without_x64():
        yield


def unpickled(name, suffix="pickle"):
    return pickle.loads((FOLDER / f"{name}.{suffix}").read_bytes())


def restored(name, template):
    """As a checkpoint library does it: today's structure, with the stored leaves by key path."""
    stored = dict(np.load(FOLDER / f"{name}.npz"))
    tree = jax.tree.map_with_path(lambda path, _: stored.pop(jax.tree_util.keystr(path)), template)
    assert not any(a.size for a in stored.values())
    jax.tree.map(lambda a, b: assert_array_equal(a.shape, b.shape), tree, template)
    return jax.tree.map(jax.numpy.asarray, tree)


def unflattened(name):
    return unpickled(name, "structure").unflatten(
        map(jax.numpy.asarray, np.load(FOLDER / f"{name}.npz").values())
    )


def in_every_way(name, template):
    return unpickled(name), restored(name, template), unflattened(name)


def test_polyhedra():
    for region in in_every_way("polyhedron", write.region()):
        assert jax.tree.structure(region) == jax.tree.structure(write.region())
        assert repr(region) == repr(write.region())
        y = jax.numpy.array([[2.0, 1.0, 1.0], [0.0, 0.5, 0.25]])
        assert_allclose(
            jaxset.project(y, region).x, [[2 / 3, 1 / 3, 1 / 3], [0, 0.375, 0.375]], atol=1e-6
        )
    assert unpickled("pytree_polyhedron").violation(write.gradients()) == 1


def test_solids():
    for solid in in_every_way("polygon", jaxset.Solid.from_polygon(write.ELL)):
        assert_allclose(solid.signed_distance([[1.75, 1.5], [0.25, 1.0]]), [0.5, -0.25])
    union = unpickled("union")
    for solid in in_every_way("union", union):
        assert_array_equal(solid.contains([[1.5, 0.5], [2.5, 0.5]]), [False, True])
    assert_array_equal(unpickled("complement").contains([[1.5, 0.5], [2.5, 0.5]]), [True, False])


def test_solutions():
    y = jax.numpy.array([[2.0, 1.0, 1.0], [2.0, 1.0, 1.0]])
    for solution in in_every_way("solution", jax.eval_shape(jaxset.project, y, write.region())):
        assert_array_equal(solution.status, [Status.OPTIMAL, Status.INVALID_INPUT])
        assert_allclose(solution.x_or(0), [[2 / 3, 1 / 3, 1 / 3], [0, 0, 0]], atol=1e-6)
        assert_allclose(solution.duals.ineq[0], 4 / 3, atol=1e-6)
        warm = jaxset.project(y, write.region(), warm_start=solution)
        assert warm.ok.all() and warm.stats.steps[0] == 0
    assert unpickled("solid_solution").face == 2
    assert unpickled("status") is Status.INFEASIBLE
    assert [test.verdict for test in unpickled("explanation")] == ["survives", "optimal"]


def test_training_resumes_from_the_state_of_keep_feasible():
    optimiser, params = write.optimiser(), write.parameters()
    update = jax.jit(optimiser.update)
    for state in in_every_way("state", optimiser.init(params)):
        assert state[-1].ok and state[-1].failures == 0
        assert jax.tree.structure(state) == jax.tree.structure(optimiser.init(params))
        updates, state = update(write.gradients(), state, params)
        moved = optax.apply_updates(params, updates)
        assert_allclose(np.r_[moved["u"], moved["v"]], [0.75, 0.25, 0], atol=1e-6)
        assert state[-1].ok and state[-1].solution.stats.steps == 0


def test_the_commands_files(tmp_path):
    assert main([str(FOLDER / "input.npz"), "-o", str(tmp_path / "output.npz")]) == 1
    old, new = np.load(FOLDER / "output.npz"), np.load(tmp_path / "output.npz")
    for key in old:
        assert (new[key].shape, new[key].dtype) == (old[key].shape, old[key].dtype), key
        if not key.startswith(("stats", "certificate")):  # these depend on the path taken
            assert_allclose(new[key], old[key], atol=1e-12, err_msg=key)
