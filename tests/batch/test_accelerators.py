"""The code for GPUs and TPUs lowers at full precision, and is right when a CPU runs it."""

import itertools
import math
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxset
from bench import trip_counts
from jaxset import Polyhedron
from jaxset._batch import chunks, lanes, staging
from problems import calls, planted, workloads

slow = pytest.mark.slow


QUICK = ("project", "project-block", "project-inner", "qp-smoothed", "newton", "mesh")
SLOW = ("project-layers", "qp-each", "newton-layers", "lbfgs", "mesh-layers", "union")


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=slow) for name in SLOW)])
@pytest.mark.every_jax
def test_lowers_with_its_gradient_at_full_precision(name):
    with planted.enable_x64(False):
        export = jax.export.export(jax.jit(calls.with_gradient(name)), platforms=("cuda", "tpu"))
        text = export(*calls.ARGUMENTS).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert (products or name == "mesh") and all("HIGHEST" in line for line in products)
    assert "callback" not in text


@pytest.mark.parametrize("name", ["project", "qp-smoothed", pytest.param("newton", marks=slow)])
@pytest.mark.every_jax
def test_with_x64_off_a_gpu_falls_back_in_float64_and_a_tpu_has_none(name):
    with planted.enable_x64(False):
        for platform in ("cuda", "tpu"):
            export = jax.export.export(jax.jit(calls.with_gradient(name)), platforms=(platform,))
            exported = export(*calls.ARGUMENTS)
            assert ("f64" in exported.mlir_module()) == (platform == "cuda")
            assert all(a.dtype != "float64" for a in exported.out_avals)


def test_float64_needs_no_bit_casts_on_an_accelerator():
    """A TPU has none."""

    def slopes(P, q):
        return jax.grad(lambda q: jaxset.solve_qp(P, q, Polyhedron(G=P, h=1)).x.sum())(q)

    export = jax.export.export(jax.jit(slopes), platforms=("tpu",))(np.eye(3), np.ones((9, 3)))
    lines = export.mlir_module().splitlines()
    assert not [line for line in lines if "bitcast_convert" in line and "f64" in line]


def test_norms_at_both_ends_of_the_range():
    """A GPU keeps subnormal numbers, whose inverses overflow. A CPU flushes the largest's."""
    entries = np.float32([1e-40, 2e-38, 1, 2e38])
    assert_allclose(
        lanes.norm(jnp.stack([entries, entries])), 2**0.5 * entries * [0, 1, 1, 1], 1e-6
    )


@slow
def test_whole_layers_run_no_loop_and_count_the_papers_survivors(rng):
    y, G = 10 * planted.sphere(rng, 3), planted.sphere(rng, 20, 8, 3)

    def solve(G):
        return jaxset.project(y, Polyhedron(G=G, h=1), method="layers")

    solution, counts = trip_counts.labelled(solve, G)[1]()
    assert list(counts.values()) == [1]  # one test, which finds that no problem is left
    wanted = solve(G).raise_on_failure()
    assert_allclose(solution.x, wanted.x, atol=1e-12)
    jax.tree.map(np.testing.assert_array_equal, solution.stats, wanted.stats)


@pytest.mark.usefixtures("as_accelerator")
@pytest.mark.parametrize(
    ("method", "dtype", "size", "count"),
    [
        ("greedy", "float32", (3, 7, 0), 300),
        pytest.param("greedy", "float64", (9, 12, 2), 150, marks=slow),
        pytest.param("layers", "float32", (3, 7, 1), 300, marks=slow),
        pytest.param("layers", "float32", (5, 7, 0), 50, marks=slow),
        pytest.param("block", "float32", (10, 12, 2), 150, marks=slow),
    ],
)
def test_every_status_on_planted_problems(rng, method, dtype, size, count):
    problem = planted.stack([planted.draw(rng, *size, dtype) for _ in range(count)], dtype)
    solution = planted.solve(problem, method=method)
    assert not (planted.false_statuses(problem, solution) | planted.undecided(solution)).any()


@slow
def test_layers_and_derivatives_are_those_of_the_cpu(rng, request):
    y, G = 10 * planted.sphere(rng, 9, 4), planted.sphere(rng, 14, 4)

    def run():
        def loss(G):
            solution = jaxset.project(y, Polyhedron(G=G, h=1), method="layers")
            return jnp.sin(solution.x).sum(), (solution.x, solution.stats)

        return jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(G))

    wanted = run()
    request.getfixturevalue("as_accelerator")
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-10), run(), wanted)


@slow
@pytest.mark.usefixtures("as_accelerator")
def test_minimize(rng):
    c, simplex = rng.normal(size=(20, 4)), Polyhedron(A=np.ones(4), b=1, lb=0)
    solve = jax.vmap(lambda c: jaxset.minimize(lambda x: x @ (jnp.log(x) - c), np.ones(4), simplex))
    assert_allclose(solve(c).raise_on_failure().x, jax.nn.softmax(c), atol=1e-12)


@slow
@pytest.mark.usefixtures("as_accelerator")
def test_shared_matrices_with_a_problem_that_is_left(rng):
    problem = workloads.portfolio(rng, 64, 20)
    problem["b"] = np.where(np.arange(64) == 3, -1.0, 1.0)[:, None]
    problem["status"] = np.where(np.arange(64) == 3, jaxset.Status.INFEASIBLE, 0)
    solution = planted.solve(problem)
    assert not (planted.false_statuses(problem, solution) | planted.undecided(solution)).any()


@pytest.mark.usefixtures("as_accelerator")
def test_a_sparse_tile_keeps_to_its_bound_whatever_the_fill(rng):
    """3 MB of input, whose factor has a dense block of 1,400 rows for each problem."""
    n, shape = 3000, jax.ShapeDtypeStruct((256, 3000), "float32")
    places = np.repeat(np.arange(n), 4), rng.integers(n, size=4 * n)
    G = jaxset.Sparse.from_entries(np.ones(4 * n, "float32"), *places, (n, n))
    text = jax.jit(lambda y: jaxset.project(y, Polyhedron(G=G, h=1))).lower(shape).as_text()
    shapes = set(re.findall(r"tensor<([\dx]+)x[a-z]", text))
    assert 2**24 < max(math.prod(map(int, a.split("x"))) for a in shapes) <= 2**26


@pytest.mark.usefixtures("as_accelerator")
def test_outside_jit_a_small_batch_gets_a_small_chunk(rng, monkeypatch):
    sizes, solved = [], chunks._solved
    monkeypatch.setattr(chunks, "_solved", lambda *a: sizes.append(len(a[2])) or solved(*a))
    for count in (2, 16, 17):
        y = rng.normal(size=(count, 2))
        assert_allclose(jaxset.project(y, Polyhedron(ub=0)).x, np.minimum(y, 0), atol=1e-15)
    assert sizes == [16, 16, 256]


@pytest.mark.every_jax
def test_a_checkpoint_keeps_the_search_that_gave_its_x():
    """Here each search ends elsewhere, as one on a GPU can where answers tie."""
    answers = itertools.count(2.0)

    def search(y, rank):
        return jax.pure_callback(lambda _: np.full(y.shape, next(answers)), y, y)

    @jax.checkpoint
    def scaled(y):
        found = jax.jit(lambda y: staging.staged(search, y, 0, y))(y)
        return jnp.exp(found * y)

    value, slope = jax.jit(jax.value_and_grad(scaled))(1.0)
    assert_allclose([value, slope], [np.e**2, 2 * np.e**2])
