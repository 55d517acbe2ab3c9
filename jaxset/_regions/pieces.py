"""A union of convex polyhedra."""

import dataclasses
from typing import Any

import jax

from jaxset._batch.settings import unchecked
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._regions.separation import why_not_separate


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
    return Pieces(pieces, why_not_separate([blocks_of(piece) for piece in pieces]))
