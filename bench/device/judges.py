"""The right answers in float64, by NumPy alone.

Answers are known for the distinct problems of a batch, and judge each copy of those.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bench.forms import one_sided
from jaxset import Status

LIMITS = dict(float32=1e-3, float64=1e-8)


class Verdict(NamedTuple):
    wrong: int
    unsolved: int  # those that claim nothing
    error: float  # the largest under OPTIMAL
    errors_of: Callable  # another solver's x


def verdict(status, errors, errors_of: Callable, dtype: str, is_empty=False) -> Verdict:
    """`errors` has a row for each copy, and `is_empty` an entry for each distinct problem."""
    status = np.asarray(status).reshape(errors.shape)
    is_unsolved = np.isin(status, (Status.MAX_STEPS, Status.INACCURATE))
    wanted = np.where(is_empty, Status.INFEASIBLE, Status.OPTIMAL)
    is_right = (status == wanted) & (errors <= LIMITS[dtype])
    worst = float(np.max(errors, where=status == Status.OPTIMAL, initial=0))
    return Verdict(int((~is_right & ~is_unsolved).sum()), int(is_unsolved.sum()), worst, errors_of)


def by_copy(found, wanted: np.ndarray) -> np.ndarray:
    return np.asarray(found, float).reshape(-1, *wanted.shape)


def distances(wanted: np.ndarray, found) -> np.ndarray:
    """Relative to the largest entry, or to 1. There is none where no answer exists."""
    errors = np.abs(by_copy(found, wanted) - wanted).max(-1) / np.abs(wanted).max(-1).clip(1)
    return np.where(np.isnan(wanted).any(-1), 0, errors)


def _times(matrix: np.ndarray, v: np.ndarray) -> np.ndarray:
    return (matrix @ v[..., None])[..., 0]


def _null_space(A: np.ndarray) -> np.ndarray:
    return np.linalg.svd(A)[2][np.linalg.matrix_rank(A) :].T if len(A) else np.eye(A.shape[1])


def _by_interior_points(curvature: float, c, rows, sides) -> tuple[np.ndarray, np.ndarray]:
    """For a batch, the least of `curvature * v'v / 2 + c'v` with `rows @ v <= sides`.

    It gives v and the multipliers, by plain primal-dual steps. v is NaN if they do not converge.
    """
    rows = np.broadcast_to(rows, (*sides.shape, c.shape[-1]))
    found, duals = np.full_like(c, np.nan), np.zeros_like(sides)
    v, y, slack, left = 0 * c, np.ones_like(sides), np.abs(sides) + 1, np.arange(len(c))
    for _ in range(100):
        force, excess = curvature * v + c + _times(rows.mT, y), _times(rows, v) + slack - sides
        gap = (y * slack).mean(-1, keepdims=True)
        is_done = (gap[:, 0] < 1e-11) & (np.abs(excess).max(-1) < 1e-9)
        found[left[is_done]], duals[left[is_done]] = v[is_done], y[is_done]
        goes_on = ~is_done & (y.max(-1) < 1e6)  # they grow without limit if the region is empty
        state = v, y, slack, left, c, rows, sides, force, excess, gap
        v, y, slack, left, c, rows, sides, force, excess, gap = (a[goes_on] for a in state)
        if not len(left):
            break
        target = (gap / 10 + y * excess) / slack - y
        matrix = rows.mT * (y / slack)[:, None] @ rows + curvature * np.eye(c.shape[-1])
        dv = -np.linalg.solve(matrix, (force + _times(rows.mT, target))[..., None])[..., 0]
        dy, dslack = target + y / slack * _times(rows, dv), -excess - _times(rows, dv)
        step = 1 / np.maximum(-dy / y, -dslack / slack).max(-1, keepdims=True, initial=0.99) * 0.99
        v, y, slack = v + step * dv, y + step * dy, slack + step * dslack
    return found, duals


class Minimiser(NamedTuple):
    """Of one QP, which is the shortest v with `rows @ v <= sides`, where x = centre + basis @ v."""

    x: np.ndarray  # NaN if the region is empty
    basis: np.ndarray
    rows: np.ndarray
    margins: np.ndarray  # the multiplier of an active row, and minus the slack of another

    def slope(self, weights: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The gradient of `weights @ x` in q, with these rows as equalities."""
        pull, rows = self.basis.T @ weights, self.rows[held]
        return -self.basis @ (pull - np.linalg.lstsq(rows, rows @ pull)[0])


def minimisers(problem: dict) -> list[Minimiser]:
    """For a definite P and a shared A. An interior point names the rows, which are then solved."""
    P, q, A, b, G, h = (np.asarray(a, float) for a in one_sided(problem))
    free, start = _null_space(A), b @ np.linalg.pinv(A).T
    basis = np.linalg.solve(np.linalg.cholesky(free.T @ P @ free), free.T).mT
    centre = start - _times(basis, _times(basis.mT, _times(P, start) + q))
    rows, sides = G @ basis, h - _times(G, centre)
    near, duals = _by_interior_points(1, np.zeros((len(q), free.shape[1])), rows, sides)

    def exact(centre, basis, rows, sides, near, duals) -> Minimiser:
        held = duals > sides - rows @ near
        v = np.linalg.lstsq(rows[held], sides[held])[0] + 0 * near
        return Minimiser(centre + basis @ v, basis, rows, np.where(held, duals, rows @ v - sides))

    basis, rows = (np.broadcast_to(a, (len(q), *a.shape[-2:])) for a in (basis, rows))
    return list(map(exact, centre, basis, rows, sides, near, duals))


def slope_errors(known: list[Minimiser], weights: np.ndarray, found, dtype: str) -> np.ndarray:
    """Of the gradient of `weights @ x` in q. Within rounding of a kink, either side is right."""
    wanted = np.array([one.slope(weights, one.margins > 0) for one in known])
    errors, found = distances(wanted, found), by_copy(found, wanted)
    for copy, i in np.argwhere(errors > LIMITS[dtype]):
        one, near = known[i], LIMITS[dtype] / 100
        moves = np.abs(one.rows @ np.linalg.lstsq(one.basis, found[copy, i])[0]) > near
        held = np.where(np.abs(one.margins) < near, ~moves, one.margins > 0)
        errors[copy, i] = distances(one.slope(weights, held), found[copy, i]).item()
    return errors


def linear_errors(problem: dict) -> Callable:
    """For an LP with shared rows. Vertices may tie, so this judges the value and the violation."""
    _, c, A, b, G, h = (np.asarray(a, float) for a in one_sided(problem))
    free, start = _null_space(A), b @ np.linalg.pinv(A).T
    v = _by_interior_points(0, c @ free, G @ free, h - start @ G.T)[0]
    least = (c * (start + v @ free.T)).sum(-1)

    def errors(found) -> np.ndarray:
        x = by_copy(found, c)
        gap = np.abs((c * x).sum(-1) - least) / np.abs(least).clip(1)
        excess = np.concatenate([np.abs(x @ A.T - b), x @ G.T - h], -1)
        return np.maximum(gap, excess.max(-1))

    return errors


def capped_softmax(scores: np.ndarray, cap: float) -> np.ndarray:
    """The shares min(cap, exp(scores + t)) that add up to 1, by bisection on t."""
    scores, shift = np.asarray(scores, float), np.zeros((len(scores), 1))
    for step in 32 * 0.5 ** np.arange(60):
        shares = np.minimum(cap, np.exp(scores + shift))
        shift += np.where(shares.sum(-1, keepdims=True) < 1, step, -step)
    return shares
