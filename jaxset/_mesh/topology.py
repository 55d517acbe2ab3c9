"""Which simplices meet which, in NumPy. A simplex is a row of ascending vertex indices."""

import itertools
from typing import NamedTuple

import numpy as np


def subsets(k: int) -> list[tuple[int, ...]]:
    """The faces of a simplex with k corners, layer by layer from the whole simplex down."""
    return [s for size in range(k, 0, -1) for s in itertools.combinations(range(k), size)]


def classes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each distinct row, given for every row, and the first row with each number."""
    if not rows.shape[1]:
        return np.zeros(len(rows), int), np.zeros(min(len(rows), 1), int)
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(1)
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(new) - 1
    return numbers, order[new]


def components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The least node joined to each node, given links between `a` and `b`."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    labels = csgraph.connected_components(coo_array((np.ones(len(a)), (a, b)), (count, count)))[1]
    return np.unique(labels, return_index=True)[1][labels]


class Ridges(NamedTuple):
    """Entry [f, j] is about the ridge of facet f that is opposite its corner j."""

    numbers: np.ndarray
    counts: np.ndarray  # how many facets share it
    twins: np.ndarray  # the flat place of the same ridge in the one other facet, or -1


def ridges(facets: np.ndarray) -> Ridges:
    count, k = facets.shape
    rows = np.stack([np.delete(facets, j, 1) for j in range(k)], 1).reshape(count * k, k - 1)
    numbers, _ = classes(rows)
    counts = np.bincount(numbers)[numbers]
    places = np.arange(len(numbers))
    twins = np.bincount(numbers, places)[numbers].astype(int) - places
    return Ridges(*np.reshape([numbers, counts, np.where(counts == 2, twins, -1)], (3, count, k)))


class Lattice(NamedTuple):
    """Every face once, in layers of codimension."""

    faces_of: np.ndarray  # each facet's faces, in the order of `subsets`
    corners: np.ndarray  # each face's vertices, padded by repeating the first
    owners: np.ndarray  # a facet that has the face


def lattice(facets: np.ndarray) -> Lattice:
    count, k = facets.shape
    faces_of, corners, owners, before = [], [], [], 0
    for size, group in itertools.groupby(subsets(k), len):
        columns = np.array(list(group))
        rows = facets[:, columns].reshape(-1, size)
        numbers, firsts = classes(rows)
        faces_of.append(before + numbers.reshape(count, -1))
        corners.append(rows[firsts][:, [*range(size), *[0] * (k - size)]])
        owners.append(firsts // len(columns))
        before += len(firsts)
    return Lattice(np.concatenate(faces_of, 1), np.concatenate(corners), np.concatenate(owners))
