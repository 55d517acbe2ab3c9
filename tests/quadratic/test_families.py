"""Disguised problems against HiGHS and PIQP. `python -m bench.differential` runs all of them."""

import dataclasses

import numpy as np
import pytest

from jaxset import Solution, Status
from problems import families, planted

differential = pytest.importorskip("bench.differential")  # it needs PIQP


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype", "statement"),
    [
        ("flow", "float32", "sparse"),
        ("svm", "float64", "dense"),
        ("low_rank_fit", "float32", "dense"),
        ("arbitrage", "float32", "one-sided"),
    ],
)
def test_a_sample_in_every_disguise(rng, family, dtype, statement):
    truths = [differential.known(rng, family) for _ in range(20)]
    counts = differential.verdicts(rng, truths, dtype, statement)
    assert counts == {(name, "right"): 20 for name in families.DISGUISES}


@pytest.mark.slow
def test_rows_that_conflict_by_rounding_keep_ordinary_multipliers(rng):
    """A flow's equalities are dependent, and in other units their rounding makes them conflict."""
    forms = [families.disguised(rng, families.flow(rng), "units", True) for _ in range(2000)]
    problem = planted.stack([form.problem for form in forms], "float32")
    solution = planted.solve(problem, method="interior")
    pull = np.einsum("br,brn->bn", np.abs(solution.duals.eq), np.abs(problem["A"]))
    assert not planted.undecided(solution).any()
    assert (pull[:, :-1] <= 1e3 * problem["q"][:, :-1]).all()


@pytest.mark.parametrize("name", families.DISGUISES)
def test_a_disguise_keeps_the_answer(rng, name):
    base = families.cvar(rng)
    form = families.disguised(rng, base, name, is_single=True)
    finite = form.problem | dict(h=np.minimum(form.problem["h"], 1e9))
    unit = 1 / form.M[0, 0] if name == "small" else 1  # which is far below HiGHS's tolerances
    finite |= {key: finite[key] * unit for key in "qAG"}
    finite |= {key: finite[key] / unit for key in ("lb", "ub")}
    x, z = differential.by_a_peer(base), unit * differential.by_a_peer(finite)
    np.testing.assert_allclose(form.M @ z - form.shift, x, atol=1e-7)
    np.testing.assert_allclose(form.problem["q"] @ z - form.offset, base["q"] @ x, atol=1e-7)


def test_the_judge_names_each_kind_of_fault(rng):
    truth = differential.known(rng, "cvar")
    form = families.disguised(rng, truth.base, "plain", is_single=False)
    right = Solution(np.append(truth.x, 0), truth.base["q"] @ truth.x, Status.OPTIMAL, *[None] * 5)
    along = np.append(truth.costs, 0) / (truth.costs @ truth.costs)
    zeros = {key: np.zeros_like(form.problem[key]) for key in "bh"}

    def verdict(slope=truth.slope, scale=1, **changes):
        slopes, smoothed = zeros | dict(q=slope * along), scale * np.append(truth.smoothed, 0)
        found = dataclasses.replace(right, **changes), slopes, smoothed
        return differential.verdict(truth, "plain", form, "float64", found)

    assert verdict() == "right" and verdict(status=Status.MAX_STEPS) == "undecided"
    assert verdict(status=Status.INFEASIBLE) == "status"
    assert verdict(value=right.value + 1e-4) == verdict(x=right.x + 1e-4) == "value"
    assert verdict(slope=truth.slope + 1) == verdict(slope=np.nan) == "gradient"
    assert verdict(scale=1.01) == "smoothed"
