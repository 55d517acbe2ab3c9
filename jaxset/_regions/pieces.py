"""A union of convex polyhedra. Whether they are bounded and apart is found once, in NumPy."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxset._batch.settings import unchecked
from jaxset._problem.arguments import ROWS_OF, Blocks
from jaxset._problem.arrays import as_array
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._regions.sparse import Sparse

Rows = tuple[np.ndarray, np.ndarray]  # C x <= h, with rows of length 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pieces:
    pieces: tuple[Polyhedron, ...]
    obstacle: str | None = dataclasses.field(metadata={"static": True})  # to having a complement

    def require_separate(self, name: str) -> None:
        if self.obstacle:
            raise ValueError(
                f"{name} needs a union of bounded pieces that do not touch, but {self.obstacle}. "
                "Describe the boundary with Solid.from_mesh or Solid.from_polygon instead."
            )


def _dimension(pieces: list[Blocks]) -> int:
    fields = (item for p in pieces for item in p.fields.items() if item[0] not in p.scalars)
    lengths = {a.shape[-1] for name, a in fields if name not in ROWS_OF}
    if len(lengths) > 1:
        raise ValueError(f"The pieces must have one dimension, but got {sorted(lengths)}.")
    return lengths.pop() if lengths else 1  # cubes meet in any dimension if they do in one


def _rows(blocks: Blocks, n: int) -> Rows:
    fields = {name: np.asarray(a, float) for name, a in blocks.fields.items()}
    parts = [(np.zeros((0, n)), np.zeros(0))]
    for side, sign in (("h", 1), ("h_lower", -1), ("b", 1), ("b", -1), ("lb", -1), ("ub", 1)):
        if side in fields:
            C = fields[ROWS_OF[side]] if side in ROWS_OF else np.eye(n)
            parts.append((sign * C, sign * np.broadcast_to(fields[side], len(C))))
    C, h = (np.concatenate(part) for part in zip(*parts, strict=True))
    norms = np.linalg.norm(C, axis=1)
    if (h == -np.inf).any() or (h[norms == 0] < 0).any():
        return np.eye(n)[[0, 0]] * [[1], [-1]], -np.ones(2)
    real = (norms != 0) & (h != np.inf)
    return C[real] / norms[real, None], h[real] / norms[real]


def _in_cone(rows: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """Non-negative weights that sum the rows to the target, if there are any."""
    from scipy.optimize import nnls  # slow to import

    weights, left = nnls(rows.T, target, maxiter=100 * len(rows)) if len(rows) else (rows[:, 0], 1)
    return weights if left <= 1e-12 * (1 + weights.sum()) < 1e-3 else None


def _is_empty(C: np.ndarray, h: np.ndarray, slack: float) -> bool:
    """Whether the rows conflict even when each gives way by `slack` of the largest side."""
    if not len(h):
        return False
    give = slack * np.abs(h).max()
    h = h + give - C @ np.linalg.lstsq(C, h)[0]
    rows = np.c_[C, h / (np.abs(h).max() or 1)]
    return _in_cone(rows, -np.eye(rows.shape[1])[-1]) is not None


def _why_not_separate(pieces: list[Blocks]) -> str | None:
    fields = [(name, a, blocks) for blocks in pieces for name, a in blocks.fields.items()]
    if not all(isinstance(a, jax.Array) for _, a, _ in fields):
        return "they are given as pytrees"
    for name, a, blocks in fields:
        if a.ndim > (0 if name in blocks.scalars else 2 if name in ("G", "A") else 1):
            raise ValueError(
                f"A piece of a union takes no batch axes, but its {name} has shape {a.shape}. List "
                "the pieces one by one, or batch the whole solid with jax.vmap."
            )
    n = _dimension(pieces)
    if any(isinstance(a, jax.core.Tracer) for _, a, _ in fields):
        return "that cannot be checked for a union built inside jit or grad"
    is_single = any(a.dtype.itemsize < 8 for _, a, _ in fields)
    slack = 4 * (float(np.finfo(np.float32).eps) if is_single else 1e-10)
    rows, boxes, axes = {}, {}, np.r_[np.eye(n), -np.eye(n)]
    for i, blocks in enumerate(pieces):
        C, h = _rows(blocks, n)
        if not (np.isfinite(C).all() and np.isfinite(h).all()):
            return f"piece {i} holds a NaN"
        if not _is_empty(C, h, slack):
            sums = [_in_cone(C, axis) for axis in axes]
            reach = [w @ (h + slack * np.abs(h).max()) for w in sums if w is not None]
            if len(reach) < len(axes):
                return f"piece {i} is unbounded"
            rows[i], boxes[i] = (C, h), np.array(reach)
    indices, reaches = np.array(list(boxes), int), np.reshape(list(boxes.values()), (-1, 2 * n))
    for i, box in boxes.items():
        for j in indices[(indices > i) & (np.roll(box, n) + reaches >= 0).all(1)]:
            C, h = (np.concatenate(part) for part in zip(rows[i], rows[j], strict=True))
            if not _is_empty(C, h, slack):
                return f"pieces {i} and {j} touch or overlap"
    return None


@unchecked()
def read_pieces(given: Any) -> Pieces:
    if isinstance(given, Polyhedron) or not hasattr(given, "__iter__"):
        raise TypeError(f"pieces must be a list of Polyhedron, but got {type(given).__name__}.")
    pieces = tuple(given)
    if not pieces:
        raise ValueError("pieces is empty, but a union needs at least one Polyhedron.")
    for i, piece in enumerate(pieces):
        if not isinstance(piece, Polyhedron):
            raise TypeError(f"pieces[{i}] must be a Polyhedron, but got {type(piece).__name__}.")
        if piece.penalty is not None:
            raise ValueError(f"pieces[{i}] has a penalty, but the rows of a Solid are all hard.")
    dense = functools.partial(as_array, "G")
    pieces = jax.tree.map(dense, pieces, is_leaf=lambda a: isinstance(a, Sparse))
    return Pieces(pieces, _why_not_separate([blocks_of(piece) for piece in pieces]))
