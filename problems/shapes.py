"""Solids made of unit cubes, whose distances and minima can be worked out without a mesh."""

import itertools

import numpy as np


def staircase(n):
    """The low corners of the cubes: an L in the plane, and a corner of steps in more dimensions."""
    return np.array([c for c in itertools.product(range(2), repeat=n) if sum(c) <= 1], float)


def mesh_of(cubes):
    """The boundary as loose simplices, wound as they fall, like a careless STL file."""
    n, filled, simplices = cubes.shape[1], set(map(tuple, cubes)), []
    for cube, axis, side in itertools.product(cubes, range(n), range(2)):
        if tuple(cube + (2 * side - 1) * np.eye(n)[axis]) not in filled:
            for order in itertools.permutations(np.delete(np.eye(n), axis, 0)):
                simplices.append(np.cumsum([cube + side * np.eye(n)[axis], *order], 0))
    return np.concatenate(simplices), np.arange(len(simplices) * n).reshape(-1, n)


def distance(cubes, y):
    return np.linalg.norm(y[:, None] - np.clip(y[:, None], cubes, cubes + 1), axis=-1).min(1)


def hollows(cubes):
    """The cubes that are absent, to a depth of one all around."""
    ranges = [
        np.arange(low - 1, high + 2) for low, high in zip(cubes.min(0), cubes.max(0), strict=True)
    ]
    filled = set(map(tuple, cubes))
    return np.array([c for c in itertools.product(*ranges) if c not in filled])


def signed_distance(cubes, y):
    outside = distance(cubes, y)
    return np.where(outside > 0, outside, -distance(hollows(cubes), y))


def local_minima(cubes, free):
    """For a sum of functions of one coordinate each, whose minimiser on all of space is `free`."""
    points = np.clip(free, cubes, cubes + 1)
    touches = ((cubes <= points[:, None]) & (points[:, None] <= cubes + 1)).all(-1)
    agrees = (points[:, None] == points).all(-1)
    return np.unique(points[(agrees | ~touches).all(1)], axis=0)


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def star_pyramid(spikes=5):
    angles = np.pi * np.arange(2 * spikes) / spikes
    radii = np.where(np.arange(2 * spikes) % 2, 0.3, 1)
    rim = np.c_[radii * np.cos(angles), radii * np.sin(angles), 0 * angles]
    sides = [[i, (i + 1) % len(rim), len(rim) + top] for i in range(len(rim)) for top in (0, 1)]
    return np.r_[rim, [[0, 0, 0], [0, 0, 2]]], np.array(sides)
