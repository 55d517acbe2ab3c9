"""Random CVXPY models against Clarabel. `python -m bench.cvxpy_soak` runs thousands."""

import numpy as np
import pytest

pytest.importorskip("cvxpy")

from bench import cvxpy_soak  # noqa: E402
from problems.cvxpy_grammar import Judge, Model  # noqa: E402

pytestmark = pytest.mark.bridge


def test_the_reductions_of_random_models():
    statuses, faults = zip(*(cvxpy_soak.faults(i, is_padded=True) for i in range(80)), strict=True)
    assert not any(faults) and set(statuses) == {"optimal", "infeasible", "unbounded"}


def test_the_reductions_of_random_smooth_models():
    """The last two start a few roundings from a pole."""
    seeds = *range(24), 990, 1789
    found = (cvxpy_soak.faults(seed, is_padded=True, is_smooth=True) for seed in seeds)
    statuses, faults = zip(*found, strict=True)
    assert not any(faults) and set(statuses) >= {"optimal", "infeasible"}


@pytest.mark.parametrize("seed", [1, 2])
def test_a_random_model_unaltered(seed):
    assert cvxpy_soak.faults(seed, is_padded=False) == ("optimal", [])


def test_the_judge_sees_each_kind_of_fault():
    for seed in range(80):  # the first model in which a constraint has a price
        judge = Judge(model := Model(seed))
        right = cvxpy_soak.by_the_solver(model, is_padded=True)
        if (
            right.status == "optimal"
            and np.abs(np.hstack([0, *map(np.ravel, right.duals)])).max() > 0.1
        ):
            break
    assert judge.fault(right) is None
    assert "not optimal" in judge.fault(right._replace(status="infeasible"))
    assert "value" in judge.fault(right._replace(value=right.value + 0.01))
    assert judge.fault(right._replace(points=[a + 0.1 for a in right.points]))
    assert "gap" in judge.fault(right._replace(duals=[0 * a for a in right.duals]))
