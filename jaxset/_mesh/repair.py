"""Make a mesh as it comes into a closed boundary, in NumPy."""

import numpy as np

from jaxset._mesh.topology import classes, components, ridges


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


def joined(faces: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up oriented faces whose vertices have been merged. A wall between two bodies cancels.

    Gives the faces to keep, and how often each counts once its indices are ascending.
    """
    first, second = np.triu_indices(faces.shape[1], 1)
    turns = np.sign(faces[:, second] - faces[:, first]).prod(1)  # zero for a repeated vertex
    numbers, kept = classes(np.sort(faces, 1))
    totals = np.bincount(numbers, signs * turns)
    return kept[totals != 0], totals[totals != 0]
