"""What a caller can see of a batch's results, and of how it was solved."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Status


@pytest.fixture(scope="module")
def batch():
    """Only the last region is empty, and its second row has no part in that."""
    limits = np.ones((8, 8, 2))
    limits[-1, -1, 0] = -1
    points = np.random.default_rng(0).normal(size=(8, 8, 2))
    return jaxset.project(points, Polyhedron(G=[[1, 1], [1, -1]], h=limits, lb=0))


@pytest.mark.parametrize(
    "index", [3, (7, -1), np.s_[:2], np.s_[..., 0], np.s_[[1, 2], None], np.eye(8, dtype=bool)]
)
def test_a_solution_is_indexed_as_its_status_is(batch, index):
    part = batch[index]
    assert_array_equal(part.status, batch.status[index])
    for i in range(2):
        assert_array_equal(part.x[..., i], batch.x[..., i][index])
    assert part.duals.eq.shape == (*part.status.shape, 0)


def test_an_index_may_be_traced_but_not_reach_past_the_batch(batch):
    assert_array_equal(jax.jit(lambda s, i: s[i, 0].x)(batch, 2), batch.x[2, 0])
    with pytest.raises(IndexError):
        batch[0, 0, 0]


def test_a_solution_prints_in_a_few_lines(batch):
    assert repr(batch).count("\n") == 3 and "(8, 8): 63 OPTIMAL, 1 INFEASIBLE" in repr(batch)
    assert repr(batch[7, 7]).startswith("Solution(INFEASIBLE\n  x: [nan, nan]")
    assert "x=(8, 8, 2)" in repr(jax.tree.map(np.shape, batch))


def test_a_failure_names_the_rows_that_conflict(batch):
    with pytest.raises(RuntimeError, match=r"conflict at index \(7, 7\): G\[0\]; lb\[0\]; lb\[1\]"):
        batch.raise_on_failure()


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("n", [6, pytest.param(200, marks=pytest.mark.slow)])
def test_rows_and_bounds_outside_a_conflict_get_no_weight(rng, n, dtype):
    G, h = rng.normal(size=(50, 8, n)), np.ones((50, 8))
    G[:, 1], h[:, 0], h[:, 1] = -G[:, 0], 0.2, -0.2 - 10 ** rng.uniform(-2, 0, 50)
    region = Polyhedron(G=G.astype(dtype), h=h.astype(dtype), lb=-3, ub=3)
    solution = jaxset.project(rng.normal(size=(50, n)).astype(dtype), region)
    assert (solution.status == Status.INFEASIBLE).all()
    weights = np.hstack(solution.certificate)
    assert_allclose(weights[:, :2], 1, rtol=1e-5)
    assert not weights[:, 2:].any()


def test_the_advice_for_a_column_of_bounds_offers_a_bound_for_each_problem():
    """With square scores `ub[..., 0]` would run, and cap the wrong axis."""
    with pytest.raises(ValueError, match=r"broadcast_to\(ub, \(4, 4\)\)"):
        jaxset.project(np.zeros((4, 4)), Polyhedron(ub=np.ones((4, 1))))


def test_the_searches_of_a_call_are_named():
    y, rows = np.zeros((16, 40)), Polyhedron(G=np.ones((20, 40)), h=1)
    assert jaxset.searches(jaxset.project, y, rows) == ["splitting", "interior"]
    assert jaxset.searches(jaxset.project, y, rows, method="interior") == ["interior"]


@pytest.mark.slow
def test_a_bare_sparse_matrix_stays_sparse():
    n = 3000
    rising = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    y, region = np.r_[1.0, 0, 2:n], Polyhedron(G=rising, h_lower=0)
    found = jaxset.solve_qp(scipy.sparse.eye_array(n), -y, region)
    assert isinstance(region.G, jaxset.Sparse) and found.status == Status.OPTIMAL
    assert_allclose(found.x, np.r_[0.5, 0.5, 2:n], 1e-12)
