"""Broadcasting and vmap give the same answers, and copy nothing shared."""

import functools
import re
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxset
from jaxset import Polyhedron, Status
from jaxset._batch import chunks, tuning
from jaxset._batch.settings import Precision
from problems import planted
from problems.planted import sphere
from tests.conftest import ALL_PASSES


def solve(P, q, G, h, **options):
    return jaxset.solve_qp(P, q, Polyhedron(G=G, h=h, A=np.ones(q.shape[-1]), b=0), **options)


@pytest.mark.every_jax
def test_partly_shared_arrays_by_broadcasting_and_nested_vmap(rng):
    P = np.stack([planted.curvature(rng, 3)[0] for _ in range(7)])
    q, G, h = 10 * sphere(rng, 7, 13, 3), sphere(rng, 13, 8, 3), np.ones(8)
    broadcast = solve(P[:, None], q, G, h)
    problem = dict(P=P[:, None], q=q, G=G, h=h, A=np.ones((1, 3)), b=np.zeros(1))
    assert broadcast.ok.all() and not planted.unjustified(problem, broadcast).any()
    mapped = jax.vmap(jax.vmap(solve, (None, 1, 0, None), 0), (0, 0, None, None))(P, q.mT, G, h)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), mapped, broadcast)


@pytest.mark.parametrize("how", ["broadcast", "vmap", "grad"])
@pytest.mark.every_jax
def test_shared_arrays_are_never_copied_per_problem(how):
    P, q, G, h = np.eye(7), np.ones((5003, 7)), np.ones((11, 7)), np.ones(11)
    call = solve if how == "broadcast" else jax.vmap(solve, (None, 0, None, None))
    if how == "grad":
        call = jax.grad(lambda *data, inner=call: inner(*data).x.sum(), (0, 1, 2, 3))
    text = jax.jit(call).lower(P, q, G, h).as_text()
    shapes = {tuple(map(int, s.split("x"))) for s in re.findall(r"tensor<([\dx]+)x[fi]\d+>", text)}
    assert max(np.prod(shape) for shape in shapes) <= 5003 * (7 + 12)  # x and the multipliers


def _in_three_chunks(rng):
    y, G = np.float32(10 * sphere(rng, 10_000, 3)), np.float32(sphere(rng, 9, 3))
    h = np.ones((10_000, 9), "f4")
    h[::2] = -1  # which leaves two chunks to the fallback
    return functools.partial(jaxset.project, y, Polyhedron(G=G, h=h))


@pytest.mark.every_jax
def test_chunks_side_by_side_and_six_callers_give_one_cores_answers(rng, monkeypatch, compilations):
    project = _in_three_chunks(rng)

    def without_x64(_):
        with Precision(False).in_use():  # for this thread alone
            return project()

    with monkeypatch.context() as patch:
        patch.setattr(chunks, "_on_every_core", lambda solve, starts: list(map(solve, starts)))
        wanted = without_x64(0)
    assert wanted.ok[1::2].all() and (wanted.status[::2] == Status.INFEASIBLE).all()
    before = compilations()
    with ThreadPoolExecutor(6) as pool:
        for solution in pool.map(without_x64, range(6)):
            jax.tree.map(np.testing.assert_array_equal, solution, wanted)
    assert compilations() == before


@pytest.mark.every_jax
@pytest.mark.parametrize("is_mapped", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_derivative_outside_jit_compiles_its_solver_for_one_batch_size(rng, caplog, is_mapped):
    """The shared row's gradient is a sum over chunks, to which padding and failures add nothing."""
    caplog.set_level("INFO", "jaxset")
    y, g = rng.normal(size=(9000, 2)), np.array([[1.0, 2.0]])
    y[1] = np.nan

    def total(y, G):
        project = functools.partial(jaxset.project, region=Polyhedron(G=G, h=[0.0]))
        return (jax.vmap(project) if is_mapped else project)(y).x_or(0)[:, 0].sum()

    def in_closed_form(y, G):
        return (y[:, 0] - jax.nn.relu(y @ G[0]) * G[0, 0] / (G**2).sum()).sum()

    for count in (9000, 5, 77):
        in_y, in_G = jax.grad(total, (0, 1))(y[:count], g)
        wanted = jax.grad(in_closed_form, (0, 1))(np.delete(y[:count], 1, 0), g)
        assert_allclose(in_y, np.insert(wanted[0], 1, 0, 0), atol=1e-12)
        assert_allclose(in_G, wanted[1], 1e-10)
        assert ("is compiling" in caplog.text) == (count == 9000)
        caplog.clear()


def test_an_interrupt_cancels_the_chunks_that_have_not_begun():
    begun = []

    def start(chunk):
        begun.append(chunk)
        if not chunk:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        chunks._on_every_core(start, range(1000))
    assert len(begun) < 1000


def _sum_of_projections(y, G):
    return jaxset.project(y, Polyhedron(G=G, h=1, ub=1)).x.sum()


def _logistic(w, X, weight):
    return jax.nn.softplus(X @ w).mean() + weight * w @ w


def _gradient_of_fits(weights, X):
    def fit(weight):
        return jaxset.minimize(_logistic, np.zeros(100, "f4"), Polyhedron(lb=0), (X, weight)).x

    return jax.grad(lambda weights: jax.vmap(fit)(weights).sum())(weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (jax.grad(_sum_of_projections, (0, 1)), [(2048, 4000), (250, 4000)]),
        (_gradient_of_fits, [(1024,), (50_000, 100)]),
    ],
)
def test_scratch_memory_is_far_below_a_matrix_for_each_problem(function, shapes):
    lowered = jax.jit(function).lower(*(jax.ShapeDtypeStruct(s, "f4") for s in shapes))
    compiled = lowered.compile(ALL_PASSES)
    assert compiled.memory_analysis().temp_size_in_bytes < 2e9  # those would take 8 and 20 GB


@pytest.mark.parametrize(
    ("n", "r", "dtype", "extras"),
    [
        (3, 9, "float64", True),
        pytest.param(6, 30, "float32", False, marks=pytest.mark.slow),
        pytest.param(4, 1100, "float32", True, marks=pytest.mark.slow),
        pytest.param(16, 32, "float64", False, marks=pytest.mark.slow),
        pytest.param(14, 20, "float32", True, marks=pytest.mark.slow),
    ],
)
@pytest.mark.every_jax
def test_the_first_pass_over_a_large_batch_leaves_its_failures_to_the_rounds(
    rng, n, r, dtype, extras
):
    problem = dict(q=10 * sphere(rng, 7, 43, n), G=sphere(rng, r, n), h=np.ones((7, 43, r)))
    problem["G"][1], problem["G"][2], problem["G"][3] = problem["G"][0], -problem["G"][0], 0
    problem["h"][1], problem["h"][2, :, 5], problem["h"][3, :, 0] = 0, np.inf, -2
    problem["q"][4, 0, 0], problem["q"][5] = np.nan, problem["q"][5] / 100
    if extras:
        problem |= dict(A=np.ones((1, n)), b=np.zeros(1), lb=np.full(n, -1.5), ub=np.full(n, 1.2))
    problem = {key: a.astype(dtype) for key, a in problem.items()}
    wanted = np.zeros((7, 43), int)
    wanted[3], wanted[4, 0] = Status.INFEASIBLE, Status.INVALID_INPUT
    solution = planted.solve(problem, projection=True)
    assert not planted.false_statuses(problem | dict(status=wanted), solution).any()
    assert not planted.undecided(solution).any()
    assert not (np.asarray(solution.duals.ineq) > 0)[~np.asarray(solution.active.ineq)].any()


@pytest.mark.slow
def test_the_block_order_leaves_the_rounds_almost_nothing_and_ignores_its_neighbours(rng):
    y, G, h = 10 * sphere(rng, 1000, 20), sphere(rng, 50, 20), np.ones((1000, 50))
    solution = jaxset.project(y, Polyhedron(G=G, h=h), method="block")
    assert solution.ok.all()
    assert not planted.unjustified(dict(q=-y, G=G, h=h), solution).any()
    # The greedy order would drop a row in several per cent of these, and so take more steps.
    assert np.mean(solution.stats.steps == solution.active.ineq.sum(-1)) > 0.995
    y[::7], h[3::7] = np.nan, -1
    disturbed = jaxset.project(y, Polyhedron(G=G, h=h), method="block")
    same = ~np.isin(np.arange(1000) % 7, (0, 3))
    assert not disturbed.ok[~same].any()
    np.testing.assert_array_equal(disturbed.x[same], solution.x[same])


@pytest.mark.parametrize(("has_fallback", "most"), [(False, 3400), (True, 12_500)])
def test_a_program_does_not_grow(has_fallback, most):
    """Compiling takes time in proportion to these operations. The limits have a tenth to spare."""
    y, G = jax.ShapeDtypeStruct((4096, 4), "f4"), jax.ShapeDtypeStruct((4096, 8, 4), "f4")
    with tuning.lowering_for(tuning.CPU._replace(has_fallback=has_fallback)):
        text = jax.jit(jax.value_and_grad(_sum_of_projections)).lower(y, G).as_text()
    assert text.count("stablehlo.") <= most
