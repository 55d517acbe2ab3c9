"""jaxset as one of CVXPY's solvers."""

import functools
import time
from typing import Any

import cvxpy
import jax
import numpy as np
from cvxpy import settings
from cvxpy.reductions.solution import Solution as Result
from cvxpy.reductions.solution import failure_solution

from jaxset._batch.settings import MOST_KEPT, Precision, compiled, unchecked
from jaxset._cvxpy import reduction
from jaxset._cvxpy.structure import job_of, row_duals, structure_of, with_matrices
from jaxset._problem.options import Options, read_options
from jaxset._quadratic import pipeline
from jaxset._solution import Active, Duals, Solution, Stats, Status

_OPTIONS: dict[str, Any] = dict(method="auto", tol=None, max_steps=None)
_LOOSE = 1e-5  # what `optimal_inaccurate` promises, near the reduced tolerances of CVXPY's solvers
_STATUSES = {
    Status.OPTIMAL: cvxpy.OPTIMAL,
    Status.INFEASIBLE: cvxpy.INFEASIBLE,
    Status.UNBOUNDED: cvxpy.UNBOUNDED,
    Status.MAX_STEPS: cvxpy.USER_LIMIT,
    Status.INACCURATE: cvxpy.OPTIMAL_INACCURATE,
}


@functools.lru_cache(MOST_KEPT)
def _program(structure: Any, shapes: Any) -> Any:
    """A function of its own for each kind of problem, whose compiled code is freed with it."""
    return compiled(lambda data, options: pipeline.solve(job_of(data, options), None))


def _solve(data: dict[str, Any], options: Options) -> Solution:
    leaves, structure = jax.tree.flatten((data, options))
    return _program(structure, tuple(map(np.shape, leaves)))(data, options)


def _start(data: dict[str, Any], earlier: Solution | None) -> Solution:
    """With a blank start for want of an earlier one, cold and warm solves are one program."""
    zeros: Any = [np.zeros(len(data.get(name, ()))) for name in ("q", "h", "b", "lb", "ub")]
    x, duals, count = zeros[0], Duals(*zeros[1:]), zeros[0].sum().astype(np.int32)
    active, stats = Active(duals.ineq > 0, duals.lb > 0, duals.ub > 0), Stats(count, count, count)
    blank = Solution(x, x.sum(), count, duals, active, duals, x, stats)
    shapes = [list(map(np.shape, jax.tree.leaves(a))) for a in (earlier, blank)]
    return earlier if earlier and shapes[0] == shapes[1] else blank


@np.errstate(all="ignore")
def _is_nearly_optimal(data: dict[str, Any], x: np.ndarray, duals: np.ndarray) -> bool:
    """By CVXPY's own matrices. No allowance for a row or a gradient grows with x."""
    P, q, A, F = (data[key] for key in (settings.P, settings.Q, settings.A, settings.F))
    sides = np.r_[data[settings.B], data[settings.G]]
    excess, is_equality = np.r_[A @ x, F @ x] - sides, np.arange(len(sides)) < A.shape[0]
    violation = np.where(is_equality, np.abs(excess), excess)
    is_feasible = (violation <= _LOOSE * (1 + np.abs(np.nan_to_num(sides, neginf=0)))).all()
    gradient = P @ x + q + A.T @ duals[is_equality] + F.T @ duals[~is_equality]
    is_stationary = np.abs(gradient).max() <= _LOOSE * (1 + np.abs(q).max())
    gap = abs(gradient @ x) + np.abs(duals * excess)[duals != 0].sum()
    return is_feasible and is_stationary and gap <= _LOOSE * (1 + abs(x @ (P @ x / 2 + q)))


class Solver(reduction.Interface):
    """For `problem.solve(solver=Solver())`, on any problem that CVXPY reduces to a QP or an LP.

    It works in float64, except on a TPU. `problem.solve` passes on the options `method`, `tol` and
    `max_steps`, and `problem.solver_stats.extra_stats` is the `Solution` of the reduced problem.

    >>> x = cvxpy.Variable(2)
    >>> problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - [2, 0.5])), [x <= 1])
    >>> print(round(problem.solve(solver=jaxset.cvxpy.Solver()), 9), x.value.round(9))
    1.0 [1.  0.5]
    """

    def __eq__(self, other: Any) -> bool:  # CVXPY forgets its reductions when the solver changes
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        data, inverse = super().apply(problem)
        return data | {"values": reduction.present_values(problem)}, inverse

    def solve_via_data(  # type: ignore[override]
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        given = {k: a for k, a in (solver_opts or {}).items() if k != "use_quad_obj"}
        if unknown := sorted(given.keys() - _OPTIONS):
            raise TypeError(f"jaxset has the options {list(_OPTIONS)}, but got {unknown}.")
        options = read_options(**_OPTIONS | given, warm_start=None, smoothing=0)
        began, program = time.perf_counter(), data[settings.PARAM_PROB]
        cache = {} if solver_cache is None else solver_cache
        known, structure, earlier = cache.get(self.name(), (None, None, None))
        if known is not program or not reduction.has_maps(program):
            structure = structure_of(reduction.reduced(program))
        arrays = {name: a @ data["values"] for name, a in structure.maps.items()}
        arrays = with_matrices(arrays, structure.patterns)
        options = options._replace(warm_start=_start(arrays, earlier if warm_start else None))
        with Precision(jax.default_backend() != "tpu").in_use(), unchecked():
            solution = jax.tree.map(np.array, _solve(arrays, options))
        cache[self.name()] = program, structure, solution

        status, steps = Status(int(solution.status)), int(solution.stats.steps)
        if verbose:
            print(f"jaxset: {status.name} after {steps} steps.")
        duals = row_duals(solution.duals)[structure.places]
        is_far = status == Status.INACCURATE and not _is_nearly_optimal(data, solution.x, duals)
        if is_far or status not in _STATUSES:
            try:
                solution.raise_on_failure()
            except RuntimeError as error:
                raise cvxpy.SolverError(str(error)) from None
        seconds = time.perf_counter() - began
        stats = {settings.SOLVE_TIME: seconds, settings.NUM_ITERS: steps}
        stats[settings.EXTRA_STATS] = solution
        if status == Status.UNBOUNDED:
            return failure_solution(_STATUSES[status], stats)
        if status == Status.INFEASIBLE:
            is_crossed = "h_lower" in arrays and arrays["h_lower"] > arrays["h"]
            duals = row_duals(solution.certificate, is_crossed)[structure.places]
            return failure_solution(
                _STATUSES[status], stats, reduction.by_constraint(program, duals)
            )
        duals = reduction.by_constraint(program, duals)
        value = float(solution.value + arrays["offset"][0])
        return Result(_STATUSES[status], value, {program.x.id: solution.x}, duals, stats)
