"""Parametrised CVXPY problems. Each gives the problem, its parameters and variables, and values.

A value with one axis more than its parameter is a batch.
"""

import cvxpy as cp
import numpy as np


def lasso(rng, batch, rows=30, n=20):
    x, b, weight = cp.Variable(n), cp.Parameter(rows), cp.Parameter(nonneg=True)
    A = rng.normal(size=(rows, n))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x)))
    return problem, [b, weight], [x], [rng.normal(size=(batch, rows)), np.array(2.0)]


def huber_fit(rng, batch, rows=30, n=5):
    x, A, b = cp.Variable(n), cp.Parameter((rows, n)), cp.Parameter(rows)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ x - b)) + cp.sum_squares(x) / 10))
    values = [rng.normal(size=(batch, rows, n)), rng.standard_t(2, size=(batch, rows))]
    return problem, [A, b], [x], values


def portfolio(rng, batch, n=30):
    """The best holdings after the cost of trading from the present ones."""
    w, returns, held = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    factors = rng.normal(size=(n, 5))
    risk = cp.quad_form(w, factors @ factors.T / 5 + np.eye(n))
    gain = returns @ w - risk - cp.norm1(w - held) / 10
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0, w <= 0.2])
    values = [rng.normal(size=(batch, n)) / 3, rng.dirichlet(np.ones(n), batch)]
    return problem, [returns, held], [w], values


def matrix_variable(rng, batch, shape=(5, 7)):
    """The nearest matrix whose rows are shares, with limits on the sum of each column."""
    X, Y = cp.Variable(shape, nonneg=True), cp.Parameter(shape)
    totals = cp.sum(X, axis=0)
    rows = [cp.sum(X, axis=1) == 1, totals <= 0.95, totals >= 0.35]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - Y)), rows)
    return problem, [Y], [X], [rng.normal(size=(batch, *shape)) / 2]


def control(rng, batch, steps=150, states=4, inputs=2):
    """MPC of a system on the edge of stability, with limits on its inputs."""
    x, u = cp.Variable((steps + 1, states)), cp.Variable((steps, inputs))
    A, B = np.linalg.qr(rng.normal(size=(states, states)))[0], rng.normal(size=(states, inputs))
    start = cp.Parameter(states)
    rows = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T / 4, u <= 0.5, u >= -0.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), rows)
    return problem, [start], [u, x], [2 * rng.normal(size=(batch, states))]


def capped_softmax(rng, batch, n=20):
    x, scores, caps = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    gain = scores @ x + cp.sum(cp.entr(x))
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(x) == 1, x <= caps])
    values = [2 * rng.normal(size=(batch, n)), rng.uniform(2, 4, n) / n]
    return problem, [scores, caps], [x], values


def multi_label(rng, batch, n=20, labels=3):
    """The limited multi-label layer of Amos, Koltun and Kolter (2019)."""
    x, scores = cp.Variable(n), cp.Parameter(n)
    gain = scores @ x + cp.sum(cp.entr(x) + cp.entr(1 - x))
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(x) == labels])
    return problem, [scores], [x], [3 * rng.normal(size=(batch, n))]


def log_growth(rng, batch, outcomes=20, n=6, fixed_returns=False):
    """Kelly's bets, given the chance of each outcome and what each asset returns in it."""
    x, chances = cp.Variable(n), cp.Parameter(outcomes, nonneg=True)
    values = [rng.dirichlet(np.full(outcomes, 3), batch), rng.lognormal(0, 0.5, (outcomes, n))]
    returns = values.pop() if fixed_returns else cp.Parameter((outcomes, n))
    problem = cp.Problem(cp.Maximize(chances @ cp.log(returns @ x)), [cp.sum(x) == 1, x >= 0])
    return problem, [chances, returns][: len(values)], [x], values


def logistic_fit(rng, batch, rows=40, n=5):
    w, points, ridge = cp.Variable(n), cp.Parameter((rows, n)), cp.Parameter(nonneg=True)
    loss = cp.sum(cp.logistic(-points @ w)) / rows + ridge * cp.sum_squares(w)
    problem = cp.Problem(cp.Minimize(loss), [w >= -0.5, w <= 0.5])
    values = [rng.normal(size=(batch, rows, n)) + rng.normal(size=n) / 2, np.array(0.01)]
    return problem, [points, ridge], [w], values


def norm_fit(rng, batch, rows=30, n=8):
    x, A, b = cp.Variable(n), cp.Parameter((rows, n)), cp.Parameter(rows)
    problem = cp.Problem(cp.Minimize(cp.norm(A @ x - b) + cp.norm1(x) / 4), [x >= -0.1])
    return problem, [A, b], [x], [rng.normal(size=(rows, n)), rng.normal(size=(batch, rows))]


MODELS = (lasso, huber_fit, portfolio, matrix_variable, control)
SMOOTH_MODELS = (capped_softmax, multi_label, log_growth, logistic_fit, norm_fit)


def by_clarabel(problem, parameters, variables, values, index):
    """The variables and the value of one problem of the batch, at Clarabel's tightest."""
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value[index] if np.ndim(value) > parameter.ndim else value
    tolerances = dict(tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-14, tol_ktratio=1e-12)
    value = problem.solve(cp.CLARABEL, **tolerances)
    return [variable.value for variable in variables], value
