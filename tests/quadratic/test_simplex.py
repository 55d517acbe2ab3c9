"""Small LPs by the simplex method, and a vertex from every search, against HiGHS."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Sparse, Status
from jaxset._problem.form import problem_of
from jaxset._problem.outcome import Job, Method
from jaxset._quadratic import driver
from problems import planted, workloads

slow = pytest.mark.slow
solve = functools.partial(planted.solve, is_linear=True)


def least_values(p):
    def least(i):
        own = {k: a[i] if a.ndim > 1 + (k in "GA") else a for k, a in p.items() if k != "P"}
        bounds = np.c_[own.get("lb", own["q"] - np.inf), own.get("ub", own["q"] + np.inf)]
        return scipy.optimize.linprog(own["q"], *map(own.get, "GhAb"), bounds).fun

    return np.array([least(i) for i in range(len(p["q"]))])


def assert_at_best_vertices(problem, solution, tol):
    solution = jax.device_get(solution.raise_on_failure())
    assert_allclose(solution.value, least_values(problem), atol=tol)
    assert all(planted.is_a_vertex(problem | dict(q=x), x) for x in solution.x)


def paths_with_ties(rng, side, count=32):
    problem = workloads.grid_path(rng, count, side)
    return problem | dict(q=rng.integers(1, 3, problem["q"].shape).astype(float))


def packing_with_ties(rng, n=8):
    """With only G and h, and so with free variables."""
    G = np.r_[-np.eye(n), rng.integers(0, 3, (5, n)), np.ones((1, n))]
    q = -rng.integers(0, 3, (32, n)).astype(float)
    return dict(P=np.zeros((n, n)), q=q, G=G, h=np.r_[np.zeros(n), np.full(6, 3.0)])


def test_shortest_paths_with_ties_are_paths(rng):
    problem = paths_with_ties(rng, 5)
    solution = solve(planted.cast(problem, "float32"))
    assert_at_best_vertices(problem, solution, 0)
    assert np.isin(solution.x, [0, 1]).all()


@slow
@pytest.mark.parametrize(
    ("make", "dtype", "is_sparse"),
    [
        (functools.partial(paths_with_ties, side=12), "float32", True),
        (packing_with_ties, "float64", False),
    ],
)
def test_the_interior_search_goes_on_to_a_vertex(rng, make, dtype, is_sparse):
    problem = make(rng)
    data = planted.cast(problem, dtype)
    solution = solve(data | {k: Sparse(data[k]) for k in "A" * is_sparse}, method="interior")
    assert_at_best_vertices(problem, solution, 1e-12)
    assert not planted.unjustified(data, solution).any()


@slow
def test_a_vertex_is_not_worth_the_digits_of_the_answer():
    """Only the sum of the first two counts. At a vertex of the looser box it would be rounding."""
    far = np.float32([[4], [1e9]]) * np.ones(3, "f4")
    region = Polyhedron(A=np.float32([1, 1, -1]), b=0.3, lb=-far * np.float32([1, 1, 0]), ub=far)
    near, loose = jaxset.solve_lp(np.float32([0, 0, 1]), region).raise_on_failure().x
    assert np.abs(near).max() == 4
    assert_allclose([near.sum(), loose.sum()], 0.3, atol=1e-6)


@slow
def test_bounds_of_1_are_loose_for_a_tiny_region():
    b = np.float32([[1e-9], [3e-9]])
    region = Polyhedron(A=np.float32([1, 1, -1]), b=b, lb=np.float32([-1, -1, 0]), ub=1)
    assert_allclose(jaxset.solve_lp(np.float32([1, 1, 1]), region).value, b[:, 0], rtol=1e-3)


def by_pivots_alone(problem):
    """Each problem's status, with no fallback."""
    blocks = {k: a if a.ndim > 1 + (k in "GA") else a[None] for k, a in problem.items()}
    form = problem_of(blocks["q"], **{k: a for k, a in blocks.items() if k in planted.BLOCKS})
    tol = np.full(1, 1024 * np.finfo(float).eps)
    job = Job(form.linear(), tol, np.full(1, 10_000, "i4"), Method("auto"))
    return driver.propose(driver.SIMPLEX, job, 1, 16)


@slow
@pytest.mark.parametrize("name", ["grid_path", "assignment", "knapsack", "packing_each"])
def test_the_simplex_method_needs_no_fallback(rng, name):
    problem = workloads.LINEAR[name](rng, 100)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        found = jax.jit(by_pivots_alone)(problem)
    assert found.ok.sum() >= 98
    values = (found.x * problem["q"]).sum(-1)
    assert_allclose(values[found.ok], least_values(problem)[found.ok], rtol=1e-12)


@slow
@pytest.mark.parametrize(("dtype", "platform"), [("float32", "accelerator"), ("float64", "cpu")])
def test_degenerate_and_failing_problems_side_by_side(rng, request, dtype, platform):
    if platform == "accelerator":
        request.getfixturevalue("as_accelerator")
    problem = planted.stack([planted.degenerate_lp(rng, 20, 26, 4) for _ in range(40)], dtype)
    problem["q"][0, 0], problem["h"][1, :20], problem["lb"][2] = np.nan, -1e3, -np.inf
    problem["G"][1] = np.abs(problem["G"][1])
    problem["G"][2], problem["A"][2], problem["h"][2], problem["b"][2] = 0, 0, 1, 0
    problem["status"][:3] = Status.INVALID_INPUT, Status.INFEASIBLE, Status.UNBOUNDED
    solution = solve(problem)
    assert_array_equal(solution.status, problem["status"])
    assert not (planted.unjustified(problem, solution) | planted.misplaced(problem, solution)).any()
    short = solve(problem, max_steps=3)
    assert short.stats.steps.max() == 3 and (short.status[3:] == Status.MAX_STEPS).all()


@slow
def test_an_lp_on_which_the_textbook_rule_cycles():
    """Beale's example (1955), whose least value is -1/20."""
    G = np.array([[1 / 4, -60, -1 / 25, 9], [1 / 2, -90, -1 / 50, 3], [0, 0, 1, 0]])
    solution = jaxset.solve_lp([-3 / 4, 150, -1 / 50, 6], Polyhedron(G=G, h=[0, 0, 1], lb=0))
    assert_allclose(solution.raise_on_failure().x, [1 / 25, 0, 1, 0], atol=1e-15)


@slow
def test_masks_that_the_rounding_of_a_degenerate_vertex_keeps_off_their_bounds(rng):
    """Under their true cost the rows' multipliers would be so large that any x passed."""
    drawn = [planted.degenerate_lp(rng, 40, 60, 8) for _ in range(300)]
    drawn = planted.stack([planted.rescale(rng, p, shift=100.0) for p in drawn])
    problem = planted.cast(planted.with_masks(rng, drawn, 1e9), "float32")
    solution = solve(problem, method="interior")
    assert solution.ok.all() and not planted.misplaced(problem, solution).any()
    assert np.abs(solution.duals.ineq).max() < 1e6
