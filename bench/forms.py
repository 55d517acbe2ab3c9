"""A problem of `problems/workloads.py` in the forms that other solvers take. It needs no solver."""

import numpy as np


def is_own(key: str, a: np.ndarray) -> bool:
    """Whether this array differs between the problems of the batch."""
    return a.ndim > (2 if key in "PGA" else 1)


def curvature_of(problem: dict) -> np.ndarray:
    return problem.get("P", np.eye(problem["q"].shape[-1]))


def stacked(matrices: list[np.ndarray]) -> np.ndarray:
    batch = np.broadcast_shapes(*(M.shape[:-2] for M in matrices))
    return np.concatenate([np.broadcast_to(M, batch + M.shape[-2:]) for M in matrices], -2)


def sides_of(problem: dict, *blocks: tuple[str, int, float]) -> np.ndarray:
    """Each block is a key, its length, and its value if it is absent."""
    parts = [
        np.broadcast_to(problem.get(k, absent), (len(problem["q"]), n)) for k, n, absent in blocks
    ]
    return np.ascontiguousarray(np.concatenate(parts, -1))


def one_sided(problem: dict) -> tuple[np.ndarray, ...]:
    """P, q, A, b, G and h, with every side and bound as a row of G."""
    n = problem["q"].shape[-1]
    A, G, eye = problem.get("A", np.zeros((0, n))), problem.get("G"), np.eye(n)
    blocks = [(G, "h", 1), (G, "h_lower", -1), (eye, "ub", 1), (eye, "lb", -1)]
    blocks = [
        (sign * M, sign * sides_of(problem, (k, M.shape[-2], 0)))
        for M, k, sign in blocks
        if k in problem
    ]
    rows, sides = zip(*blocks, strict=True)
    b = sides_of(problem, ("b", A.shape[-2], 0.0))
    return curvature_of(problem), problem["q"], A, b, stacked(list(rows)), np.concatenate(sides, -1)
