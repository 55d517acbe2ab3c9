"""Both orders of search against the paper's example and its literal recursion."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Status
from jaxset._problem.plan import count_sets
from jaxset._search import survivors
from problems import planted
from problems.planted import sphere
from tests.search import oracle

both = pytest.mark.parametrize("method", ["layers", "greedy"])
LETTER_A = np.array([[0.0, 1], [1, 1], [-1, 1]])


@both
def test_the_letter_a(method):
    solution = jaxset.project([1, 1], Polyhedron(G=LETTER_A, h=[0.5, 1, 1]), method=method)
    assert solution.ok
    assert_allclose(solution.x, [0.5, 0.5], atol=1e-15)
    assert_allclose(solution.value, 0.25)
    assert_allclose(solution.duals.ineq, [0, 0.5, 0], atol=1e-15)
    assert_array_equal(solution.active.ineq, [False, True, False])
    if method == "layers":
        assert (solution.stats.solves, solution.stats.fast_fails) == (3, 1)


@both
def test_empty_and_flat_polyhedra(method):
    G = np.array([[1.0, 1], [-1, -1], [0, 1]])
    empty = jaxset.project([1, 2], Polyhedron(G=G, h=[1, -2, 5]), method=method)
    assert empty.status == Status.INFEASIBLE and np.isnan(empty.x).all()
    assert_allclose(empty.certificate.ineq, [1, 1, 0])
    flat = jaxset.project([-3, 0], Polyhedron(G=G, h=[1, -1, 5]), method=method)
    assert flat.ok
    assert_allclose(flat.x, [-1, 2])


@pytest.mark.parametrize(("n", "r"), [(2, 40), (3, 10), (4, 12), (7, 6)])
def test_against_the_recursion(rng, n, r):
    G, y = sphere(rng, 45, r, n), 10 * sphere(rng, 45, n)
    y[0] = 0  # inside already
    answers = [oracle.project(y[i], G[i], np.ones(r)) for i in range(len(y))]
    for method in ("greedy", "layers"):
        solution = jaxset.project(y, Polyhedron(G=G, h=1), method=method)
        assert solution.ok.all()
        assert_allclose(solution.x, [answer.x for answer in answers], atol=1e-11)
    assert_array_equal(solution.stats.solves, [answer.survivors for answer in answers])
    assert_array_equal(solution.stats.fast_fails, [a.sets - a.survivors for a in answers])


def test_layers_covers_the_largest_cell_of_the_table(rng):
    problem = dict(q=10 * sphere(rng, 6, 6), G=sphere(rng, 6, 50, 6), h=np.ones(50))
    solution = planted.solve(problem, projection=True, method="layers")
    assert solution.ok.all() and not planted.unjustified(problem, solution).any()
    # No greedy step followed the layers, and the fast fail left little to the black box.
    assert_array_equal(solution.stats.steps, solution.active.ineq.sum(-1))
    assert (solution.stats.solves < 0.005 * count_sets(6, 50)).all()


def test_greedy_finishes_when_the_survivors_outgrow_their_room(rng, monkeypatch):
    monkeypatch.setattr(survivors, "capacity", lambda sets: 12)
    G, y = sphere(rng, 20, 13, 4), 10 * sphere(rng, 20, 4)
    solution = jaxset.project(y, Polyhedron(G=G, h=1), method="layers")
    answers = [oracle.project(y[i], G[i], np.ones(13)) for i in range(len(y))]
    assert max(answer.survivors for answer in answers) > 12 and solution.ok.all()
    assert_allclose(solution.x, [answer.x for answer in answers], atol=1e-11)


def test_layers_refuses_large_sizes_while_tracing():
    with pytest.raises(ValueError, match='method="greedy"'):
        jax.eval_shape(
            lambda y: jaxset.project(y, Polyhedron(G=np.ones((50, 7)), h=1), method="layers"),
            np.ones(7),
        )
