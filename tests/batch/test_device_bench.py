"""The command for a device survives its cases, ends on time, and sees a wrong answer."""

import functools
import os

import jax
import numpy as np
import pytest

from bench.device import judges, report, trials, workers
from jaxset import Status
from problems import workloads
from tests.batch import tasks


def ends_of(functions, folder, seconds=60, patience=60):
    listed = [workers.Task(function) for function in functions]
    found = [{} for _ in listed]
    for index, fields in workers.run(listed, seconds, 2, patience, folder / "log.txt"):
        found[index] |= fields
    return found


def test_a_case_that_crashes_fails_or_hangs_is_recorded_and_the_rest_go_on(tmp_path):
    functions = tasks.crash, tasks.hang, tasks.fail, tasks.succeed
    crashed, hung, failed, last = ends_of(functions, tmp_path, patience=3)
    assert crashed == dict(began=True, end="crashed with exit status -9")
    assert hung == dict(end="hung for 3 s") and failed == dict(end="ValueError: no memory")
    assert last == dict(answer=1, end=None) and "Traceback" in (tmp_path / "log.txt").read_text()
    assert list(map(report.is_a_fault, (crashed, hung, failed, last))) == [True] * 3 + [False]


def test_it_ends_on_time(tmp_path):
    found = ends_of([tasks.hang] * 3, tmp_path, seconds=0.5)
    assert found == [dict(end=workers.OUT_OF_TIME)] * 3 and not any(map(report.is_a_fault, found))


def test_nothing_else_runs_during_a_turn(tmp_path):
    functions = [functools.partial(f, tmp_path / "ticks") for f in (tasks.tick, tasks.watch)]
    assert ends_of(functions, tmp_path)[1] == dict(ticks=0, end=None)


def test_the_judge_knows_a_projection_its_slope_and_an_empty_region():
    simplex = dict(A=np.ones((1, 3)), b=np.array([[1.0], [-1]]), lb=np.zeros(3))
    inside, empty = judges.minimisers(simplex | dict(q=-np.array([[0.9, 0.6, -1]] * 2)))
    np.testing.assert_allclose(inside.x, [0.65, 0.35, 0], atol=1e-14)
    assert np.isnan(empty.x).all()
    errors = judges.slope_errors(
        [inside], np.eye(3)[0], [[-0.5, 0.5, 0], [-1, 0.5, 0.5]], "float64"
    )
    np.testing.assert_allclose(errors, [[0], [0.5]], atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("draw", [workloads.safety_filter, workloads.grid_path])
def test_every_copy_of_a_problem_is_judged(draw):
    trial = trials.eager(draw, trials.Size(4, 2), "float32")
    solution = jax.tree.map(np.array, trial.call())
    assert trial.judge(solution)[:2] == (0, 0)
    solution.x[5] += 0.01
    solution.status[6:] = Status.INFEASIBLE, Status.MAX_STEPS
    assert trial.judge(solution)[:2] == (2, 1)


@pytest.mark.slow
def test_the_command_writes_its_table(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    rows = report.run(5, tmp_path, ["outside_jit"], 2)
    assert [(row["wrong"], row["unsolved"], row["end"]) for row in rows] == [(0, 0, None)] * 2
    text = (tmp_path / "results.md").read_text()
    assert jax.devices()[0].device_kind in text and text.count("| right |") == 2
