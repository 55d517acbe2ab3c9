"""Judge `jaxset.cvxpy` by Clarabel on random models: status, value, x, feasibility and duals.

Each model goes through a layer, and a QP through `Solver` too. A new shape compiles for seconds,
so most are padded to one shape, and have the layer's maps applied in NumPy. Some run unaltered.
"""

import argparse
import collections
import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import cvxpy as cp
import jax
import numpy as np

import jaxset
from jaxset import Status
from jaxset._cvxpy import solver, terms
from jaxset._cvxpy.structure import row_duals, with_matrices
from jaxset._problem.arguments import Argument
from jaxset._problem.options import Options
from jaxset._regions.polyhedron import blocks_of
from jaxset._smooth import route
from jaxset._smooth.task import Task
from jaxset.cvxpy import CvxpyLayer, Solver
from problems import planted, sparse_workloads
from problems.cvxpy_grammar import POWERS, Answer, Judge, Model

_ABSENT = dict(P=0, q=0, A=0, b=0, G=0, h=np.inf, h_lower=-np.inf, lb=-np.inf, ub=np.inf)
_ABSENT["penalty"] = np.inf
_SLOT = 36  # entries, for all of a model's terms of one kind
_SLOTS = tuple(
    terms.Term(atom, ((_SLOT,),) * (1 + (atom in ("kl_div", "rel_entr"))), least, exponent)
    for atom, least, exponent in [
        *((atom, 0.0, None) for atom in ("entr", "kl_div", "rel_entr", "log")),
        ("log1p", -1.0, None),
        *((atom, None, None) for atom in ("exp", "logistic", *("log_sum_exp", "pnorm") * 3)),
        *(("power", None if p == 4 else 0.0, p) for p in POWERS),
    ]
)
_STATUSES = {Status.OPTIMAL: cp.OPTIMAL, Status.INFEASIBLE: cp.INFEASIBLE}
_STATUSES[Status.UNBOUNDED] = cp.UNBOUNDED
_solve = jax.jit(lambda problem: planted.solve(problem, method="interior"))


def _dense(matrix: jaxset.Sparse) -> np.ndarray:
    return sparse_workloads.as_scipy(matrix).toarray()


def _padded_solve(data: dict, _: object = None, solve: Callable = _solve) -> jaxset.Solution:
    """The spare variables are fixed at zero, and the spare rows are empty."""
    n, sizes = len(data["q"]), {k: len(data.get(k, ())) for k in ("h", "b", "lb", "ub")}
    size = 64 * -(-max(n, *sizes.values()) // 64)
    padded = {k: np.full((size,) * (1 + (k in "PAG")), a, float) for k, a in _ABSENT.items()}
    padded["lb"][n:] = padded["ub"][n:] = 0
    for key in padded.keys() & data.keys():
        given = _dense(data[key]) if key in "PAG" else data[key]
        padded[key][tuple(map(slice, given.shape))] = given
    if "scale" in data:
        padded["P"] = np.eye(size)
    found = jax.device_get(solve(padded))

    def cut(blocks: tuple) -> tuple:
        return blocks._make(a[:k] for a, k in zip(blocks, sizes.values(), strict=True))

    blocks = dict(duals=cut(found.duals), certificate=cut(found.certificate))
    return dataclasses.replace(found, x=found.x[:n], **blocks)


class _Alias(NamedTuple):
    """An argument with a domain, each of whose entries reads one variable."""

    slopes: np.ndarray
    columns: np.ndarray
    f: np.ndarray

    def at(self, x: jax.Array) -> jax.Array:
        return self.slopes * x[self.columns] + self.f


def _slots(model: object, data: dict, size: int) -> tuple[list, list]:
    """The weights and arguments of `_SLOTS`. A spare entry has no weight, or adds nothing."""
    weights, arguments, left = [], [], list(enumerate(model.terms))
    for slot in _SLOTS:
        mine = [a for a in left if (a[1].atom, a[1].exponent) == (slot.atom, slot.exponent)]
        mine = mine if slot.is_elementwise else mine[:1]
        left = [a for a in left if a not in mine]
        weights.append(np.zeros(_SLOT if slot.is_elementwise else 1))
        own = np.hstack([[], *(data[f"weights {i}"] for i, _ in mine)])
        weights[-1][: len(own)] = own
        spare = dict(pnorm=0.0, log_sum_exp=-1e4).get(slot.atom, 1.0) if mine else 1.0
        arguments.append([])
        for k in range(len(slot.shapes)):
            F, f, start = np.zeros((_SLOT, size)), np.full(_SLOT, spare), 0
            for i, term in mine:
                block = _dense(data[f"argument {i} {k}"])
                rows = slice(start, start := start + max(map(math.prod, term.shapes)))
                F[rows, : block.shape[1]], f[rows] = block, data[f"argument {i} {k} shift"]
            alias = _Alias(F.sum(1), np.abs(F).argmax(1), f)
            arguments[-1].append(terms.Argument(F, f) if slot.least is None else alias)
    assert not left
    return weights, arguments


@jax.jit
def _minimize(problem: dict, x0: jax.Array, weights: list, arguments: list) -> jaxset.Solution:
    none = [np.zeros(_SLOT)] * len(_SLOTS)
    f = terms.Objective(_SLOTS, False, problem["P"], problem["q"], weights, arguments, none)
    task = Task(Argument(x0, "x0", True), f, None, "newton")
    return route.minimize(task, blocks_of(planted.region_of(problem)), Options())


def _with_terms(model: object, data: dict) -> jaxset.Solution:
    low, high = np.full((2, len(data["q"])), [[-np.inf], [np.inf]])
    for name, pattern in model.structure.patterns.items():
        if name.startswith(("lb of", "ub of")):
            combine, edge = (np.maximum, low) if name[0] == "l" else (np.minimum, high)
            combine.at(edge, pattern.rows, data[name].values)
    with np.errstate(invalid="ignore"):
        x0 = np.where(np.isfinite(low + high), (low + high) / 2, np.clip(0, low + 1, high - 1))

    def solve(problem: dict) -> jaxset.Solution:
        size = len(problem["q"])
        return _minimize(problem, np.pad(x0, (0, size - len(x0))), *_slots(model, data, size))

    bounds = dict(lb=np.maximum(data["lb"], low), ub=np.minimum(data["ub"], high))
    found = _padded_solve(data | bounds, solve=solve)
    lb, ub = found.duals.lb * (data["lb"] >= low), found.duals.ub * (data["ub"] <= high)
    return dataclasses.replace(found, duals=found.duals._replace(lb=lb, ub=ub))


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
    data = with_matrices(data, patterns)
    solution = _with_terms(model, data) if model.terms else _padded_solve(data)
    scale = data.get("scale", [1])[0]
    entries = np.r_[0, solution.x, scale * row_duals(solution.duals)[places]]
    value = scale * solution.value + data["offset"][0]
    if "whole x" in data:
        shift = data["whole x shift"]
        value += shift @ (_dense(data["whole P"]) @ shift / 2 + data["whole q"])
    value *= model.sign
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


def faults(seed: int, is_padded: bool, is_smooth: bool = False) -> tuple[str, list[str]]:
    """A model's status by Clarabel, and what each route got wrong."""
    try:
        judge = Judge(model := Model(seed, is_smooth))
        routes = (by_a_layer,) if is_smooth else (by_the_solver, by_a_layer)
        found = {by.__name__: judge.fault(by(model, is_padded)) for by in routes}
    except cp.SolverError:
        if not is_smooth:
            raise
        return "beyond Clarabel", []
    name = f"{'smooth ' * is_smooth}seed {seed}"
    status = "at a kink" if judge.is_at_a_kink else judge.status
    return status, [f"{name}, {route}: {text}" for route, text in found.items() if text]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.cvxpy_soak", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--unaltered", type=int, default=40, help="how many are not padded")
    parser.add_argument("--smooth", action="store_true", help="with terms that are not quadratic")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tally = collections.Counter[str]()
    for i in range(options.count):
        status, found = faults(options.first + i, i >= options.unaltered, options.smooth)
        tally.update([status, *["faults"] * len(found)])
        if i < options.unaltered:
            jax.clear_caches()  # a process has room for only some dozens of compiled solvers
        for line in found:
            print(line, flush=True)
    print(f"{options.count} models with CVXPY {cp.__version__}: {dict(tally)}")
    return int(tally["faults"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
