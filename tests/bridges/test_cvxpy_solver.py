"""jaxset as CVXPY's solver, against CVXPY's own cases and Clarabel."""

import dataclasses
import gc
import weakref

import numpy as np
import pytest

cp = pytest.importorskip("cvxpy")

from cvxpy.tests import solver_test_helpers as standard  # noqa: E402

from jaxset import Status  # noqa: E402
from jaxset._cvxpy import solver  # noqa: E402
from jaxset.cvxpy import Solver  # noqa: E402
from problems import cvxpy_models, planted  # noqa: E402

pytestmark = pytest.mark.bridge

LPS, QPS = standard.StandardTestLPs, standard.StandardTestQPs
EMPTY = standard.StandardTestInfeasibleProblems
CASES = [
    *(getattr(LPS, f"test_lp_{i}") for i in range(7)),
    *(getattr(QPS, name) for name in vars(QPS) if name.startswith("test_") and "_attr" not in name),
    EMPTY.test_lp_ineq_constraints,
    EMPTY.test_lp_eq_constraints,
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_a_standard_case(case):
    case(solver=Solver())


@pytest.mark.parametrize("make", [standard.lp_bound_attr, standard.qp_bound_attr])
def test_a_standard_case_with_bounds_as_attributes(make):
    """CVXPY's own form of these insists that it passes the bounds on, which `Solver` declines."""
    case = make()
    case.solve(Solver())
    case.verify_objective(4)
    case.verify_primal_values(4)
    if make is standard.lp_bound_attr:
        case.verify_dual_values(4)
    duals = case.prob.solver_stats.extra_stats.duals
    assert len(duals.lb) and len(duals.ub) and not len(duals.ineq)


def ranged():
    """Bounds, a two-sided row, a repeated bound and an equality, all with parameters."""
    x, y, low, high, scale = cp.Variable(4), cp.Parameter(4), *(cp.Parameter() for _ in range(3))
    rows = [x >= 0, x[:2] <= high, x[0] <= 0.9, x[0] + x[1] >= low, x[0] + x[1] <= 1]
    rows += [x[2] + scale * x[3] == 0.5]
    problem = cp.Problem(cp.Maximize(3 + y @ x - cp.sum_squares(x)), rows)

    def set_to(*values):
        y.value, low.value, high.value, scale.value = values

    return problem, x, set_to


def test_new_parameters_give_clarabels_duals_and_compile_nothing(compilations):
    problem, x, set_to = ranged()
    counts = []
    for values in (
        ([4, 1, -1, 2], 0.2, 0.7, 1.0),
        ([-2, -1, 0.3, 0.1], 0.2, 0.7, 0.0),  # a zero leaves the pattern alone
        ([5, 0.1, 3, -1], -np.inf, np.inf, -2.0),
    ):
        set_to(*values)
        with planted.enable_x64(False):
            value = problem.solve(solver=Solver())
        counts.append(compilations())
        found = [value, x.value, *(c.dual_value for c in problem.constraints)]
        np.testing.assert_allclose(problem.solution.opt_val, value, atol=1e-12)
        set_to(values[0], *np.clip(values[1:], -10, 10))
        value = problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        wanted = [value, x.value, *(c.dual_value for c in problem.constraints)]
        for a, b in zip(found, wanted, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-8)
    assert len(set(counts)) == 1


def test_bounds_and_pairs_reach_the_solver_as_such():
    problem, _, set_to = ranged()
    set_to([4, 1, -1, 2], 0.2, 0.7, 1.0)
    problem.solve(solver=Solver())
    assert [len(a) for a in problem.solver_stats.extra_stats.duals] == [2, 1, 4, 4]


@pytest.mark.parametrize("low, high", [(2.0, 0.7), (0.2, -1.0), (0.9, 0.3)])
def test_the_duals_of_an_empty_region_prove_it(low, high):
    problem, x, set_to = ranged()
    set_to([4, 1, -1, 2], low, high, 1.0)
    assert problem.solve(solver=Solver()) == -np.inf and x.value is None
    assert all(np.min(c.dual_value) >= 0 for c in problem.constraints[:-1])
    sums = []
    for x.value in np.eye(5, 4):  # the weighted sum of the rows is a positive constant
        sums.append(sum(np.sum(c.dual_value * c.expr.value) for c in problem.constraints))
    assert sums[0] > 0.1 and np.ptp(sums) < 1e-12


def test_options_and_a_warm_start(rng):
    problem, parameters, variables, values = cvxpy_models.portfolio(rng, 1)
    (wanted,), _ = cvxpy_models.by_clarabel(problem, parameters, variables, values, 0)
    steps = []
    for is_warm in (True, True, False):
        problem.solve(solver=Solver(), warm_start=is_warm)
        np.testing.assert_allclose(variables[0].value, wanted, atol=1e-7)
        steps.append(problem.solver_stats.num_iters)
    assert steps[1] <= 1 < steps[0] == steps[2]
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(), warm_start=False, max_steps=1)
    assert problem.status == cp.USER_LIMIT
    with pytest.raises(TypeError, match="max_steps.*eps"):
        problem.solve(solver=Solver(), eps=1e-3)


@pytest.mark.filterwarnings("ignore:.*not DPP")
def test_a_problem_that_is_not_dpp_is_read_anew():
    x, a = cp.Variable(2), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [a * a * x[0] + x[1] >= 1])
    for a.value in (2.0, 3.0):
        problem.solve(solver=Solver())
        row = np.array([a.value**2, 1])
        np.testing.assert_allclose(x.value, row / (row @ row), atol=1e-12)


def test_what_cannot_be_solved_says_why():
    x = cp.Variable(2)
    saddle = cp.quad_form(x, np.diag([1.0, -1.0]), assume_PSD=True)
    with pytest.raises(cp.SolverError, match="NONCONVEX"):
        cp.Problem(cp.Minimize(saddle)).solve(solver=Solver())
    with pytest.raises(cp.SolverError, match="cannot solve"):
        cp.Problem(cp.Minimize(cp.norm(x - 1))).solve(solver=Solver())


@pytest.mark.parametrize("was_solved", [False, True])
def test_a_hinge_loss_is_not_given_inferred_bounds(was_solved):
    """The least is at w = 1/2, where both hinges reach zero. CVXPY infers that each is 1."""
    w = cp.Variable(2)
    margins = cp.multiply([1, -1], np.array([[2.0, 0], [-2, 0]]) @ w)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - margins)) + cp.norm1(w)))
    if was_solved:
        problem.solve(cp.CLARABEL)
    assert problem.solve(solver=Solver()) == pytest.approx(0.5, abs=1e-12)
    np.testing.assert_allclose(w.value, [0.5, 0], atol=1e-12)


def test_infinite_bounds():
    x = cp.Variable(2)
    cost, rows = cp.Minimize(cp.sum_squares(x - [2, -1])), [x >= 0, x <= np.inf, cp.sum(x) == 1]
    cp.Problem(cost, rows).solve(solver=Solver())
    np.testing.assert_allclose(np.hstack([c.dual_value for c in rows]), [0, 4, 0, 0, 2], atol=1e-12)
    assert cp.Problem(cost, [rows[0], x <= -np.inf, rows[2]]).solve(solver=Solver()) == np.inf


@pytest.mark.parametrize(
    ("x", "dual", "is_near"),
    [
        (1 + 1e-7, 2, True),
        (1.001, 1.998, False),  # it breaks the row
        (1, 1.9, False),  # it is not stationary
        (0.5, 3, False),  # a slack row has a multiplier
        (1e30, 0, False),
        (np.nan, 2, False),
    ],
)
def test_optimal_inaccurate_is_nearly_optimal(monkeypatch, x, dual, is_near):
    def inaccurate(data, options):
        duals = options.warm_start.duals._replace(ub=np.array([dual], float))
        changes = dict(x=np.array([x], float), duals=duals, status=Status.INACCURATE)
        return dataclasses.replace(options.warm_start, **changes)

    monkeypatch.setattr(solver, "_solve", inaccurate)
    v = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(v) - 4 * v), [v <= 1])
    with pytest.warns(match="inaccurate") if is_near else pytest.raises(cp.SolverError):
        problem.solve(solver=Solver())
    assert problem.status == (cp.OPTIMAL_INACCURATE if is_near else None)


def test_only_the_latest_programs_are_kept():
    first = weakref.ref(solver._program("a kind of problem", ()))
    for size in range(solver.MOST_KEPT):
        solver._program("another", (size,))
    gc.collect()
    assert first() is None
