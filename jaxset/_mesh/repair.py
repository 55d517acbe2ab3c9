"""Make a mesh as it comes into a closed boundary with outward normals, in NumPy."""

import numpy as np

from jaxset._mesh.topology import classes, components, ridges

_SAMPLES = 16


def _generic(n: int) -> np.ndarray:
    """A direction in line with nothing that people draw."""
    direction = np.random.default_rng(n).uniform(0.3, 1, n)
    return direction / np.linalg.norm(direction)


def merge(vertices: np.ndarray, faces: np.ndarray, within: float) -> np.ndarray:
    """The faces, with one index standing for all the vertices that are this near each other."""
    from scipy.spatial import KDTree  # slow to import

    used = np.unique(faces)
    copies, firsts = classes(vertices[used])
    pairs = KDTree(vertices[used[firsts]]).query_pairs(within, output_type="ndarray")
    stand_in = np.zeros(len(vertices), int)
    stand_in[used] = used[firsts[components(len(firsts), *pairs.T)[copies]]]
    return stand_in[faces]


def close(vertices: np.ndarray, faces: np.ndarray, within: float) -> tuple[np.ndarray, int]:
    """The faces to keep, given with ascending indices, and how many of their ridges are open.

    A face of no area stays if it fills a crack. A repeated one goes if it is a wall between bodies.
    """
    numbers, kept = classes(faces)
    repeated = np.bincount(numbers)[numbers] > 1
    kept = kept[(np.diff(faces[kept]) > 0).all(1)]
    open_ridges = None
    while len(kept):
        found = ridges(faces[kept])
        odd = found.counts % 2 == 1
        if not odd.any():
            return kept, 0
        loose = (found.counts == 1).any(1) | odd.all(1)
        corners = vertices[faces[kept[loose]]]
        widths = np.linalg.svd(corners[:, 1:] - corners[:, :1], compute_uv=False)
        loose[loose] = widths.min(1, initial=np.inf) <= within
        if not loose.any():
            open_ridges = open_ridges or len(np.unique(found.numbers[odd]))
            loose = repeated[kept] & odd.any(1)
            if not loose.any():
                break
        kept = kept[~loose]
    return kept[:0], open_ridges or 0


def _crossings(corners: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The facets that a ray from `start` along the last axis passes through."""
    low, high = corners.min(1), corners.max(1)
    (near,) = np.nonzero(((low <= start)[:, :-1]).all(1) & (start <= high).all(1))
    systems = (corners[near] - start).mT
    solvable = np.linalg.det(systems) != 0
    weights = np.linalg.solve(systems[solvable], np.eye(len(start))[-1])
    return near[solvable][(weights > 0).all(1)]


def orient(vertices: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The sign that turns each facet's normal outward. A body wholly inside another is a cavity.

    The normal of corners c is the vector v for which v.u = det(c[1:] - c[0], u).
    """
    count, n = facets.shape
    twins = ridges(facets).twins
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
    patches, signs = sides[::2] // 2, 1 - 2 * (sides[::2] % 2)
    sheared = vertices - vertices[facets[0, 0]]
    sheared[:, :-1] -= sheared[:, -1:] * _generic(n)[:-1]
    corners = sheared[facets]
    edges = corners[:, 1:] - corners[:, :1]
    rising = np.linalg.det(edges[:, :, :-1])  # the last entry of the normal
    order = np.argsort(patches, kind="stable")
    for patch in np.split(order, np.flatnonzero(np.diff(patches[order])) + 1):
        spread = patch[np.linspace(0, len(patch) - 1, min(len(patch), _SAMPLES)).astype(int)]
        blend = _generic(n) / _generic(n).sum()
        if n > 1 and (twins[patch] >= 0).all():
            heights = corners[patch, :, -1].mean(1)
            volume = (signs[patch] * rising[patch] * (heights - heights[0])).sum()
            nested = len(patch) < count and all(
                (patches[_crossings(corners, blend @ corners[f])] != patches[f]).sum() % 2
                for f in spread
            )
            inward = (volume < 0) != nested
        else:
            f = patch[np.argmax(np.abs(rising[patch]))]
            buried = (_crossings(corners, blend @ corners[f]) != f).sum() % 2 == 1
            inward = (signs[f] * rising[f] < 0) != buried
        signs[patch] *= -1 if inward else 1
    return signs
