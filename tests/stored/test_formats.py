"""What users stored with each release still opens whole, and works."""

import gzip
import pickle
from pathlib import Path

import jax
import jax.export
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Status
from jaxset._cli.main import main
from problems.planted import enable_x64
from tests.stored import write

pytestmark = pytest.mark.every_jax
FORMATS = {str(number): Path(__file__).parent / f"format_{number}" for number in (1, 2, 3)}


def since(first):
    numbers = list(FORMATS)[first - 1 :]
    return pytest.mark.parametrize("folder", [FORMATS[k] for k in numbers], ids=numbers)


every_format = since(1)


@pytest.fixture(autouse=True)
def _as_they_were_written():
    with enable_x64(False):
        yield


def unpickled(folder, name, suffix="pickle"):
    return pickle.loads((folder / f"{name}.{suffix}").read_bytes())


def restored(folder, name, template):
    """As a checkpoint library does it: today's structure, with the stored leaves by key path."""
    stored = dict(np.load(folder / f"{name}.npz"))
    tree = jax.tree.map_with_path(lambda path, _: stored.pop(jax.tree_util.keystr(path)), template)
    assert not any(a.size for a in stored.values())
    jax.tree.map(lambda a, b: assert_array_equal(a.shape, b.shape), tree, template)
    return jax.tree.map(jax.numpy.asarray, tree)


def unflattened(folder, name):
    return unpickled(folder, name, "structure").unflatten(
        map(jax.numpy.asarray, np.load(folder / f"{name}.npz").values())
    )


def in_every_way(folder, name, template):
    return unpickled(folder, name), restored(folder, name, template), unflattened(folder, name)


@every_format
def test_polyhedra(folder):
    for region in in_every_way(folder, "polyhedron", write.region()):
        assert jax.tree.structure(region) == jax.tree.structure(write.region())
        assert repr(region) == repr(write.region())
        y = jax.numpy.array([[2.0, 1.0, 1.0], [0.0, 0.5, 0.25]])
        assert_allclose(
            jaxset.project(y, region).x, [[2 / 3, 1 / 3, 1 / 3], [0, 0.375, 0.375]], atol=1e-6
        )
    assert unpickled(folder, "pytree_polyhedron").violation(write.gradients()) == 1


@every_format
def test_solids(folder):
    for solid in in_every_way(folder, "polygon", jaxset.Solid.from_polygon(write.ELL)):
        assert_allclose(solid.signed_distance([[1.75, 1.5], [0.25, 1.0]]), [0.5, -0.25])
    union = unpickled(folder, "union")
    for solid in in_every_way(folder, "union", union):
        assert_array_equal(solid.contains([[1.5, 0.5], [2.5, 0.5]]), [False, True])
    assert_array_equal(
        unpickled(folder, "complement").contains([[1.5, 0.5], [2.5, 0.5]]), [True, False]
    )


@every_format
def test_solutions(folder):
    y = jax.numpy.array([[2.0, 1.0, 1.0], [2.0, 1.0, 1.0]])
    for solution in in_every_way(
        folder, "solution", jax.eval_shape(jaxset.project, y, write.region())
    ):
        assert_array_equal(solution.status, [Status.OPTIMAL, Status.INVALID_INPUT])
        assert_allclose(solution.x_or(0), [[2 / 3, 1 / 3, 1 / 3], [0, 0, 0]], atol=1e-6)
        assert_allclose(solution.duals.ineq[0], 4 / 3, atol=1e-6)
        warm = jaxset.project(y, write.region(), warm_start=solution)
        assert warm.ok.all() and warm.stats.steps[0] == 0
    assert unpickled(folder, "solid_solution").face == 2
    assert unpickled(folder, "status") is Status.INFEASIBLE
    assert [test.verdict for test in unpickled(folder, "explanation")] == ["survives", "optimal"]


@every_format
def test_training_resumes_from_the_state_of_keep_feasible(folder):
    optimiser, params = write.optimiser(), write.parameters()
    update = jax.jit(optimiser.update)
    for state in in_every_way(folder, "state", optimiser.init(params)):
        assert state[-1].ok and state[-1].failures == 0
        assert jax.tree.structure(state) == jax.tree.structure(optimiser.init(params))
        updates, state = update(write.gradients(), state, params)
        moved = optax.apply_updates(params, updates)
        assert_allclose(np.r_[moved["u"], moved["v"]], [0.75, 0.25, 0], atol=1e-6)
        assert state[-1].ok and state[-1].solution.stats.steps == 0


@every_format
def test_the_commands_files(folder, tmp_path):
    assert main([str(folder / "input.npz"), "-o", str(tmp_path / "output.npz")]) == 1
    assert_same_output(np.load(folder / "output.npz"), np.load(tmp_path / "output.npz"))


@since(3)
def test_the_commands_sparse_files(folder, tmp_path):
    assert main([str(folder / "sparse_input.npz"), "-o", str(tmp_path / "output.npz")]) == 0
    assert_same_output(np.load(folder / "sparse_output.npz"), np.load(tmp_path / "output.npz"))


def assert_same_output(old, new):
    for key in old:
        assert (new[key].shape, new[key].dtype) == (old[key].shape, old[key].dtype), key
        if not key.startswith(("stats", "certificate")):  # these depend on the path taken
            assert_allclose(new[key], old[key], atol=1e-12, err_msg=key)


@since(2)
def test_two_sided_rows(folder):
    for region in in_every_way(folder, "slab", write.slab()):
        assert repr(region) == repr(write.slab())
    stored = unpickled(folder, "slab_solution")
    warm = jaxset.project(write.SLAB_POINTS, region, warm_start=stored)
    assert warm.ok.all() and not warm.stats.steps.any()
    for solution in (stored, warm):
        assert_allclose(solution.duals.ineq, [[1, -2], [-1, 0]], atol=1e-6)


@since(3)
def test_sparse_matrices(folder):
    for matrix in in_every_way(folder, "sparse", write.steps()):
        assert jax.tree.structure(matrix) == jax.tree.structure(write.steps())
        assert_array_equal(matrix.todense(), [[1, -1, 0], [0, 1, -1]])
    for region in in_every_way(folder, "rising", write.rising()):
        assert_array_equal(region.violation([[3.0, 1, 2], [1, 2, 3]]), [2, 0])


def assert_trades(layer, array):
    """The budget binds with a price of 1, where 2.25 - 0.5 - x[0] = 1.25 - x[1]."""
    (x, price), solution = layer.solve(array([2.25, 1.25]), array([[1.0, 1], [-1, 1]]), array(0.5))
    assert_allclose([*x, price, solution.value], [0.75, 0.25, 1, 4.3125], atol=1e-5)


@pytest.mark.bridge
@since(3)
def test_cvxpy_layers(folder):
    pytest.importorskip("cvxpy")
    assert_trades(unpickled(folder, "cvxpy_layer"), np.float32)


@pytest.mark.bridge
@since(3)
def test_the_classes_for_pytorch(folder):
    torch, _ = pytest.importorskip("torch"), pytest.importorskip("cvxpy")
    import jaxset.torch

    assert_trades(unpickled(folder, "torch_layer"), torch.tensor)
    simplex, stored = (unpickled(folder, f"torch_{name}") for name in ("polyhedron", "solution"))
    warm = jaxset.torch.project(torch.tensor([2.0, 0.5]), simplex, warm_start=stored)
    assert warm.stats.steps == 0
    assert_allclose(torch.stack([stored.x_or(0), warm.x]), [[1, 0]] * 2, atol=1e-6)


@pytest.fixture
def exports_of_any_age():
    """JAX refuses its own older formats after six months, unless it is told to read them."""
    name = "jax_export_deserialize_expired_versions"
    update = jax.config.update if hasattr(jax.config, name) else lambda *_: None
    update(name, True)
    yield
    update(name, False)


@since(2)
def test_an_export(folder, exports_of_any_age):
    stored = gzip.decompress((folder / "export.gz").read_bytes())
    export = jax.export.deserialize(bytearray(stored))
    polygon, union, state = (unpickled(folder, name) for name in ("polygon", "union", "state"))
    others = polygon, union, state[-1]
    if folder != FORMATS["2"]:
        others += (write.rising(),)
    solution, returned = export.call(write.SLAB_POINTS, write.slab(), others)
    assert solution.ok.all() and jax.tree.structure(returned) == jax.tree.structure(others)
    assert_allclose(solution.x, [[1, 0, -1], [0, 0, 0]], atol=1e-6)
