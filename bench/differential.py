"""Judge jaxset by HiGHS and PIQP, on the families of `problems/families.py` in each disguise.

The peers solve each problem undisguised and in float64. They solve it again a step to either side
along a random direction, which gives a derivative, and shows how far rounding may move the answer.
No tolerance depends on what jaxset returns.
"""

import argparse
import collections
import copy
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import scipy.optimize

from bench.timing import header, row
from jaxset import Solution, Sparse, Status
from jaxset._batch import tuning
from problems import barrier, planted
from problems.families import DISGUISES, FAMILIES, Disguised, disguised

FAULTS = ("status", "value", "x", "gradient", "smoothed", "vertex")
_TOL = dict(float32=1e-3, float64=1e-6)  # far above rounding, and in float64 above PIQP's error
_SLOPE_TOL = dict(float32=2e-2, float64=2e-3)  # the differences themselves are good to 2e-4
_STEP = 1e-3
_SMOOTHING = 0.01
_SAME_BARRIER = ("plain", "shifted", "units")  # the other disguises change its terms
_BOXED = ("loose", "small")
STATEMENTS = ("dense", "sparse", "one-sided", "lp", "sparse lp")


def by_a_peer(p: dict) -> np.ndarray | Status | None:
    """x, or `INFEASIBLE` or `UNBOUNDED`, or None if the peer fails."""
    is_linear, bounds = not p["P"].any(), np.c_[p["lb"], p["ub"]]
    lp = scipy.optimize.linprog(p["q"] * is_linear, p["G"], p["h"], p["A"], p["b"], bounds)
    if lp.status or is_linear:
        return {2: Status.INFEASIBLE, 3: Status.UNBOUNDED}.get(lp.status, lp.x)
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
    P, A, G = (np.asfortranarray(p[key]) for key in "PAG")
    solver.setup(P=P, c=p["q"], A=A, b=p["b"], G=G, h_u=p["h"], x_l=p["lb"], x_u=p["ub"])
    return solver.result.x.copy() if solver.solve() == piqp.PIQP_SOLVED else None


def _direction(p: dict, costs: np.ndarray, move: np.ndarray) -> dict:
    """The rows move together, so that dependent ones stay consistent."""
    return dict(q=costs, b=p["A"] @ move, h=p["G"] @ move)


class Known(NamedTuple):
    """What the peers say of one problem. The loss is `weights @ x`."""

    base: dict
    x: np.ndarray | Status  # a status if there is no minimiser
    weights: np.ndarray
    costs: np.ndarray  # of the direction
    move: np.ndarray
    sensitivity: float = 0  # of the unique part of x, along the direction
    slope: float | None = None  # None at a kink
    smoothed: np.ndarray | None = None  # the gradient in q


def known(rng: np.random.Generator, family: str) -> Known:
    """A problem on which the peers succeed, and whose status a step does not change."""
    while True:
        base = FAMILIES[family](rng)
        U, (costs, move) = base["unique"], rng.normal(size=(2, len(base["q"]))) / 10
        # Costs outside the span of `unique` would decide between the minimisers.
        costs, weights = costs[: len(U)] @ U, rng.normal(size=len(U)) @ U
        step = _direction(base, costs, move)
        moved = (base | {k: base[k] + t * a for k, a in step.items()} for t in (-_STEP, 0, _STEP))
        points = list(map(by_a_peer, moved))
        if isinstance(points[0], Status) and all(x is points[0] for x in points):
            return Known(base, points[0], weights, costs, move)
        if all(isinstance(x, np.ndarray) for x in points):
            break
    rates = np.diff(points, axis=0) / _STEP
    sensitivity = np.abs(rates @ U.T).max()
    is_smooth = np.abs((rates[0] - rates[1]) @ U.T).max() <= 2e-4 and sensitivity < 100
    slope = rates.mean(0) @ weights if is_smooth else None
    return Known(
        base, points[1], weights, costs, move, sensitivity, slope, _smoothed(base, weights)
    )


@np.errstate(all="ignore")
def _smoothed(base: dict, weights: np.ndarray) -> np.ndarray | None:
    try:
        return barrier.slope(base, _SMOOTHING, weights)
    except (ArithmeticError, ValueError):  # the barrier has no minimiser
        return None


def _one_sided(p: dict) -> dict:
    """With only G, h and ub. An equality is two rows, and a lower bound is one."""
    identity = jnp.broadcast_to(jnp.eye(p["q"].shape[-1], dtype=p["q"].dtype), p["P"].shape)
    G = jnp.concatenate([p["G"], p["A"], -p["A"], -identity], -2)
    h = jnp.concatenate([p["h"], p["b"], -p["b"], -p["lb"]], -1)
    return dict(P=p["P"], q=p["q"], G=G, h=h, ub=p["ub"])


def _loss(varied: dict, problem: dict, weights: jax.Array, statement: str, **options) -> tuple:
    problem = _one_sided(problem | varied) if statement == "one-sided" else problem | varied
    method = "interior" if "sparse" in statement else "auto"
    solution = planted.solve(problem, is_linear="lp" in statement, method=method, **options)
    return (solution.x_or(0) * weights).sum(), solution


@functools.partial(jax.jit, static_argnums=2)
def _with_gradients(problem: dict, weights: jax.Array, statement: str) -> tuple:
    gradient = functools.partial(jax.grad(_loss, has_aux=True), statement=statement)
    slopes, solution = gradient({key: problem[key] for key in "qbh"}, problem, weights)
    smoothed, _ = gradient(dict(q=problem["q"]), problem, weights, smoothing=_SMOOTHING)
    return solution, slopes, smoothed["q"]


def _objective(p: dict, x: np.ndarray) -> tuple[float, float]:
    """Its value, and the size of its terms."""
    return x @ (p["P"] @ x / 2 + p["q"]), 1 + abs(x) @ (abs(p["P"]) @ abs(x) / 2 + abs(p["q"]))


def _violation(p: dict, x: np.ndarray) -> float:
    return np.r_[abs(p["A"] @ x - p["b"]), p["G"] @ x - p["h"], p["lb"] - x, x - p["ub"]].max()


def _verdict_in_a_box(p: dict, solution: Solution, tol: float) -> str:
    """For an LP that only its loose bounds stop. The peer solves it in their unit."""
    if solution.status != Status.OPTIMAL:
        return "status"
    unit, h = p["ub"].max(), np.where(p["h"] < np.inf, p["h"], 1)
    x = by_a_peer(p | {key: p[key] / unit for key in ("b", "lb", "ub")} | dict(h=h / unit))
    least, terms = _objective(p, x * unit)
    return "right" if abs(solution.value - least) <= tol * terms else "value"


def verdict(truth: Known, name: str, form: Disguised, dtype: str, found: tuple) -> str:
    """The first fault of one answer, or "undecided", or "right"."""
    (solution, slopes, smoothed), base, tol = found, truth.base, _TOL[dtype]
    if planted.undecided(solution):
        return "undecided"
    if truth.x is Status.UNBOUNDED and name in _BOXED:
        return _verdict_in_a_box(form.problem, solution, tol)
    if solution.status != (truth.x if isinstance(truth.x, Status) else Status.OPTIMAL):
        return "status"
    if isinstance(truth.x, Status):
        return "right"
    inverse, U = np.linalg.pinv(form.M), base["unique"]
    x, size = form.M @ np.float64(solution.x) - form.shift, 1 + np.abs(truth.x).max()
    least, terms = _objective(base, truth.x)
    stated_terms = _objective(form.problem, inverse @ (truth.x + form.shift))[1]
    if not abs(solution.value - form.offset - least) <= tol * max(terms, stated_terms):
        return "value"
    # The rounding of P would bend a flat direction, along which x may be as far as the shift.
    curved = x if len(U) == len(x) else np.linalg.pinv(U) @ (U @ x)
    value = curved @ base["P"] @ curved / 2 + base["q"] @ x
    if not (abs(value - least) <= tol * terms and _violation(base, x) <= tol * size):
        return "value"
    if not np.abs(U @ (x - truth.x)).max() <= tol * (size + truth.sensitivity):
        return "x"
    step = _direction(form.problem, truth.costs @ form.M, inverse @ truth.move)
    slope, tol = sum(slopes[key] @ a for key, a in step.items()), _SLOPE_TOL[dtype]
    allowed = tol * np.linalg.norm(truth.weights) * (0.1 + truth.sensitivity)
    if not np.isfinite(slope) or (truth.slope is not None and abs(slope - truth.slope) > allowed):
        return "gradient"
    if truth.smoothed is not None and name in _SAME_BARRIER:
        error = np.abs(form.M @ smoothed - truth.smoothed).max()
        return "right" if error <= tol * np.abs(truth.smoothed).max() else "smoothed"
    return "right" if np.isfinite(smoothed).all() else "smoothed"


def verdicts(
    rng: np.random.Generator, truths: list[Known], dtype: str, statement: str, disguises=DISGUISES
) -> collections.Counter:
    """How often each disguise got each verdict. They are all solved in one batch."""
    is_linear = "lp" in statement
    truths = [truth for truth in truths if not (is_linear and truth.base["P"].any())]
    if not truths:
        return collections.Counter()
    cases = [
        (truth, name, disguised(rng, truth.base, name, dtype == "float32"))
        for truth, name in itertools.product(truths, disguises)
    ]
    problem = planted.stack([form.problem for _, _, form in cases], dtype)
    problem |= {key: Sparse(problem[key]) for key in "PAG" if "sparse" in statement}
    weights = np.array([truth.weights @ form.M for truth, _, form in cases], dtype)
    found = jax.device_get(_with_gradients(problem, weights, statement))
    counts: collections.Counter = collections.Counter()
    for i, (truth, name, form) in enumerate(cases):
        one = jax.tree.map(lambda a, i=i: a[i], found)
        kind = verdict(truth, name, form, dtype, one)
        if is_linear and kind == "right" and one[0].status == Status.OPTIMAL:
            units = 1 / np.where(form.M.any(0), np.abs(form.M).max(0), 1)
            kind = kind if planted.is_a_vertex(form.problem, one[0].x, units) else "vertex"
        counts[name, kind] += 1
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.differential", description=__doc__)
    parser.add_argument("--count", type=int, default=500, help="of each family, before disguises")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    parser.add_argument("--statements", nargs="+", choices=STATEMENTS, default=STATEMENTS)
    parser.add_argument("--as-on-a-tpu", action="store_true", help="withhold float64 arithmetic")
    options = parser.parse_args()
    if options.as_on_a_tpu:
        tuning.CPU = tuning.CPU._replace(has_float64=False)
    jax.config.update("jax_enable_x64", True)
    kinds = "right", "undecided", *FAULTS
    header("family", "dtype", "statement", *kinds, "where")
    faults = 0
    for family in options.families:
        rng = np.random.default_rng([options.seed, list(FAMILIES).index(family)])
        truths = [known(rng, family) for _ in range(options.count)]
        for dtype, statement in itertools.product(options.dtypes, options.statements):
            counts = verdicts(copy.deepcopy(rng), truths, dtype, statement)
            totals = [sum(counts[name, kind] for name in DISGUISES) for kind in kinds]
            where = (f"{name} {kind} {k}" for (name, kind), k in counts.items() if kind != "right")
            row(family, dtype, statement, *totals, ", ".join(sorted(where)))
            faults += sum(totals[2:])
            jax.clear_caches()
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
