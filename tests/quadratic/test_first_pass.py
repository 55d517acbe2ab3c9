"""Batches of middling problems are solved in lanes, with little left to the rounds."""

import numpy as np
import pytest

from jaxset._quadratic import first_pass
from problems import planted


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dtype", "most_left"), [(13, "float32", 7), (24, "float64", 0)])
def test_it_finds_planted_answers_with_own_matrices(rng, left_by, n, dtype, most_left):
    problems = [planted.well_conditioned(rng, n, 2 * n, linear=False) for _ in range(70)]
    problem, left = planted.stack(problems, dtype), left_by(first_pass)
    solution = planted.solve(problem).raise_on_failure()
    assert not planted.misplaced(problem, solution).any()
    assert left[0] <= most_left


@pytest.mark.slow
def test_it_takes_shared_matrices_with_many_rows(rng, left_by):
    y, G, left = 10 * planted.sphere(rng, 70, 13), planted.sphere(rng, 50, 13), left_by(first_pass)
    problem = dict(q=-y, G=G, h=np.ones(50))
    solution = planted.solve(problem, projection=True).raise_on_failure()
    assert not planted.unjustified(problem, solution).any()
    assert left == [0]
