"""Exact, batched, differentiable minimisation over polyhedra, in JAX."""

from jaxset import _export  # noqa: F401
from jaxset._adapters import FeasibleState, keep_feasible, projection_polyhedron
from jaxset._explain import Explanation, Test, explain
from jaxset._optimal_set import optimal_set
from jaxset._regions.polyhedron import Polyhedron
from jaxset._regions.solid import Solid
from jaxset._regions.sparse import Sparse
from jaxset._searches import searches
from jaxset._solution import Active, Duals, Solution, Stats, Status
from jaxset._verbs import local_minima, minimize, project, project_gram, solve_lp, solve_qp

__version__ = "0.2.0"

__all__ = [
    "Active",
    "Duals",
    "Explanation",
    "FeasibleState",
    "Polyhedron",
    "Solid",
    "Solution",
    "Sparse",
    "Stats",
    "Status",
    "Test",
    "explain",
    "keep_feasible",
    "local_minima",
    "minimize",
    "optimal_set",
    "project",
    "project_gram",
    "projection_polyhedron",
    "searches",
    "solve_lp",
    "solve_qp",
]
