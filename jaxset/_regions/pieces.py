"""A union of convex polyhedra."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset import _stacked as stacked
from jaxset._problem import Problem
from jaxset._regions.blocks import Argument, assemble
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._regions.separation import why_not_separate

_PADDING = dict(G=0, h=jnp.inf, A=0, b=0, lb=-jnp.inf, ub=jnp.inf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pieces:
    pieces: tuple[Polyhedron, ...]
    obstacle: str | None = dataclasses.field(metadata={"static": True})  # to having a complement

    def typed(self) -> list[Any]:
        return [blocks_of(piece).typed() for piece in self.pieces]

    def require_separate(self, name: str) -> None:
        if self.obstacle:
            raise ValueError(
                f"{name} needs a union of bounded pieces that do not touch, but {self.obstacle}. "
                "Describe the boundary with Solid.from_mesh or Solid.from_polygon instead."
            )


def _rows(piece: Polyhedron, point: Argument) -> Problem:
    problem = assemble(point, blocks_of(piece))
    if problem.q.ndim > 1:
        raise ValueError(
            f"A piece of a union takes no batch axes, but got {piece}. List the pieces one by one, "
            "or batch the whole solid with jax.vmap."
        )
    return problem


def stack(pieces: Sequence[Polyhedron], point: Argument) -> Problem:
    """The pieces along a leading axis, padded with rows that always hold. `point` is one point."""
    problems, fields = [_rows(piece, point) for piece in pieces], {}
    for name, padding in _PADDING.items():
        blocks = [getattr(problem, name) for problem in problems]
        widest = max((block for block in blocks if block is not None), key=len, default=None)
        if widest is not None:
            spare = jnp.full_like(widest, padding)
            fields[name] = jnp.stack(
                [spare if a is None else jnp.concatenate([a, spare[len(a) :]]) for a in blocks]
            )
    return Problem(jnp.zeros_like(problems[0].q, shape=(len(pieces), len(problems[0].q))), **fields)


def half_spaces(piece: Problem) -> tuple[Array, Array]:
    """One piece as rows C x <= h of length 1. A row that says nothing has an infinite h."""
    C, h = stacked.matrix(piece), stacked.sides(piece)
    if piece.A is not None and piece.b is not None:
        C, h = jnp.concatenate([C, -piece.A]), jnp.concatenate([h, -piece.b])
    real = (C != 0).any(1) & jnp.isfinite(h)
    norms = stacked.norm(jnp.where(real[:, None], C, 1))
    idle = jnp.where(h >= 0, jnp.inf, jnp.where(h < 0, -jnp.inf, jnp.nan))
    return C / norms[:, None], jnp.where(real, jnp.where(real, h, 0) / norms, idle)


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
