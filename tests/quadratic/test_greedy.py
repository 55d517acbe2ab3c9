"""Batches of middling problems are solved in lanes, with little left to the fallback."""

import numpy as np
import pytest

from problems import planted


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dtype", "most_left"), [(13, "float32", 7), (24, "float64", 0)])
def test_it_finds_planted_answers_with_own_matrices(rng, left, n, dtype, most_left):
    problems = [planted.well_conditioned(rng, n, 2 * n, linear=False) for _ in range(70)]
    problem = planted.stack(problems, dtype)
    solution = planted.solve(problem).raise_on_failure()
    assert not planted.misplaced(problem, solution).any()
    assert left[0] <= most_left


@pytest.mark.slow
def test_it_takes_shared_matrices_with_many_rows(rng, left):
    y, G = 10 * planted.sphere(rng, 70, 13), planted.sphere(rng, 50, 13)
    problem = dict(q=-y, G=G, h=np.ones(50))
    solution = planted.solve(problem, projection=True).raise_on_failure()
    assert not planted.unjustified(problem, solution).any()
    assert left == [0]
