"""`explain` reports the searches that `project` runs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxset
from jaxset import Polyhedron, Status
from problems.planted import sphere


def least_on(y, G, rows):
    """The minimiser with these rows as equalities."""
    C = G[list(rows)]
    return y - np.linalg.pinv(C) @ (C @ y - 1)


@pytest.mark.parametrize("method", ["layers", "greedy"])
def test_each_set_has_its_minimiser_and_verdict(rng, method):
    seen = set()
    for _ in range(30):
        y, G = 10 * sphere(rng, 3), sphere(rng, 9, 3)
        tests = jaxset.explain(y, Polyhedron(G=G, h=np.ones(9)), method=method)
        verdicts, stats = [test.verdict for test in tests], tests.solution.stats
        assert verdicts.count("fails fast") == stats.fast_fails
        assert len(tests) == stats.solves + stats.fast_fails and verdicts.count("optimal") == 1
        assert_allclose(tests[verdicts.index("optimal")].x, tests.solution.x, atol=1e-12)
        for rows, x, verdict in tests:
            assert (G[list(rows)] @ x <= 1 + 1e-12).all()
            assert (G @ x <= 1 + 1e-12).all() == (verdict == "optimal") or verdict == "fails fast"
            if verdict in ("survives", "optimal"):
                assert_allclose(x, least_on(y, G, rows), atol=1e-10)
        seen |= set(verdicts)
    assert seen == {"survives", "optimal", "fails fast" if method == "layers" else "drops"}

    G[1], h = -G[0], np.r_[-1, -1, np.full(7, np.inf)]
    empty = jaxset.explain(y, Polyhedron(G=G, h=h), method=method)
    assert empty.solution.status == Status.INFEASIBLE and "optimal" not in str(empty)
    assert ("dependent" if method == "layers" else "blocked") in str(empty)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["layers", "greedy"])
def test_bounds_are_numbered_after_the_rows(method):
    region = Polyhedron(G=[1, 0, 0], h=5, A=[1, 1, 1], b=1, lb=0)
    (last,) = (
        t for t in jaxset.explain([1, 1, -2], region, method=method) if t.verdict == "optimal"
    )
    assert last.rows == (3,)
    assert_allclose(last.x, [0.5, 0.5, 0], atol=1e-15)


def test_bad_input():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(jaxset.explain)(np.ones(2), Polyhedron(ub=0))
    with pytest.raises(ValueError, match="one problem"):
        jaxset.explain(np.ones((3, 2)), Polyhedron(ub=0))
    with pytest.raises(ValueError, match="greedy"):
        jaxset.explain(np.ones(20), Polyhedron(ub=0), method="layers")


def test_the_block_search_swaps_one_row_with_each_pivot():
    region = Polyhedron(G=[[1, 0, 0], [0, 1, 0], [1, 1, 0]], h=[1, 1, 3], lb=-1)
    tests = jaxset.explain([3, 0, -2], region, method="block")
    assert [(test.rows, test.verdict) for test in tests] == [((5,), "swaps"), ((0, 5), "optimal")]
    assert_allclose([test.x for test in tests], [[3, 0, -1], [1, 0, -1]], atol=1e-15)
    assert tests.solution.stats.steps == 1


@pytest.mark.slow
def test_the_interior_order_approaches_its_set_from_inside():
    roof = jaxset.Polyhedron(G=[[0, 1], [1, 1], [-1, 1]], h=[0.5, 1, 1])
    *path, last = jaxset.explain([2, 1], roof, method="interior")
    assert path and all(test.verdict == "approaches" for test in path)
    assert (last.rows, last.verdict) == ((1,), "optimal") and path[-1].rows == (1,)
    np.testing.assert_allclose(last.x, [1, 0], atol=1e-12)
