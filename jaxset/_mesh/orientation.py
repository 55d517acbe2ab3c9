"""Turn a closed mesh's normals outward, and tell its cavities from its bodies, in NumPy.

The normal of corners c is the vector v for which v.u = det(c[1:] - c[0], u). Space is sheared so
that a ray along the last axis is in line with nothing that people draw.
"""

import functools

import numpy as np

from jaxset._mesh.topology import components, ridges

_CLEARANCE = 1e-9  # of a body's size: a sample is this far off its facet, to be clear of a wall
_INSET = 1e-3  # of a facet's size: a sample is this far from its corner
_MOST_PAIRS = 2**13  # of a ray and a facet. With more, the rays are split by where they start


def _generic(n: int) -> np.ndarray:
    direction = np.random.default_rng(n).uniform(0.3, 1, n)
    return direction / np.linalg.norm(direction)


def _middles(corners: np.ndarray) -> np.ndarray:
    blend = _generic(corners.shape[-1])
    return blend / blend.sum() @ corners


def _normals(corners: np.ndarray) -> np.ndarray:
    edges, n = corners[:, 1:] - corners[:, :1], corners.shape[-1]
    minors = [(-1) ** (n - 1 + i) * np.linalg.det(np.delete(edges, i, 2)) for i in range(n)]
    return np.stack(minors, 1)


def _is_enclosed(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether the ray from each point passes through an odd number of these facets."""
    low, high, counts = corners.min(1), corners.max(1), np.zeros(len(points), int)
    low[:, -1] = -np.inf  # a ray reaches a facet from any distance below
    waiting = [(np.arange(len(points)), np.arange(len(corners)))] if len(points) else []
    while waiting:
        rays, near = waiting.pop()
        block = points[rays]
        near = near[((low[near] <= block.max(0)) & (block.min(0) <= high[near])).all(1)]
        if len(rays) > 1 and len(rays) * len(near) > _MOST_PAIRS:
            across = block[:, np.ptp(block[:, :-1], axis=0).argmax()]
            waiting += [(half, near) for half in np.array_split(rays[np.argsort(across)], 2)]
            continue
        meets = (low[near] <= block[:, None]) & (block[:, None] <= high[near])
        ray, facet = np.nonzero(meets.all(2))
        systems = (corners[near[facet]] - block[ray, None]).mT
        solvable = np.linalg.det(systems) != 0
        weights = np.linalg.solve(systems[solvable], np.eye(points.shape[1])[-1])
        counts[rays] = np.bincount(ray[solvable][(weights > 0).all(1)], minlength=len(rays))
    return counts % 2 == 1


class _Body:
    """One closed surface."""

    def __init__(self, corners: np.ndarray, signs: np.ndarray) -> None:
        """`signs` orient the facets alike, either outward or inward."""
        self.corners = corners
        normals = signs[:, None] * _normals(corners)
        self.turn = -1 if (normals * (corners[:, 0] - corners[0, 0])).sum() < 0 else 1
        self.outward = self.turn * normals

    @functools.cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Points in the middle of each facet and beside its corners, and a short outward step."""
        lengths = np.linalg.norm(self.outward, axis=1)
        corners, middles = self.corners[lengths > 0], _middles(self.corners[lengths > 0])[:, None]
        points = np.concatenate([middles, corners + _INSET * (middles - corners)], 1)
        steps = self.outward[lengths > 0] / lengths[lengths > 0, None]
        return points, steps[:, None] * _CLEARANCE * np.ptp(self.corners, axis=(0, 1)).max()

    def holds(self, other: "_Body", side: int) -> np.ndarray:
        """For points just outside another body's surface, or with a `side` of -1 just inside."""
        points, steps = other._samples
        return _is_enclosed(self.corners, (points + side * steps).reshape(-1, points.shape[-1]))

    def surrounds(self, other: "_Body") -> bool:
        return bool(self.holds(other, 1).all() and not other.holds(self, 1).any())


def _are_cavities(bodies: list[_Body], boxes: np.ndarray) -> np.ndarray:
    """Those that an odd number of others surround. `boxes` has each body's two extreme corners."""
    low, high = boxes.swapaxes(0, 1)
    around = []
    for i, body in enumerate(bodies):
        (wider,) = np.nonzero(((low <= low[i]) & (high[i] <= high)).all(1))
        around.append({j for j in wider if j != i and bodies[j].surrounds(body)})
    is_cavity = np.array([len(others) % 2 == 1 for others in around])
    for i in np.flatnonzero(is_cavity).tolist():
        (near,) = np.nonzero(is_cavity & ((low < high[i]) & (low[i] < high)).all(1))
        if any(bodies[j].holds(bodies[i], -1).any() for j in set(near) - {i} - around[i]):
            raise ValueError(
                "Two cavities or holes overlap, so it is unclear what is solid. Join them into one."
            )
    return is_cavity


def _patches(twins: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The groups of facets that are joined in pairs, and signs that orient each group alike."""
    count, n = twins.shape
    one, j = np.nonzero(twins >= 0)
    other, i = np.divmod(twins[one, j], n)
    # Node 2f is facet f as written, and 2f + 1 is its reverse. Neighbours must cross a ridge in
    # opposite directions.
    flip = (i + j + 1) % 2
    sides = components(
        2 * count, np.r_[2 * one, 2 * one + 1], np.r_[2 * other + flip, 2 * other + 1 - flip]
    )
    if (sides[::2] == sides[1::2]).any():
        raise ValueError(
            "faces form a one-sided surface, which has no inside. Pass surface=True to use the "
            "faces alone."
        )
    numbers = sides[::2] // 2
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1), 1 - 2 * (sides[::2] % 2)


def orient(vertices: np.ndarray, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sign that turns each facet's normal outward, and whether it is known to line a cavity."""
    n, twins = facets.shape[1], ridges(facets).twins
    patches, signs = _patches(twins)
    sheared = vertices - vertices[facets[0, 0]]
    sheared[:, :-1] -= sheared[:, -1:] * _generic(n)[:-1]
    corners, in_cavity = sheared[facets], np.zeros(len(facets), bool)
    if n > 1 and (twins >= 0).all():
        bodies = [_Body(corners[patch], signs[patch]) for patch in patches]
        boxes = [
            [f(vertices[facets[patch]], (0, 1)) for f in (np.min, np.max)] for patch in patches
        ]
        are_cavities = _are_cavities(bodies, np.array(boxes))
        for patch, body, is_cavity in zip(patches, bodies, are_cavities, strict=True):
            signs[patch] *= -body.turn if is_cavity else body.turn
            in_cavity[patch] = is_cavity
        return signs, in_cavity
    # Where more than two facets meet, bodies cannot be told apart, and each facet flips the side.
    rising = _normals(corners)[:, -1]
    for patch in patches:
        f = patch[np.argmax(np.abs(rising[patch]))]
        (is_under_solid,) = _is_enclosed(np.delete(corners, f, 0), _middles(corners[[f]]))
        signs[patch] *= -1 if (signs[f] * rising[f] < 0) != is_under_solid else 1
    return signs, in_cavity
