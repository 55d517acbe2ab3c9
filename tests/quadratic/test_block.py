"""The block order, on planted problems and on the problems that people put in models."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Status
from jaxset._kkt import refinement
from jaxset._search import parametric
from problems import planted, workloads

slow = pytest.mark.slow
REDUCED = dict(learned_solver=20, matching=25, monotone=20, portfolio=25, control=15, unmixing=14)
REDUCED |= dict(portfolio_each=35, few_shot_svm=35, dense_layer=26, capped_simplex=70)


def solve(problem, **options):
    return planted.solve(problem, "P" not in problem, **options)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param("portfolio", "float32", marks=pytest.mark.every_jax),
        pytest.param("few_shot_svm", "float64", marks=slow),
        pytest.param("matching", "float64", marks=slow),
        pytest.param("dense_layer", "float64", marks=slow),
    ],
)
def test_it_solves_a_workload_by_itself_and_ignores_bad_neighbours(rng, name, dtype, left):
    problem = planted.cast(workloads.ALL[name](rng, 70, REDUCED[name]), dtype)
    solution = solve(problem, method="block")
    assert solution.ok.all() and not planted.unjustified(problem, solution).any()
    assert left[0] <= 2
    problem["q"][::9, 0] = np.nan
    disturbed, same = solve(problem, method="block"), np.arange(70) % 9 > 0
    assert (disturbed.status[::9] == Status.INVALID_INPUT).all()
    assert_array_equal(disturbed.x[same], solution.x[same])


@slow
@pytest.mark.parametrize(("name", "dtype"), [("control", "float64"), ("portfolio_each", "float32")])
def test_it_leaves_nothing_at_full_size(rng, name, dtype, left):
    """`control` starts from a Cholesky factor. In float32, rounding alone can make swaps cycle."""
    problem = planted.cast(workloads.ALL[name](rng), dtype)
    solution = solve(problem)
    assert solution.ok.all() and not planted.unjustified(problem, solution).any()
    assert left == [0]


@pytest.mark.parametrize(
    ("shared", "dtype", "platform"),
    [
        (False, "float32", "cpu"),
        pytest.param(True, "float64", "cpu", marks=slow),
        pytest.param(True, "float32", "accelerator", marks=slow),
        pytest.param(False, "float64", "accelerator", marks=slow),
    ],
)
def test_every_status_with_soft_and_two_sided_rows(rng, request, shared, dtype, platform):
    if platform == "accelerator":
        request.getfixturevalue("as_accelerator")
    for _ in range(12 if shared else 1):
        drawn = [planted.draw(rng, 5, 9, 2, dtype) for _ in range(1 if shared else 300)]
        problem = planted.cast(planted.with_lower_sides(rng, planted.stack(drawn)), dtype)
        problem = {key: np.repeat(a, 20 if shared else 1, 0) for key, a in problem.items()}
        matrices = {key: problem[key][0] for key in "PGA" if shared}
        hard = problem | matrices | dict(penalty=np.full_like(problem["h"], np.inf))
        solution = planted.solve(hard, method="block")
        assert not planted.false_statuses(hard, solution).any()
        assert planted.undecided(solution).mean() <= 0.005
        soft = hard | dict(penalty=rng.choice([0, 0.1, 10, np.inf], hard["h"].shape).astype(dtype))
        solution = planted.solve(soft, method="block")
        assert not planted.false_once_soft(soft, solution).any()
        assert planted.undecided(solution).mean() <= 0.005


@slow
@pytest.mark.parametrize("name", ["control", "portfolio_each"])
def test_warm_starts_and_max_steps(rng, name):
    problem = workloads.ALL[name](rng, 20, REDUCED[name])
    cold = solve(problem, method="block", max_steps=1000)
    warm = solve(problem, method="block", warm_start=cold)
    assert cold.ok.all() and warm.stats.steps.sum() == 0 < cold.stats.steps.sum()
    other = solve(problem, method="block", warm_start=jax.tree.map(lambda a: a[::-1], cold))
    for solution in (warm, other):
        assert_allclose(solution.raise_on_failure().x, cold.x, atol=1e-10)
    short = solve(problem, method="block", max_steps=2)
    assert_array_equal(short.status == Status.MAX_STEPS, ~short.ok)
    assert short.stats.steps.max() <= 2 and not short.ok[cold.stats.steps > 2].any()


@slow
@pytest.mark.parametrize("name", REDUCED)
def test_derivatives_in_every_argument_match_finite_differences(rng, name):
    problem = workloads.ALL[name](rng, 8, REDUCED[name])
    weights = rng.normal(size=problem["q"].shape)

    @jax.jit
    @jax.value_and_grad
    def loss(problem):
        solution = solve(problem)
        return (weights * solution.x).sum() + solution.value.sum()

    slopes = loss(problem)[1]
    for key, given in problem.items():
        change = rng.normal(size=given.shape)
        if name == "matching" and key in "Ab":  # its equalities must stay dependent
            change[0] += change[5:].sum(0) - change[:5].sum(0)
        ends = [loss(problem | {key: given + step * change})[0] for step in (1e-7, -1e-7)]
        assert_allclose(
            (slopes[key] * change).sum(), (ends[0] - ends[1]) / 2e-7, 1e-4, 1e-5, err_msg=key
        )


@slow
@pytest.mark.parametrize("name", ["control", "portfolio_each"])
def test_max_steps_limits_the_sets_that_are_tried(rng, monkeypatch, name):
    problem, solves = workloads.ALL[name](rng, 8, REDUCED[name]), []
    owner, key = (refinement, "step_on_set") if name == "control" else (parametric, "_step")
    step = getattr(owner, key)

    def counted(*arguments):
        jax.debug.callback(lambda: solves.append(1))
        return step(*arguments)

    jax.clear_caches()
    monkeypatch.setattr(owner, key, counted)
    counts, run = [], jax.jit(lambda most: solve(problem, method="block", max_steps=most))
    for most in (0, 1000):
        jax.block_until_ready(run(most))
        jax.effects_barrier()
        counts.append(len(solves) - sum(counts))
    jax.clear_caches()
    assert counts[0] == (name == "control") < counts[1]  # the splitting solves on its first set


@pytest.mark.parametrize("form", [dict(h_lower=0, penalty=2.0), dict()], ids=["l1", "signs"])
@pytest.mark.parametrize("own", [(), pytest.param((50,), marks=slow)])
def test_rows_that_hold_variables_at_zero_need_no_fallback(rng, left, form, own):
    A, b = rng.normal(size=(*own, 40, 30)), rng.normal(size=(50, 1, 40))
    region = jaxset.Polyhedron(G=np.eye(30), h=0, **form)
    x = np.asarray(jaxset.solve_qp(A.mT @ A, -(b @ A)[:, 0], region).raise_on_failure().x)
    slope = ((x[:, None] @ A.mT - b) @ A)[:, 0]
    assert left == [0] and (x == 0).sum() > 50
    assert_allclose(slope[x != 0], -form.get("penalty", 0) * np.sign(x[x != 0]), atol=1e-11)
