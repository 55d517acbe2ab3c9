"""How a flat side is cut into facets makes no difference to derivatives."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxset
from problems import shapes


@pytest.mark.parametrize("verb", ["project", pytest.param("solve_qp", marks=pytest.mark.slow)])
def test_a_block_of_cubes_has_the_derivatives_of_clipping(verb):
    cells = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]], float)
    block, top = jaxset.Solid.from_mesh(*shapes.mesh_of(cells)), np.array([2, 2, 1])
    # These land on diagonals, on the edges between cubes, and on corners within sides and edges.
    y = np.stack(np.meshgrid([-1, 0.5, 1, 3], [-1, 0.5, 1, 1.5], [-2.0, 2]), -1).reshape(-1, 3)

    def x(y):
        return (
            jaxset.project(y, block) if verb == "project" else jaxset.solve_qp(np.eye(3), -y, block)
        ).x

    wanted = np.eye(3) * ((y > 0) & (y < top))[:, None]
    assert_allclose(jax.jit(jax.vmap(jax.jacfwd(x)))(y), wanted, atol=1e-9)
