"""The problems that people put inside models, at any size.

Each function gives NumPy arrays under the names that `solve_qp` and `Polyhedron` use. Without `P`,
the problem is the projection of -q. An array with no batch axis is shared.
"""

import numpy as np

from problems.planted import sphere


def polyhedra(rng, batch, n=3, r=20, each=True):
    """The paper's: unit rows with h = 1, for each problem or shared, and points at distance 10."""
    G = sphere(rng, batch, r, n) if each else sphere(rng, r, n)
    return dict(q=-10 * sphere(rng, batch, n), G=G, h=np.ones(r))


def learned_solver(rng, batch=1024, n=100):
    """The layer of DC3 (Donti, Rolnick and Kolter, 2021): an input is the equalities' side."""
    A, G = rng.normal(size=(2, n // 2, n))
    reach = np.abs(G @ np.linalg.pinv(A)).sum(1)  # so that every such input is feasible
    q, b = -rng.normal(size=(batch, n)), rng.uniform(-1, 1, (batch, len(A)))
    return dict(q=q, G=G, h=reach, A=A, b=b)


def large_solver(rng, batch=128, n=600):
    return learned_solver(rng, batch, n)


def _budget(n, total, cap):
    return dict(A=np.ones((1, n)), b=np.full(1, total), lb=np.zeros(n), ub=np.full(n, cap))


def capped_simplex(rng, batch=1024, n=200):
    """A soft choice of the best twentieth of the scores."""
    return dict(q=-rng.normal(size=(batch, n))) | _budget(n, n / 20, 1.0)


def entropic_transport(rng, batch=16, side=24):
    """For `minimize` of `free_energy`: move mass between two random sets of points in a square."""
    sources, sinks = rng.uniform(size=(2, batch, side, 2))
    c = np.square(sources[:, :, None] - sinks[:, None]).sum(-1).reshape(batch, -1)
    A = np.r_[np.repeat(np.eye(side), side, 1), np.tile(np.eye(side), side)]
    return dict(c=c, A=A, b=np.full(2 * side, 1 / side), lb=np.zeros(side * side))


def attention(rng, batch=4096, n=32):
    """Sparsemax with a cap. Past the first four scores, one in four is masked."""
    scores = rng.normal(size=(batch, n))
    scores[:, 4:] = np.where(rng.random((batch, n - 4)) < 1 / 4, -1e9, scores[:, 4:])
    return dict(q=-scores) | _budget(n, 1.0, 0.3)


def matching(rng, batch=512, n=100):
    """Project onto the doubly stochastic matrices. Their equalities are dependent."""
    side = round(n**0.5)
    cells = np.indices((side, side)).reshape(2, 1, -1)
    sums = (cells == np.arange(side)[:, None]).reshape(2 * side, -1).astype(float)
    q = -rng.normal(size=(batch, side * side)) / 2
    return dict(q=q, A=sums, b=np.ones(len(sums)), lb=np.zeros(side * side))


def monotone(rng, batch=1024, n=64):
    """The nearest rising sequence to a ramp with noise."""
    steps = np.eye(n - 1, n) - np.eye(n - 1, n, 1)
    return dict(q=-np.linspace(0, 3, n) - rng.normal(size=(batch, n)), G=steps, h=np.zeros(n - 1))


def _portfolio(rng, batch, assets):
    n = assets[-1]
    loadings, own = 0.1 * rng.normal(size=(*assets, 5)), rng.uniform(0.01, 0.09, assets)
    risk = loadings @ loadings.mT + own[..., None] * np.eye(n)
    sectors = dict(G=np.eye(5)[np.arange(n) % 5].T.copy(), h=np.full(5, 0.25))
    returns = rng.normal(0.05, 0.03, (batch, n))
    return dict(P=4 * risk, q=-returns) | sectors | _budget(n, 1.0, 5 / n)


def portfolio(rng, batch=1024, n=50):
    """Mean-variance weights under a five-factor risk, with limits on assets and sectors."""
    return _portfolio(rng, batch, (n,))


def large_portfolio(rng, batch=128, n=300):
    return portfolio(rng, batch, n)


def portfolio_each(rng, batch=512, n=50):
    """The same with its own risk for each problem."""
    return _portfolio(rng, batch, (batch, n))


def control(rng, batch=1024, n=30):
    """Model predictive control of six masses on springs, in its three forces at each step."""
    import scipy.linalg  # the other workloads need NumPy alone

    horizon, stiffness = n // 3, scipy.linalg.toeplitz([-2.0, 1, 0, 0, 0, 0])
    rates = np.zeros((15, 15))  # of positions, velocities and forces
    rates[:6, 6:12], rates[6:12, :6] = np.eye(6), stiffness
    rates[6:12, 12:] = np.repeat(np.eye(3), 2, 0) * np.resize([1, -1], (6, 1))
    drift, drive = np.split(scipy.linalg.expm(rates / 2)[:12], [12], 1)
    coasting, driven = [rng.uniform(-1, 1, (batch, 12))], [np.zeros((12, n))]
    for step in range(horizon):
        coasting.append(coasting[-1] @ drift.T)
        driven.append(drift @ driven[-1] + drive @ np.eye(3, n, 3 * step))
    coasting, driven = np.stack(coasting[1:], 1), np.stack(driven[1:])
    response, positions = driven.reshape(-1, n), coasting[..., :6].reshape(batch, -1)
    # The walls are a little nearer than the masses would swing by themselves.
    early, ever = (np.abs(a).max(1, keepdims=True) for a in (positions[:, :18], positions))
    wall = np.maximum(1.155 * early, 0.99 * ever)
    cost = dict(P=response.T @ response + np.eye(n), q=coasting.reshape(batch, -1) @ response)
    walls = dict(G=driven[:, :6].reshape(-1, n), h=wall - positions, h_lower=-wall - positions)
    return cost | walls | dict(lb=np.full(n, -0.5), ub=np.full(n, 0.5))


def unmixing(rng, batch=8192, n=16):
    """The non-negative mixture of overlapping spectra that best explains each pixel."""
    gaps = np.subtract.outer(np.linspace(0, 1, n), np.linspace(0, 1, 100))
    spectra = np.exp(-np.square(gaps * n / 1.2))
    amounts = rng.random((batch, n)) * (rng.random((batch, n)) < 0.3)
    pixels = amounts @ spectra + rng.normal(0, 0.05, (batch, 100))
    return dict(P=spectra @ spectra.T, q=-pixels @ spectra.T, lb=np.zeros(n))


def few_shot_svm(rng, batch=32, n=125):
    """The dual of a five-way support vector machine, as in MetaOptNet (Lee and others, 2019)."""
    labels = np.resize(np.eye(5), (n // 5, 5))
    scatter, centres = rng.normal(size=(batch, len(labels), 64)), rng.normal(size=(batch, 5, 64))
    features = (scatter + labels @ centres) / 4
    P = np.kron(features @ features.mT, np.eye(5)) + np.eye(n)
    sums = dict(A=np.repeat(np.eye(len(labels)), 5, 1), b=np.zeros(len(labels)))
    return dict(P=P, q=-np.ones((batch, 1)) * labels.ravel(), ub=labels.ravel() / 10) | sums


def dense_layer(rng, batch=128, n=100):
    """The random layers that OptNet was timed on (Amos and Kolter, 2017). Nothing is shared."""
    factor, G = rng.random((batch, n, n)), rng.normal(size=(batch, n, n))
    h = np.einsum("brn,bn->br", G, rng.normal(size=(batch, n))) + rng.random((batch, n))
    return dict(P=factor @ factor.mT + np.eye(n) / 1000, q=rng.normal(size=(batch, n)), G=G, h=h)


def safety_filter(rng, batch=4096, n=4):
    """The nearest action within a box that the obstacles around each state allow."""
    q, G = -rng.normal(size=(batch, n)), rng.normal(size=(batch, 2 * n, n))
    return dict(q=q, G=G, h=rng.exponential(size=(batch, 2 * n)), lb=-np.ones(n), ub=np.ones(n))


def _lp(costs, **blocks):
    n = costs.shape[-1]
    return dict(P=np.zeros((n, n)), q=costs, lb=np.zeros(n), **blocks)


def grid_path(rng, batch=1024, side=5):
    """A unit of flow from corner to corner of a grid, going east or south, at least cost."""
    steps, stays = np.eye(side, side - 1) - np.eye(side, side - 1, -1), np.eye(side)
    outflow = np.hstack([np.kron(stays, steps), np.kron(steps, stays)])
    supply = np.r_[1.0, np.zeros(side * side - 2), -1.0]
    return _lp(rng.uniform(0.1, 2, (batch, outflow.shape[1])), A=outflow, b=supply)


def wide_grid_path(rng, batch=256, side=12):
    return grid_path(rng, batch, side)


def assignment(rng, batch=256, side=12):
    """Give each worker one job. Far more rows are tight at the answer than there are variables."""
    sums = matching(rng, 0, side * side)
    return _lp(rng.random((batch, side * side)), A=sums["A"], b=sums["b"])


def knapsack(rng, batch=512, n=100):
    """Shares of items with predicted values, within five capacities."""
    sizes, values = rng.uniform(3, 8, (5, n)), rng.uniform(1, 10, (batch, n))
    return _lp(-values, G=sizes, h=0.3 * sizes.sum(1), ub=np.ones(n))


def packing_each(rng, batch=128, n=60):
    """A dense LP whose rows differ between problems."""
    G, h = rng.random((batch, n // 2, n)), rng.uniform(1, 2, (batch, n // 2))
    return _lp(-rng.random((batch, n)), G=G, h=h)


def turnover(rng, batch=256, assets=50):
    """A portfolio that pays to trade. The second half of x bounds the change in each weight."""
    plain, held = _portfolio(rng, batch, (assets,)), rng.dirichlet(np.ones(assets), batch)
    trades = dict(G=np.kron([[1.0, -1], [-1, -1]], np.eye(assets)), h=np.c_[held, -held])
    q = np.c_[plain["q"], np.full_like(held, 0.01)]
    budget = dict(A=np.repeat([[1.0, 0]], assets, 1), b=np.ones(1))
    lb = np.repeat([0, -np.inf], assets)
    return dict(P=np.pad(plain["P"], (0, assets)), q=q, lb=lb) | trades | budget


def svm_each(rng, batch=64, points=80, features=16):
    """A soft-margin classifier for each task: x is the weights, an offset, and the slacks."""
    labels, drift = rng.choice([-1.0, 1], (batch, points, 1)), rng.normal(size=(batch, 1, features))
    signed = labels * rng.normal(size=(batch, points, features)) + 0.4 * drift
    G = -np.concatenate([signed, labels, np.eye(points) + 0 * labels], -1)
    kind = np.repeat([0, 1, 2], [features, 1, points])
    costs = dict(P=np.diag(1.0 * (kind == 0)), q=np.ones((batch, 1)) * (kind == 2))
    return costs | dict(G=G, h=-np.ones(points), lb=np.where(kind == 2, 0, -np.inf))


def trading(rng, batch=256, assets=50):
    """`turnover` with a soft row for each trade, in place of the second half of x."""
    whole = turnover(rng, batch, assets)
    held = whole["h"][:, :assets]
    trades = dict(G=np.eye(assets), h=held, h_lower=held, penalty=np.full(assets, 0.01))
    budget = dict(A=np.ones((1, assets)), b=whole["b"], lb=np.zeros(assets))
    return dict(P=whole["P"][:assets, :assets], q=whole["q"][:, :assets]) | trades | budget


def hinge_each(rng, batch=64, points=80, features=16):
    """`svm_each` with soft rows in place of the slacks."""
    whole, n = svm_each(rng, batch, points, features), features + 1
    hinges = dict(G=whole["G"][..., :n], h=whole["h"], penalty=np.ones(points))
    return dict(P=whole["P"][:n, :n], q=whole["q"][:, :n]) | hinges


_LINEAR = (grid_path, wide_grid_path, assignment, knapsack, packing_each, turnover, svm_each)
LINEAR = {make.__name__: make for make in _LINEAR}
SOFT = dict(trading=(trading, turnover), hinge_each=(hinge_each, svm_each))  # and with slacks
SHARED = (learned_solver, large_solver, capped_simplex, matching, monotone, portfolio)
SHARED += (large_portfolio, control, unmixing)
EACH = (portfolio_each, few_shot_svm, dense_layer, safety_filter)
ALL = {make.__name__: make for make in SHARED + EACH}
