"""Judge `jaxset.cvxpy` by Clarabel on random models: status, value, x, feasibility and duals.

Each model goes through `Solver` and through a layer. A new shape compiles for seconds, so most have
their reduced QP padded to one shape, and the layer's maps applied in NumPy. Some run unaltered.
"""

import argparse
import collections
import contextlib
import dataclasses
import warnings
from unittest import mock

import cvxpy as cp
import jax
import numpy as np

import jaxset
from jaxset import Status
from jaxset._cvxpy import solver
from jaxset._cvxpy.structure import row_duals
from jaxset.cvxpy import CvxpyLayer, Solver
from problems import planted, sparse_workloads
from problems.cvxpy_grammar import Answer, Judge, Model

_ABSENT = dict(P=0, q=0, A=0, b=0, G=0, h=np.inf, h_lower=-np.inf, lb=-np.inf, ub=np.inf)
_STATUSES = {Status.OPTIMAL: cp.OPTIMAL, Status.INFEASIBLE: cp.INFEASIBLE}
_STATUSES[Status.UNBOUNDED] = cp.UNBOUNDED
_solve = jax.jit(lambda problem: planted.solve(problem, method="interior"))


def _padded_solve(data: dict, *_: object) -> jaxset.Solution:
    """The spare variables are fixed at zero, and the spare rows are empty."""
    n, sizes = len(data["q"]), {k: len(data.get(k, ())) for k in ("h", "b", "lb", "ub")}
    size = 64 * -(-max(n, *sizes.values()) // 64)
    padded = {k: np.full((size,) * (1 + (k in "PAG")), a, float) for k, a in _ABSENT.items()}
    padded["lb"][n:] = padded["ub"][n:] = 0
    for key in padded.keys() & data.keys():
        given = sparse_workloads.as_scipy(data[key]).toarray() if key in "PAG" else data[key]
        padded[key][tuple(map(slice, given.shape))] = given
    found = jax.device_get(_solve(padded))

    def cut(blocks: tuple) -> tuple:
        return blocks._make(a[:k] for a, k in zip(blocks, sizes.values(), strict=True))

    blocks = dict(duals=cut(found.duals), certificate=cut(found.certificate))
    return dataclasses.replace(found, x=found.x[:n], **blocks)


def by_the_solver(model: Model, is_padded: bool) -> Answer:
    padding = mock.patch.object(solver, "_solve", _padded_solve)
    with padding if is_padded else contextlib.nullcontext():
        try:
            with warnings.catch_warnings(action="ignore"):  # that a quad_form is not DPP
                model.problem.solve(solver=Solver())
        except cp.SolverError as error:
            return Answer(str(error), np.nan, [], [])
    points, duals = [v.value for v in model.variables], [c.dual_value for c in model.constraints]
    return Answer(model.problem.status, model.problem.solution.opt_val, points, duals)


def _in_numpy(layer: CvxpyLayer, values: list) -> tuple[list, jaxset.Solution]:
    model, flat = layer._model, np.hstack([*map(np.ravel, values), 1])
    maps, patterns, places = model.structure
    data = {name: a @ flat for name, a in maps.items()}
    data |= {k: jaxset.Sparse.tree_unflatten(pattern, [data[k]]) for k, pattern in patterns.items()}
    solution = _padded_solve(data)
    entries = np.r_[0, solution.x, row_duals(solution.duals)[places]]
    value = model.sign * (solution.value + data["offset"][0])
    return [entries[at] for at in model.places], dataclasses.replace(solution, value=value)


def by_a_layer(model: Model, is_padded: bool) -> Answer:
    parameters, count = model.problem.parameters(), len(model.variables)
    wanted = model.variables + [c.dual_variables[0] for c in model.constraints]
    try:
        layer, values = CvxpyLayer(model.problem, parameters, wanted), [p.value for p in parameters]
    except ValueError as error:
        return Answer(str(error), np.nan, [], [])
    found, solution = _in_numpy(layer, values) if is_padded else layer.solve(*values)
    status, found = Status(int(solution.status)), list(map(np.asarray, found))
    name = _STATUSES.get(status, status.name)
    return Answer(name, float(solution.value), found[:count], found[count:])


def faults(seed: int, is_padded: bool) -> tuple[str, list[str]]:
    """A model's status by Clarabel, and what each route got wrong."""
    judge = Judge(model := Model(seed))
    found = {by.__name__: judge.fault(by(model, is_padded)) for by in (by_the_solver, by_a_layer)}
    return judge.status, [f"seed {seed}, {route}: {text}" for route, text in found.items() if text]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.cvxpy_soak", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--unaltered", type=int, default=40, help="how many are not padded")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tally = collections.Counter[str]()
    for i in range(options.count):
        status, found = faults(options.first + i, is_padded=i >= options.unaltered)
        tally.update([status, *["faults"] * len(found)])
        if i < options.unaltered:
            jax.clear_caches()  # a process has room for only some dozens of compiled solvers
        for line in found:
            print(line, flush=True)
    print(f"{options.count} models with CVXPY {cp.__version__}: {dict(tally)}")
    return int(tally["faults"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
