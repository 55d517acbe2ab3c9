"""The paper's closed-form recursion for a projection, literally and slowly, in NumPy."""

import functools
import itertools
from typing import NamedTuple

import numpy as np


class Answer(NamedTuple):
    x: np.ndarray | None  # None for an empty polyhedron
    survivors: int  # in the layers reached, the whole space included
    sets: int


def project(y, G, h, slack=1e-10):
    @functools.cache
    def cone_minimiser(rows):
        """The nearest point subject to these rows alone, and whether it took the black box."""
        for row in rows:
            inherited, _ = cone_minimiser(tuple(other for other in rows if other != row))
            if G[row] @ inherited <= h[row] + slack:
                return inherited, False
        normals, sides = G[list(rows)], h[list(rows)]
        return y - np.linalg.pinv(normals) @ (normals @ y - sides), True

    survivors = sets = 0
    for size in range(min(G.shape) + 1):
        layer = [cone_minimiser(rows) for rows in itertools.combinations(range(len(G)), size)]
        points = [point for point, survived in layer if survived]
        survivors, sets = survivors + len(points), sets + len(layer)
        for point in points:
            if (G @ point <= h + slack).all():
                return Answer(point, survivors, sets)
    return Answer(None, survivors, sets)
