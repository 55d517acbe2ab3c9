"""Planted problems of every kind get their true status, with evidence that NumPy accepts."""

import functools
import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Status
from problems import planted

SHAPE, COUNT = (4, 9, 2), 400  # all tests here share these, and so their compiled code
dtypes = pytest.mark.parametrize("dtype", ["float64", "float32"])
methods = pytest.mark.parametrize("method", ["greedy", "layers"])


@functools.cache
def mixed(dtype, projection=False, seed=0):
    rng = np.random.default_rng(seed)
    return planted.stack(
        [planted.draw(rng, *SHAPE, dtype, projection) for _ in range(COUNT)], dtype
    )


def solvable(rng, condition=10.0, rank=None):
    """Problems whose tight rows have a condition number below 100, so that they pin x down."""
    problems = []
    while len(problems) < COUNT:
        p = planted.plant(rng, *SHAPE, planted.curvature(rng, 4, condition, rank)[0])
        tight = np.r_[p["A"], p["G"][p["h"] - p["G"] @ p["x"] < 0.05], np.eye(4)[p["lb"] == p["x"]]]
        problems += [p] * bool(np.linalg.cond(tight) < 100)
    return problems


def close(dtype, single, double):
    return single if dtype == "float32" else double


@dtypes
@pytest.mark.parametrize(
    ("method", "projection"),
    [*itertools.product(["greedy", "layers"], [False, True]), ("interior", False)],
)
def test_every_status_is_true(dtype, method, projection):
    problem = mixed(dtype, projection)
    solution = planted.solve(problem, projection, method=method)
    assert len(set(problem["status"])) == (3 if projection else 5)
    assert not planted.false_statuses(problem, solution).any()
    assert not planted.undecided(solution).any()
    assert {a.dtype.name for a in jax.tree.leaves(solution)} == {dtype, "bool", "int32"}
    ok = np.asarray(solution.ok)
    assert_array_equal(planted.region_of(problem).contains(solution.x), ok)
    assert np.isnan(solution.x[~ok]).all() and np.isnan(solution.value[~ok]).all()


@dtypes
@methods
def test_planted_answers_are_found(rng, dtype, method):
    problem = planted.stack(solvable(rng, close(dtype, 1e2, 1e7)), dtype)
    solution = planted.solve(problem, method=method)
    assert solution.ok.all()
    assert_allclose(solution.x, problem["x"], atol=close(dtype, 1e-3, 1e-7))


@dtypes
@methods
@pytest.mark.parametrize("rank", [0, 2])
def test_no_regularisation_is_left(rng, dtype, method, rank):
    problem = planted.stack(solvable(rng, rank=rank), dtype)
    solution, x = planted.solve(problem, method=method), problem["x"]
    wanted = np.einsum("bi,bij,bj->b", x, problem["P"], x) / 2 + (problem["q"] * x).sum(-1)
    assert solution.ok.all()
    assert_allclose(solution.value, wanted, atol=close(dtype, 2e-3, 1e-10))


@dtypes
@pytest.mark.parametrize("curvature", [0, 1])
def test_an_objective_that_is_zero_at_the_answer(rng, dtype, curvature):
    problems = [
        planted.plant(rng, *SHAPE, np.eye(4), rng.choice(planted.GEOMETRIES)) for _ in range(COUNT)
    ]
    problem = planted.stack([planted.move(p, -p["x"] * [1, 0, 0, 0]) for p in problems], dtype)
    problem["P"][:], problem["q"][:] = np.diag([curvature, 0, 0, 0]), 0
    solution = planted.solve(problem, method="greedy")
    assert solution.ok.all() and planted.region_of(problem).contains(solution.x).all()
    assert_allclose(solution.value, 0, atol=close(dtype, 1e-6, 1e-20))


@pytest.mark.parametrize(
    ("kind", "dtype", "small", "most_undecided"),
    [
        ("projection", "float32", 0, 4),
        pytest.param("singular", "float64", 0, 8, marks=pytest.mark.slow),
        pytest.param("singular", "float64", 1e-13, 8, marks=pytest.mark.slow),
    ],
)
def test_sparse_degenerate_answers_are_seldom_undecided(rng, kind, dtype, small, most_undecided):
    problem = planted.sparse_degenerate(rng, COUNT, 30, 12, 10, kind, small)
    problem = planted.cast(problem, dtype)
    solution = jax.device_get(planted.solve(problem, kind == "projection", method="greedy"))
    assert not planted.false_statuses(problem, solution).any()
    assert planted.undecided(solution).sum() <= most_undecided
    if kind == "singular":
        assert_allclose(solution.value[solution.ok], 0, atol=1e-10)
    else:
        assert not planted.misplaced(problem, solution).any()


def test_linear_programs_match_highs(rng):
    problem = planted.stack(solvable(rng, rank=0))
    problem["q"] = rng.normal(size=problem["q"].shape)
    solution = planted.solve(problem, method="greedy")
    for i in range(40):
        q, G, h, A, b, lb, ub = (problem[k][i] for k in ("q", "G", "h", "A", "b", "lb", "ub"))
        peer = scipy.optimize.linprog(q, G, h, A, b, np.c_[lb, ub])
        assert solution.status[i] == {0: Status.OPTIMAL, 3: Status.UNBOUNDED}[peer.status]
        assert peer.status or abs(solution.value[i] - peer.fun) < 1e-9


@dtypes
@methods
@pytest.mark.parametrize(
    "change", [dict(rows=1e6), dict(objective=1e-6), dict(objective=1e6), dict(shift=1e3)]
)
def test_scale_and_origin_do_not_matter(rng, dtype, method, change):
    problem = planted.stack([planted.rescale(rng, p, **change) for p in solvable(rng)], dtype)
    solution = planted.solve(problem, method=method)
    assert solution.ok.all()
    error = np.abs(solution.x - problem["x"]).max(-1) / change.get("shift", 1) / np.finfo(dtype).eps
    assert np.median(error) < 16 and error.max() < 2000


@dtypes
@pytest.mark.parametrize("length", [1e-8, 1e8])
@pytest.mark.parametrize("rank", [0, 4])
def test_the_unit_of_length_does_not_matter(rng, dtype, length, rank):
    problem = planted.stack(solvable(rng, rank=rank), dtype)
    scaled = problem | {
        k: problem[k] * np.array(length, dtype) for k in ("q", "h", "b", "lb", "ub")
    }
    solution, wanted = (planted.solve(p, method="greedy") for p in (scaled, problem))
    assert solution.ok.all()
    assert_allclose(solution.value / length**2, wanted.value, atol=close(dtype, 5e-3, 1e-10))


@dtypes
def test_variables_in_very_different_units(rng, dtype):
    problem = planted.stack(solvable(rng), dtype)
    curvatures = np.geomspace(1, close(dtype, 1e-7, 1e-14), 4)
    problem["P"][:], problem["q"][:] = np.diag(curvatures), -curvatures * problem["x"]
    solution = planted.solve(problem, method="greedy")
    assert solution.ok.mean() > 0.95
    problem["G"][:], problem["h"][:], problem["A"][:], problem["b"][:] = 0, 0, 0, 0
    assert_allclose(
        planted.solve(problem, method="greedy").x, problem["x"], atol=close(dtype, 1e-5, 1e-13)
    )


@dtypes
def test_indefinite_only_beyond_rounding(rng, dtype):
    problem = planted.stack(solvable(rng, rank=3), dtype)
    dent = np.finfo(dtype).eps * np.eye(4, dtype=dtype)
    assert planted.solve(problem | dict(P=problem["P"] - dent), method="greedy").ok.all()
    assert (
        planted.solve(problem | dict(P=problem["P"] - 50 * dent), method="greedy").status
        == Status.NONCONVEX
    ).all()


@methods
@pytest.mark.parametrize(
    ("key", "value", "status"),
    [(key, np.nan, Status.INVALID_INPUT) for key in ("P", "q", "G", "h", "A", "b", "lb", "ub")]
    + [(key, np.inf, Status.INVALID_INPUT) for key in ("P", "G", "A", "b")]
    + [
        ("q", np.inf, Status.INVALID_INPUT),  # with no bound to rest on, it is no mask
        ("h", -np.inf, Status.INFEASIBLE),
        ("lb", np.inf, Status.INFEASIBLE),
        ("ub", -1e9, Status.INFEASIBLE),
    ],
)
def test_a_failure_leaves_its_neighbours_alone(rng, method, key, value, status):
    problem = planted.stack(solvable(rng))
    problem["lb"][7] = problem["x"][7] - 1
    before = planted.solve(problem, method=method)
    problem["lb"][7, 0] = -np.inf if key == "q" else problem["lb"][7, 0]
    problem[key][7].flat[0] = value
    after = planted.solve(problem, method=method)
    assert after.status[7] == status
    for a, b in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        assert_array_equal(np.delete(a, 7, 0), np.delete(b, 7, 0))


@dtypes
def test_zero_rows_hold_to_the_tolerance(rng, dtype):
    problem = planted.stack(solvable(rng), dtype)
    problem["G"][:, -1], problem["h"][::2, -1], problem["h"][1::2, -1] = 0, -1e-17, -1e-4
    solution = planted.solve(problem, method="greedy")
    assert solution.ok[::2].all() and (solution.status[1::2] == Status.INFEASIBLE).all()


@dtypes
def test_any_warm_start_gives_the_same_answer(dtype):
    problem, other = mixed(dtype), mixed(dtype, seed=1)
    cold = planted.solve(problem, method="greedy")
    warm = planted.solve(problem, warm_start=planted.solve(other, method="greedy"))
    assert_array_equal(warm.status, cold.status)
    assert not planted.unjustified(problem, warm).any()


def test_a_warm_start_saves_steps(rng):
    problem = planted.stack(solvable(rng))
    cold = planted.solve(problem, method="greedy")
    warm = planted.solve(problem, warm_start=cold)
    assert warm.stats.steps.sum() == 0 < cold.stats.steps.sum()
    assert_allclose(warm.x, cold.x, atol=1e-10)


def test_a_warm_start_finds_an_answer_that_is_exactly_zero(rng):
    problem = planted.stack(solvable(rng))
    problem |= dict(h=np.ones_like(problem["h"]), b=0 * problem["b"], lb=-np.abs(problem["lb"]))
    problem |= dict(ub=np.abs(problem["ub"]))
    earlier = planted.solve(problem | dict(q=10 * problem["q"]), method="greedy")
    warm = planted.solve(problem | dict(q=0 * problem["q"]), warm_start=earlier)
    assert warm.ok.all() and not warm.x.any()


def test_max_steps_and_tol(rng):
    problem = planted.stack(solvable(rng))
    full = planted.solve(problem, method="greedy")
    short = planted.solve(problem, max_steps=1, tol=1e-12)
    assert_array_equal(
        short.status, np.where(full.stats.steps > 1, Status.MAX_STEPS, Status.OPTIMAL)
    )
    assert short.stats.steps.max() == 1 and np.isfinite(short.x).all()
    assert_allclose(planted.solve(problem, warm_start=short).x, full.x, atol=1e-10)
    exacting = planted.solve(problem, max_steps=1000, tol=1e-30)
    assert (exacting.status == Status.INACCURATE).sum() > 100
    assert (exacting.ok | planted.undecided(exacting)).all()
    assert_allclose(exacting.x, full.x, atol=1e-10)


@dtypes
def test_soft_rows(rng, dtype):
    problem = dict(mixed(dtype))
    size = np.abs(problem["P"]).max((1, 2))[:, None]
    norms = np.maximum(np.linalg.norm(problem["G"], axis=-1), 1e-6)
    penalty = (
        rng.choice([0, 0.1, 1, 10, np.inf], problem["h"].shape)
        * np.where(size > 0, size, 1)
        / norms
    )
    problem["penalty"] = np.where(np.isnan(penalty), 1, penalty).astype(dtype)
    solution = planted.solve(problem, method="greedy" if dtype == "float32" else "layers")
    assert not planted.false_once_soft(problem, solution).any()
    assert planted.undecided(solution).mean() <= 0.005
    assert (solution.duals.ineq == problem["penalty"])[problem["penalty"] > 0].any()


def test_a_soft_row_in_closed_form():
    region = Polyhedron(G=[2.0], h=2.0, penalty=[[0.5], [1.0], [5.0], [-1.0]])
    solution = jaxset.project([3.0], region)
    assert_allclose(solution.x[:3, 0], [2, 1, 1])
    assert_allclose(solution.value[:3], [0.5 + 1, 2, 2])
    assert_allclose(solution.duals.ineq[:3, 0], [0.5, 1, 1])
    assert solution.status[3] == Status.INVALID_INPUT
    assert (region.violation([3.0]) == 0).all()


@pytest.mark.parametrize(("n", "r"), [(3, 14), (24, 60)])
def test_float32_agrees_with_float64(rng, n, r):
    y, G, h = planted.projections_by_kind(rng, n, r, 50)
    with planted.enable_x64(False):
        single = jax.device_get(jaxset.project(y, Polyhedron(G=G, h=h)))
    assert single.x.dtype == np.float32 and single.ok.all()
    for i in np.ndindex(4, 50):
        norms = np.linalg.norm(G[i], axis=-1)
        unit, excess = G[i] / norms[:, None], (G[i] @ y[i] - h[i]) / norms
        # Lawson and Hanson's reduction of a least-distance problem to non-negative least squares.
        matrix, target = np.vstack([-unit.T, excess / 10]), np.eye(n + 1)[n]
        left = matrix @ scipy.optimize.nnls(matrix, target, maxiter=10_000)[0] - target
        assert_allclose(single.x[i], y[i] - 10 * left[:n] / left[n], atol=1e-3)


def test_raise_on_failure():
    solution = planted.solve(mixed("float64"), method="greedy")
    first = np.flatnonzero(solution.status == Status.INFEASIBLE)[0]
    with pytest.raises(
        RuntimeError, match=rf"(?s)of 400 problems failed.*INFEASIBLE at index {first},.*penalty="
    ):
        solution.raise_on_failure()
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda s: s.raise_on_failure())(solution)


def test_optimal_set_of_a_linear_program_is_its_whole_edge():
    P, region = np.zeros((2, 2)), Polyhedron(G=[[1, 2], [1, -1]], h=[4, 1], lb=0)
    edge = jaxset.optimal_set(jaxset.solve_qp(P, [-1, -2], region), P, region)
    ends = jaxset.project([[-9.0, 9.0], [9.0, -9.0], [1.0, 1.5]], edge)
    assert_allclose(ends.x, [[0, 2], [2, 1], [1, 1.5]], atol=1e-12)


@pytest.mark.slow
def test_optimal_set_holds_only_minimisers(rng):
    problem = planted.stack(solvable(rng, rank=1))
    problem["h"][0, :2], problem["G"][0, 1] = -1, -problem["G"][0, 0]
    solution = planted.solve(problem, method="greedy")
    minimisers = jaxset.optimal_set(solution, problem["P"], planted.region_of(problem))
    other = jaxset.project(problem["x"], minimisers)
    assert other.status[0] == Status.INFEASIBLE and other.ok[1:].all()
    assert_allclose(other.x[1:], problem["x"][1:], atol=1e-8)  # the planted one is among them
    x = np.asarray(jaxset.project(rng.normal(size=problem["x"].shape), minimisers).x)
    value = np.einsum("bi,bij,bj->b", x, problem["P"], x) / 2 + (problem["q"] * x).sum(-1)
    assert_allclose(value[1:], solution.value[1:], atol=1e-9)
