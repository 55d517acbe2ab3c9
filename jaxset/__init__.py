"""Exact, batched, differentiable minimisation over polyhedra, in JAX."""

from jaxset import _export  # noqa: F401
from jaxset._adapters import keep_feasible, projection_polyhedron
from jaxset._explain import explain
from jaxset._optimal_set import optimal_set
from jaxset._regions.polyhedron import Polyhedron
from jaxset._regions.solid import Solid
from jaxset._regions.sparse import Sparse
from jaxset._solution import Solution, Status
from jaxset._verbs import local_minima, minimize, project, project_gram, solve_lp, solve_qp

__all__ = [
    "Polyhedron",
    "Solid",
    "Solution",
    "Sparse",
    "Status",
    "explain",
    "keep_feasible",
    "local_minima",
    "minimize",
    "optimal_set",
    "project",
    "project_gram",
    "projection_polyhedron",
    "solve_lp",
    "solve_qp",
]
