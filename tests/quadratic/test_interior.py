"""The interior order and `solve_lp`, on planted problems and against HiGHS."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import jaxset
from jaxset import Polyhedron, Status
from jaxset._batch import lanes
from jaxset._problem import check
from jaxset._problem.form import Layout, Point, Problem
from problems import planted, workloads

slow = pytest.mark.slow
solve = functools.partial(planted.solve, method="interior")
_jitted = jax.jit(solve)


def in_one_tile(problem):
    return _jitted({key: a for key, a in problem.items() if key in ("P", "q", *planted.BLOCKS)})


def degenerate(rng, count=40, dtype="float64"):
    return planted.stack([planted.degenerate_lp(rng, 20, 26, 4) for _ in range(count)], dtype)


@slow
@pytest.mark.parametrize(
    ("dtype", "platform"), [("float32", "cpu"), ("float64", "cpu"), ("float64", "accelerator")]
)
def test_every_status_in_uneven_units_with_masks_and_soft_rows(rng, request, dtype, platform):
    if platform == "accelerator":
        request.getfixturevalue("as_accelerator")
    drawn = planted.stack([planted.draw(rng, 12, 14, 2, dtype) for _ in range(300)])
    uneven = planted.in_units(rng, drawn, 1e3 if dtype == "float32" else 1e8)
    for problem in (drawn, uneven, planted.with_masks(rng, drawn, np.finfo(dtype).max / 2)):
        problem = planted.with_lower_sides(rng, problem)
        hard = planted.cast(problem | dict(penalty=np.full_like(problem["h"], np.inf)), dtype)
        solution = in_one_tile(hard)
        assert not planted.false_statuses(hard, solution).any()
        assert planted.undecided(solution).sum() <= 1
    soft = planted.with_lower_sides(rng, drawn)
    soft = planted.cast(soft | dict(penalty=rng.choice([0, 0.1, 10, np.inf], (300, 14))), dtype)
    solution = in_one_tile(soft)
    assert not planted.false_once_soft(soft, solution).any()
    assert planted.undecided(solution).sum() <= 2


@pytest.mark.parametrize(
    "dtype", [pytest.param("float32", marks=pytest.mark.every_jax), pytest.param("f8", marks=slow)]
)
def test_degenerate_linear_programs_end_on_the_planted_vertex(rng, dtype):
    problem = degenerate(rng, dtype=dtype)
    problem["q"][0, 0], problem["h"][1, :20], problem["lb"][2] = np.nan, -1e3, -np.inf
    problem["G"][1] = np.abs(problem["G"][1])
    problem["G"][2], problem["A"][2], problem["h"][2], problem["b"][2] = 0, 0, 1, 0
    problem["status"][:3] = Status.INVALID_INPUT, Status.INFEASIBLE, Status.UNBOUNDED
    solution = solve(problem, is_linear=True)
    assert_array_equal(solution.status, problem["status"])
    assert not (planted.unjustified(problem, solution) | planted.misplaced(problem, solution)).any()
    assert np.median(solution.stats.solves) < 12


@slow
@pytest.mark.parametrize(
    ("name", "size", "dtype"),
    [("grid_path", 4, "float32"), ("wide_grid_path", 9, "float64"), ("knapsack", 30, "float64")],
)
def test_a_zero_matrix_finds_the_quick_way_and_ignores_bad_neighbours(rng, name, size, dtype):
    problem = planted.cast(workloads.LINEAR[name](rng, 70, size), dtype)
    run = jax.jit(planted.solve)
    solution = run(problem).raise_on_failure()
    assert solution.stats.solves.max() < 20 and not planted.unjustified(problem, solution).any()
    rows = dict(A_ub=problem.get("G"), b_ub=problem.get("h"), A_eq=problem.get("A"))
    rows |= dict(b_eq=problem.get("b"), bounds=(0, 1))
    wanted = [linprog(c, **rows).x for c in problem["q"]]
    assert_allclose(solution.x, wanted, atol=1e-5 if dtype == "float32" else 1e-11)
    problem["q"][::9, 0] = np.nan
    disturbed, same = run(problem), np.arange(70) % 9 > 0
    assert (disturbed.status[::9] == Status.INVALID_INPUT).all()
    assert_array_equal(disturbed.x[same], solution.x[same])


@slow
def test_slack_variables_give_the_answer_of_soft_rows(rng):
    problem = workloads.turnover(rng, 8, 45)
    solution, held = planted.solve(problem).raise_on_failure(), problem["h"][:, :45]
    trades = dict(G=np.eye(45), h=held, h_lower=held, penalty=0.01)
    region = Polyhedron(A=np.ones(45), b=1, lb=0, **trades)
    wanted = jaxset.solve_qp(problem["P"][:45, :45], problem["q"][:, :45], region, method="greedy")
    assert_allclose(solution.x[:, :45], wanted.x, atol=1e-11)
    assert solution.stats.solves.max() < 20


@slow
def test_a_right_warm_start_costs_one_solve_and_max_steps_holds(rng):
    problem = degenerate(rng)
    run = functools.partial(solve, problem, is_linear=True)
    cold = run()
    warm, other = (run(warm_start=s) for s in (cold, jax.tree.map(lambda a: a[::-1], cold)))
    assert (warm.stats.solves == 1).all() and not warm.stats.steps.any()
    for solution in (warm, other):
        assert_allclose(solution.raise_on_failure().x, problem["x"], atol=1e-11)
    short = run(max_steps=1)
    assert_array_equal(short.status == Status.MAX_STEPS, ~short.ok)
    assert short.stats.steps.max() == 1 and not short.ok.all()


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_huge_bounds_and_scales_change_nothing(rng, dtype):
    problem = degenerate(rng, dtype=dtype)
    for far, scale in ((1e6, 1), (1e20, 1), (np.finfo(dtype).max, 1), (np.inf, 1e15), (1, 1e-15)):
        scaled = {key: problem[key] * scale for key in "hb"} | dict(q=problem["q"] / scale)
        scaled = planted.cast(problem | scaled | dict(ub=np.full((40, 20), far)), dtype)
        x = solve(scaled, is_linear=True).raise_on_failure().x
        assert_allclose(x / scale, problem["x"], atol=1e-4 if dtype == "float32" else 1e-11)


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rows_that_conflict_by_next_to_nothing_hold(dtype):
    h = np.array([[-1e-17, 0, 5], [-1e-17, 0, 0], [-1e-3, 0, 5]], dtype)
    region = Polyhedron(G=[[1, 0], [-1, 0], [0, 1]], h=h, ub=9)
    solution = jaxset.project(np.array([2, 1], dtype), region, method="interior")
    assert_array_equal(solution.status, [Status.OPTIMAL, Status.OPTIMAL, Status.INFEASIBLE])
    assert_allclose(solution.x[:2], [[0, 1], [0, 0]], atol=1e-6 if dtype == "float32" else 1e-15)


@slow
def test_a_conflict_is_found_although_the_costs_lead_far_away(rng):
    """At 1e5 the rows' tolerances in float32 cover it. The costs fall along flat directions."""

    def draw():
        P, basis = planted.curvature(rng, 12, 1e3, rng.integers(1, 6))
        problem = planted.make_unbounded(rng, planted.plant(rng, 12, 14, 2, P), basis[:, -1])
        return planted.make_infeasible(rng, problem | dict(penalty=np.full(14, np.inf)))

    for _ in range(10):
        problem = planted.stack([draw() for _ in range(300)], "float32")
        solution = in_one_tile(planted.cast(planted.with_lower_sides(rng, problem), "float32"))
        assert (solution.status == Status.INFEASIBLE).sum() >= 298
        assert ((solution.status == Status.INFEASIBLE) | planted.undecided(solution)).all()


@pytest.mark.parametrize(
    ("size", "is_stopped", "hides"), [(1e12, False, True), (1e4, True, False), (1e12, True, True)]
)
def test_a_hidden_ray_is_seen_through_multipliers_that_are_only_rounding(size, is_stopped, hides):
    """x is flat and the costs fall along it. Only a row with its bound out there can stop them.

    Even that proves nothing so far out that the rounding of x'Px outweighs the value.
    """
    x, ones = np.float32([size, -size]), np.ones(2, "float32")
    row, y = (np.float32([1, 0]), 1) if is_stopped else (ones, 3e5)
    ends, layout = np.float32([[-np.inf], [size * is_stopped]]), Layout(0, 1, 0, frozenset({"h"}))
    problem = Problem(np.float32([-1, 0]), np.outer(ones, ones), (row[None],), *ends, None, layout)

    def is_too_far(problem, point):
        return check.is_too_far(problem.measured(), point, check.gradient_of(problem, point.x), 1)

    with jax.numpy_rank_promotion("allow"):
        assert lanes.alone(is_too_far, problem, Point(x, y * ones[:1], ones[:1])) == hides


@slow
def test_a_zero_row_that_cannot_hold_keeps_its_weight_far_from_the_origin(rng):
    problem = degenerate(rng)
    problem["h"] += problem["G"] @ np.full(20, 1e6)
    problem["b"] += problem["A"] @ np.full(20, 1e6)
    problem["lb"] += 1e6
    problem["G"][:, -1], problem["h"][:, -1] = 0, -0.1
    solution = solve(problem, is_linear=True)
    assert (solution.status == Status.INFEASIBLE).all()
    assert not planted.unjustified(problem, solution).any()


def test_a_linear_program_forms_no_square_matrix(rng):
    problem = workloads.knapsack(rng, 8, 77)
    text = jax.jit(functools.partial(planted.solve, is_linear=True)).lower(problem).as_text()
    assert "5x77" in text and "77x77" not in text


@slow
def test_the_derivatives_of_a_linear_program_are_its_vertex_and_its_prices(rng):
    problem = planted.stack([planted.well_conditioned(rng, 18, 24, True) for _ in range(20)])
    weights, varied = rng.normal(size=(20, 18)), {key: problem[key] for key in "qh"}
    loss = functools.partial(planted.weighted_x, is_linear=True)
    slopes, solution = jax.jit(jax.grad(loss, has_aux=True))(varied, problem, weights)
    wrong, judged = planted.wrong_gradients(problem, jax.device_get(solution), weights, slopes)
    assert judged.all() and not wrong.any()

    def value(varied):
        return planted.solve(problem | varied, is_linear=True).value.sum()

    slopes = jax.grad(value)(varied)
    assert_allclose(slopes["q"], problem["x"], atol=1e-11)
    assert_allclose(slopes["h"], -solution.duals.ineq, atol=1e-11)


@slow
@pytest.mark.parametrize("method", ["auto", "layers", "block", "interior"])
def test_every_method_solves_a_small_linear_program_whose_answers_form_an_edge(method):
    region = Polyhedron(G=[1, 1], h=1, lb=0)
    solution = jaxset.solve_lp([-2, -2], region, method=method)
    assert solution.ok and solution.value == pytest.approx(-2)
    edge = jaxset.optimal_set(solution, None, region)
    assert edge.contains([[1, 0], [0.25, 0.75], [0.25, 0.5]]).tolist() == [True, True, False]


@slow
def test_a_linear_program_on_a_solid():
    ell = jaxset.Solid.from_polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
    assert_allclose(jaxset.solve_lp([[-2, -1], [-1, -2]], ell).x, [[2, 1], [1, 2]], atol=1e-12)


@slow
def test_newton_steps_by_the_interior_order(rng):
    def entropy(x, c):
        return jnp.sum(x * jnp.log(x) - c * x)

    def softmax(c):
        simplex = Polyhedron(A=np.ones(6), b=1, lb=0)
        return jaxset.minimize(entropy, jnp.ones(6), simplex, (c,), method="interior")

    c = rng.normal(size=(5, 6))
    assert_allclose(jax.vmap(softmax)(c).raise_on_failure().x, jax.nn.softmax(c), atol=1e-10)
