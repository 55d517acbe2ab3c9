"""What holds whichever order proposes, and what compiles outside jit."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Status
from jaxset._quadratic import driver
from problems import planted, workloads

slow = pytest.mark.slow
EACH = (("greedy", 2), ("layers", 2), ("block", 2), ("auto", 70))


@pytest.mark.parametrize(
    ("method", "n"), [pytest.param(m, n, marks=slow) for m, n in EACH[1:]] + [EACH[0]]
)
def test_every_order_refuses_bad_data_that_its_answer_never_touches(method, n):
    G, penalty, lb = np.tile(np.eye(2, n), (300, 1, 1)), np.ones((300, 2)), np.full((300, n), -9.0)
    G[1, 0, 0], penalty[2, 0], penalty[3, 0], lb[4, 1] = np.inf, -1, np.nan, np.nan
    region = Polyhedron(G=G, h=1, penalty=penalty, lb=lb)
    solution = jaxset.project(-np.ones(n), region, method=method)
    assert_array_equal(np.flatnonzero(solution.status), [1, 2, 3, 4])
    assert (solution.status[1:5] == Status.INVALID_INPUT).all() and np.isnan(solution.x[1:5]).all()


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)])
def test_bounds_that_cross(dtype):
    ub = np.array([[-1e-17, 5], [-1e-17, -1e-17], [-1e-3, 5]], dtype)
    solution = jaxset.project(np.array([2, 1], dtype), Polyhedron(lb=0, ub=ub))
    assert_array_equal(solution.status, [Status.OPTIMAL, Status.OPTIMAL, Status.INFEASIBLE])
    assert_allclose(solution.x[:2], [[0, 1], [0, 0]], atol=1e-16)
    assert_array_equal([solution.certificate.lb[2], solution.certificate.ub[2]], [[1, 0], [1, 0]])


@slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_conflict_below_a_rounding_of_x_is_none(dtype):
    """A sum of non-negative terms is to be just below zero. A row ties one to a large term."""
    sizes = np.array([40, 1e6, 40])
    gaps = np.finfo(dtype).eps * sizes * [0.02, 0.02, 500]
    A, b = np.array([[0.05, 0.02, 0.1, 0], [1, 0, 0, 1]], dtype), np.c_[-gaps, sizes].astype(dtype)
    P, q = np.diag([1, 0, 0, 1]).astype(dtype), [1, -2, 1, 1]
    solution = jaxset.solve_qp(P, q, region := Polyhedron(A=A, b=b, lb=0))
    assert_array_equal(solution.status, [Status.OPTIMAL, Status.OPTIMAL, Status.INFEASIBLE])
    assert_allclose(
        solution.x[:2] / sizes[:2, None], [[0, 0, 0, 1]] * 2, atol=100 * np.finfo(dtype).eps
    )
    assert region.contains(solution.x)[:2].all()


def test_the_fallback_goes_on_from_a_search_that_is_traced_once(monkeypatch, left):
    searches, propose = [], driver.propose
    monkeypatch.setattr(driver, "propose", lambda *given: searches.append(0) or propose(*given))
    # The batch's two axes cannot be merged, so whole rows of it go to the fallback.
    y = np.array([[3.0, 0, 0], [-3, 0, 0], [0, 0, 0]])[:, None]
    h = np.array([[1.0, 1], [1, -2]])[None]
    solution = jaxset.project(y, Polyhedron(G=[[1, 0, 0], [-1, 0, 0]], h=h))
    assert len(searches) == 1 and left == [3]
    assert_array_equal(solution.status, [[Status.OPTIMAL, Status.INFEASIBLE]] * 3)
    assert_allclose(solution.x[:, 0], y[:, 0].clip(-1, 1))
    assert_array_equal(solution.stats.steps[:, 0], [1, 1, 0])
    assert_allclose(solution.certificate.ineq, [[[0, 0], [1, 1]]] * 3)


def test_a_soft_row_with_crossed_sides_pays_for_both():
    def value(sides):
        region = Polyhedron(G=[1.0], h=sides[0], h_lower=sides[1], penalty=1.0)
        solution = jaxset.project([[-3.0], [0.5], [2.5], [5.0]], region)
        return solution.value.sum(), solution

    slopes, solution = jax.jit(jax.grad(value, has_aux=True))(np.array([0.0, 2.0]))
    assert_allclose(solution.x[:, 0], [-2, 0.5, 2, 4])
    assert_allclose(solution.value, [0.5 + 4, 2, 0.125 + 2, 0.5 + 4])
    assert_allclose(slopes, [-3, 2.5])


def test_a_two_sided_row_counts_once_in_the_size_limits():
    for rows, n in ((1024, 5000), (2**14, 1024)):
        y, G = (jax.ShapeDtypeStruct(shape, "f4") for shape in ((n,), (rows, n)))
        found = jax.eval_shape(
            lambda y, G: jaxset.project(y, Polyhedron(G=G, h=1, h_lower=0)), y, G
        )
        assert found.duals.ineq.shape == (rows,)


@pytest.mark.every_jax
@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("safety_filter", 3),
        *(pytest.param(*case, marks=slow) for case in (("control", 15), ("capped_simplex", 70))),
    ],
)
def test_outside_jit_only_a_failure_compiles_more(rng, name, n, caplog):
    caplog.set_level("INFO", "jaxset")

    def solve(problem, count):
        own = {k: a[:count] for k, a in problem.items() if a.ndim > (2 if k in "PGA" else 1)}
        return planted.solve(problem | own, "P" not in problem), caplog.text.count("compiling")

    problem = workloads.ALL[name](rng, 5000, n)
    whole, programs = solve(problem, 5000)
    assert whole.ok.all() and not planted.unjustified(problem, whole).any()
    problem["q"][1, 0] = np.nan
    for count in (77, 3):
        part, more = solve(problem, count)
        assert more == programs and part.status[1] == Status.INVALID_INPUT
        assert_allclose(part.x[2:], whole.x[2:count], atol=1e-12)
    if "h" in problem:
        problem["h"][2] = -1e3
        part, more = solve(problem, 77)
        assert more > programs and part.status[2] == Status.INFEASIBLE and part.ok[3:].all()
