"""jaxset for PyTorch: the same solves on tensors, with PyTorch's derivatives."""

from jaxset._torch.layers import CvxpyLayer, QPFunction
from jaxset._torch.verbs import Polyhedron, Solution, project, solve_lp, solve_qp

__all__ = ["CvxpyLayer", "Polyhedron", "QPFunction", "Solution", "project", "solve_lp", "solve_qp"]
