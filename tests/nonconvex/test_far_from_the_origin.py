"""Solids at map coordinates, where float32 resolves half a metre."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Solid
from problems import planted

CORNER = np.array([892863.0, 6247245.0])
SQUARE = np.array([[0, 0], [100, 0], [100, 100], [0, 100]])
SIDES = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
FIELDS = {
    "polygon": lambda: Solid.from_polygon(CORNER + SQUARE),
    "bounds": lambda: Solid.union([Polyhedron(lb=CORNER, ub=CORNER + 100)]),
    "rows": lambda: Solid.union([Polyhedron(G=SIDES, h=SIDES @ CORNER + [100, 100, 0, 0])]),
}


@pytest.mark.parametrize(
    "name", ["polygon", *(pytest.param(k, marks=pytest.mark.slow) for k in ("bounds", "rows"))]
)
def test_contains_agrees_with_the_distance(name):
    offsets = np.array([[130, 50], [50, 105], [-5, 50], [50, 50], [100, 100], [50, 95]])
    distances = np.array([30, 5, 5, -50, 0, -5])
    with planted.enable_x64(False):
        field, points = FIELDS[name](), CORNER + offsets
        assert_array_equal(field.contains(points), distances <= 0)
        assert_array_equal(field.complement().contains(points), distances >= 0)
        assert_allclose(field.signed_distance(points), distances, atol=0.5)
        assert field.contains(jaxset.project(points, field).raise_on_failure().x).all()
