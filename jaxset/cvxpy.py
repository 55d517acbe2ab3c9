"""jaxset for CVXPY: a solver for `problem.solve`, and a problem as a differentiable JAX layer."""

from jaxset._cvxpy.layer import CvxpyLayer
from jaxset._cvxpy.solver import Solver

__all__ = ["CvxpyLayer", "Solver"]
