"""The derivative of a log barrier's minimiser, in NumPy, as a judge of `smoothing`."""

import numpy as np
import scipy.linalg

from problems import planted


def _rows(problem):
    """All the inequalities as Gx <= h, and independent equalities."""
    C, sides, least, _ = planted.as_rows(problem, ())
    is_equality = least < 0
    is_inequality = ~is_equality & (sides < np.inf)
    A, b = C[is_equality], sides[is_equality]
    if len(A):  # of dependent rows, those with the least sides are the most exact
        size = np.abs(b) + 1e-10
        kept = scipy.linalg.qr(A.T / size, pivoting=True)[2][: np.linalg.matrix_rank(A)]
        A, b = A[kept], b[kept]
    return C[is_inequality], sides[is_inequality], A, b


def slope(problem, mu, weights):
    """The gradient in q of `weights @ x`, for one problem of hard, one-sided rows."""
    (G, h, A, b), P, q = _rows(problem), problem["P"], problem["q"]
    n, r, C = len(q), len(G), np.vstack([G, A])

    def solve(right):
        system = np.block([[P, C.T], [C, -np.diag(np.r_[slack / y[:r], 0 * b])]])
        factor, found = scipy.linalg.lu_factor(system), np.zeros(len(right), np.longdouble)
        for _ in range(3):
            found += scipy.linalg.lu_solve(factor, (right - system @ found).astype(float))
        return np.split(found.astype(float), [n])

    x, slack, y = np.zeros(n), np.ones(r), np.r_[np.ones(r), 0 * b]
    for _ in range(300):
        growth = max(mu, slack @ y[:r] / r / 5) / (slack * y[:r]) - 1
        dx, dy = solve(np.r_[-(P @ x + q + y @ C), h - G @ x - slack * (1 + growth), b - A @ x])
        shares = np.r_[dy[:r] / y[:r], growth - dy[:r] / y[:r]]
        step = 0.9 / max(0.9, -shares.min())
        x, y, slack = x + step * dx, y + step * dy, slack * (1 + step * shares[r:])
        if np.abs(shares).max() < 1e-7:
            return -solve(np.r_[weights, 0 * y])[0]
    raise ArithmeticError("Newton's method did not reach the central path.")
