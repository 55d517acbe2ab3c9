"""jaxset as CVXPY's solver, against CVXPY's own cases and Clarabel."""

import numpy as np
import pytest

cp = pytest.importorskip("cvxpy")

from cvxpy.tests import solver_test_helpers as standard  # noqa: E402

from jaxset._cvxpy import solver  # noqa: E402
from jaxset.cvxpy import Solver  # noqa: E402
from problems import cvxpy_models, planted  # noqa: E402

pytestmark = pytest.mark.bridge

LPS, QPS = standard.StandardTestLPs, standard.StandardTestQPs
EMPTY = standard.StandardTestInfeasibleProblems
CASES = [
    *(getattr(LPS, f"test_lp_{i}") for i in (*range(7), "bound_attr")),
    *(getattr(QPS, name) for name in vars(QPS) if name.startswith("test_")),
    EMPTY.test_lp_ineq_constraints,
    EMPTY.test_lp_eq_constraints,
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_a_standard_case(case):
    case(solver=Solver())


def ranged():
    """Bounds, a two-sided row, a repeated bound and an equality, all with parameters."""
    x, y, low, high, scale = cp.Variable(4), cp.Parameter(4), *(cp.Parameter() for _ in range(3))
    rows = [x >= 0, x[:2] <= high, x[0] <= 0.9, x[0] + x[1] >= low, x[0] + x[1] <= 1]
    rows += [x[2] + scale * x[3] == 0.5]
    problem = cp.Problem(cp.Maximize(3 + y @ x - cp.sum_squares(x)), rows)

    def set_to(*values):
        y.value, low.value, high.value, scale.value = values

    return problem, x, set_to


def test_new_parameters_give_clarabels_duals_and_compile_nothing():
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
        counts.append(solver._solve._cache_size())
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
