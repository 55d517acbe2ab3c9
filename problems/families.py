"""Problems as users write them, and disguises whose effect on the answer is known.

No answer is planted under the solver's assumptions: another solver has to find it.
A family gives one problem with every block, and `unique`, whose product with x is the same for all
minimisers. The places of a family's entries do not depend on the draw.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from problems import workloads


def _problem(q, **given):
    n = len(q)
    absent = dict(P=np.zeros((n, n)), A=np.zeros((0, n)), G=np.zeros((0, n)), b=[], h=[])
    absent |= dict(lb=np.full(n, -np.inf), ub=np.full(n, np.inf), unique=np.eye(n))
    return {key: np.array(a, float) for key, a in (absent | given | dict(q=q)).items()}


def flow(rng, side=5):
    """Two units across a grid, on arcs whose capacities sometimes do not suffice."""
    grid = workloads.grid_path(rng, 1, side)
    capacities = rng.uniform(0.7, 2.5, len(grid["lb"]))
    return _problem(grid["q"][0], A=grid["A"], b=2 * grid["b"], lb=grid["lb"], ub=capacities)


def transport(rng, side=6):
    """Between two histograms, whose totals differ once they are rounded. Half are regularised."""
    sums, n = workloads.matching(rng, 0, side * side)["A"], side * side
    marginals, P = rng.dirichlet(np.ones(side), 2).ravel(), np.eye(n) * rng.choice([0, 3])
    return _problem(rng.random(n), P=P, A=sums, b=marginals, lb=np.zeros(n))


def cart_pole(rng, steps=30):
    """MPC of an unstable system with its states kept, from an exact discretisation."""
    rates = np.zeros((5, 5))  # of position, speed, angle, its rate, and the force
    rates[0, 1] = rates[2, 3] = 1
    rates[1, [2, 4]], rates[3, [2, 4]] = [-1, 1], [rng.uniform(15, 25), -2]
    drift, drive = np.split(scipy.linalg.expm(0.03 * rates)[:4], [4], 1)
    states = np.eye(4 * steps) - np.kron(np.eye(steps, k=-1), drift)
    b = np.pad(drift @ rng.normal(0, 0.1, 4), (0, 4 * steps - 4))
    costs = np.r_[np.tile([1, 0.1, 10, 0.1], steps), np.full(steps, 0.01)]
    ub = np.r_[np.tile([2, np.inf, 0.5, np.inf], steps), np.full(steps, 3)]
    A = np.c_[states, -np.kron(np.eye(steps), drive)]
    return _problem(0 * costs, P=np.diag(costs), A=A, b=b, lb=-ub, ub=ub)


def cvar(rng, assets=8, scenarios=33):
    """The portfolio with the least mean loss in its worst tenth: weights, threshold, excesses."""
    returns = rng.normal(0.05, 0.2, (scenarios, assets))
    kind = np.repeat([0, 1, 2], [assets, 1, scenarios])
    G = -np.c_[returns, np.ones(scenarios), np.eye(scenarios)]
    q, lb = np.array([0, 1, 10 / scenarios])[kind], np.where(kind == 1, -np.inf, 0)
    return _problem(q, G=G, h=np.zeros(scenarios), A=[kind == 0], b=[1], lb=lb)


def arbitrage(rng, assets=12, scenarios=22):
    """The same with short sales. Often a trade gains in every scenario, and there is no minimum."""
    problem = cvar(rng, assets, scenarios)
    problem["lb"][:assets] = -np.inf
    return problem


def svm(rng, points=30, features=5):
    """Only the weights are sure to be unique."""
    drawn = workloads.svm_each(rng, 1, points, features)
    drawn |= dict(q=drawn["q"][0], G=drawn["G"][0])
    return _problem(**drawn, unique=drawn["P"][:features])


def isotonic(rng, n=60):
    drawn = workloads.monotone(rng, 1, n)
    return _problem(drawn["q"][0], P=np.eye(n), G=drawn["G"], h=drawn["h"])


def low_rank_fit(rng, n=40, rank=10):
    """A non-negative fit with more unknowns than data. Only the fitted values are unique."""
    F, y = rng.normal(size=(rank, n)) / 3, rng.normal(size=rank)
    return _problem(rng.choice([0, 0.05]) - y @ F, P=F.T @ F, lb=np.zeros(n), unique=F)


_FAMILIES = flow, transport, cart_pole, cvar, svm, isotonic, low_rank_fit, arbitrage
FAMILIES = {family.__name__: family for family in _FAMILIES}
DISGUISES = ("plain", "loose", "shifted", "units", "twin", "flat", "repeated", "small")


class Disguised(NamedTuple):
    """A problem in variables z, where x = M z - shift. Its value is the first's plus `offset`."""

    problem: dict
    M: np.ndarray
    shift: np.ndarray
    offset: float


def disguised(rng, base, name, is_single):
    """Each has one more variable, equality and inequality, so that all have the same shape."""
    n = len(base["q"])
    M, shift = np.eye(n, n + 1), np.zeros(n)
    lb, ub = np.append(base["lb"], 0), np.append(base["ub"], 0)
    mixes = {key: np.eye(len(base[key]) + 1, len(base[key])) for key in "AG"}  # of the rows
    if name == "loose":
        far = 10 ** rng.uniform(3, 12)
        lb, ub = np.maximum(lb, -far), np.minimum(ub, far)
    elif name == "shifted":
        shift += rng.uniform(-1, 1, n) * (100 if is_single else 1e5)
        lb[:n], ub[:n] = lb[:n] + shift, ub[:n] + shift
    elif name == "units":
        spread = 100 if is_single else 1e5
        units = spread ** rng.uniform(-1, 1, n + 1)
        M, lb, ub = M * units, lb / units, ub / units
        mixes = {k: a * spread ** rng.uniform(-1, 1, a.shape[1]) for k, a in mixes.items()}
    elif name == "twin":  # the first variable is the sum of two
        M[0, n] = 1
        lb[[0, n]], ub[[0, n]] = lb[0] / 2, ub[0] / 2
    elif name == "flat":
        lb[n], ub[n] = -np.inf, np.inf
    elif name == "repeated":
        for mix in mixes.values():
            mix[-1, :1] = rng.choice([1, 3.7])
    elif name == "small":  # so that a bound of 1 stands for none
        size = 10 ** rng.uniform(-15, -3)
        M, lb, ub = M / size, np.maximum(lb * size, -1), np.minimum(ub * size, 1)
    P, q = base["P"], base["q"]
    problem = dict(P=M.T @ P @ M, q=(q - P @ shift) @ M, lb=lb, ub=ub)
    for key, side in ("A", "b"), ("G", "h"):
        problem[key] = mixes[key] @ base[key] @ M
        problem[side] = mixes[key] @ (base[side] + base[key] @ shift)
    problem["h"] = np.where(mixes["G"].any(1), problem["h"], np.inf)
    return Disguised(problem, M, shift, q @ shift - shift @ P @ shift / 2)
