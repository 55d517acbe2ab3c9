"""Bodies that overlap, abut or nest. A point gets the right answer or none."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Solid, Status
from problems import shapes
from tests.mesh.test_meshes import cube, probes

slow = pytest.mark.slow
SQUARE, RING = (
    np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]),
    np.array([[0, 1], [1, 2], [2, 3], [3, 0]]),
)
# Each box is its lowest and its highest corner.
BOXES = {
    "crossing": [[[0, 0], [4, 4]], [[2, 1], [7, 6]]],
    "abutting": [[[0, 0], [6, 3]], [[2, 3], [5, 7]]],
    "an L with a common corner": [[[0, 0], [6, 3]], [[0, 0], [3, 6]]],
    "a common side": [[[0, 0], [6, 3]], [[0, 0], [3, 3]]],
    "a common wall": [[[0, 0, 0], [2, 2, 2]], [[2, 0, 0], [4, 2, 2]]],
    "a corner inside": [[[0, 0, 0], [4, 4, 4]], [[2, 1, 3], [6, 5, 6]]],
    "inside two others": [[[0, 0], [6, 5]], [[1, 1], [8, 7]], [[2, 2], [4, 4]]],
}


def mesh_of(boxes):
    vertices, faces = (SQUARE, RING) if len(boxes[0][0]) == 2 else cube()
    moved = [low + vertices * (high - low) for low, high in np.array(boxes, float)]
    return np.concatenate(moved), np.concatenate(
        [faces + i * len(vertices) for i in range(len(moved))]
    )


def cubes_of(boxes):
    cells = {cell for box in boxes for cell in itertools.product(*map(range, *box))}
    return np.array(sorted(cells), float)


@jax.jit
def measure(solid, y):
    ways = jaxset.project(y, solid), jaxset.project(y, solid.complement())
    return solid.signed_distance(y), *ways, solid.contains(y), solid.complement().contains(y)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=slow if name != "crossing" or dtype != "float32" else ())
        for name, dtype in [*((name, "float32") for name in BOXES), ("crossing", "float64")]
    ],
)
def test_a_buried_face_is_not_the_boundary(rng, name, dtype):
    (vertices, faces), cubes = mesh_of(BOXES[name]), cubes_of(BOXES[name])
    y, tol = probes(rng, cubes).astype(dtype), 1e-5 if dtype == "float32" else 1e-13
    wanted = shapes.signed_distance(cubes, np.float64(y))
    found = jax.device_get(measure(Solid.from_mesh(vertices.astype(dtype), faces), y))
    distance, way_in, way_out, in_solid, in_complement = found
    assert way_in.ok.all()
    assert_allclose(np.linalg.norm(way_in.x - y, axis=1), wanted.clip(0), atol=tol)
    assert_array_equal(in_solid, wanted <= 0)
    # In float32 the way out may stop short of a seam by 2e-4 of the size.
    known, tol = way_out.ok, 2e-4 * np.ptp(vertices) if dtype == "float32" else tol
    assert_array_equal(np.isnan(distance), ~known)
    assert_allclose(distance[known], wanted[known], atol=tol)
    assert_allclose(shapes.signed_distance(cubes, way_out.x[known]).clip(max=0), 0, atol=tol)
    assert not in_complement[wanted < -tol].any() and in_complement[wanted >= 0].all()
    assert (way_out.status[~known] == Status.INVALID_INPUT).all() and np.isnan(
        way_out.x[~known]
    ).all()
    # An answer is withheld only where a buried face is about as near as the way out.
    gaps = np.sort([np.abs(shapes.signed_distance(cubes_of([box]), y)) for box in BOXES[name]], 0)
    is_clear = (gaps[0] > -wanted - 1e-6) & (gaps[1] > 0.01 - wanted)
    is_clear &= np.arange(len(y)) % 3 == 0  # the other points have ties
    assert known[(wanted > 0) | is_clear].all() and (is_clear & (wanted < 0)).sum() > 10


@slow
@pytest.mark.parametrize("method", ["greedy", "layers"])
def test_a_qp_on_the_complement(method):
    outside = Solid.from_mesh(*mesh_of(BOXES["crossing"])).complement()
    y = jnp.array([[0.5, 2], [2.2, 3], [2, 3], [-1, 2]])  # the third is on a buried face
    solution = jaxset.solve_qp(2 * jnp.eye(2), -2 * y, outside, method=method)
    assert solution.status.tolist() == [0, Status.INVALID_INPUT, Status.INVALID_INPUT, 0]
    assert_allclose(solution.x[::3], [[0, 2], [-1, 2]], atol=1e-12)
    with pytest.raises(RuntimeError, match="buried"):
        solution.raise_on_failure()


@slow
def test_a_sharp_crease_is_not_buried(rng):
    """The tip of a hole of one degree is nearest to most of these points."""
    sliver = np.float32([[0, 0], [2, -0.0175], [2, 0.0175]])
    solid = Solid.from_polygon(np.float32(8 * SQUARE - 4), [sliver])
    y = np.float32(rng.uniform([-1, -1], [-0.02, 1], (900, 2)) * 10 ** rng.uniform(-7, 0, (900, 1)))
    assert_allclose(solid.signed_distance(y), -np.linalg.norm(y, axis=1), atol=1e-6)


def turn_of_the_second(shell, other):
    """The sign of the area within the second ring, as the mesh has turned it."""
    rings = [
        np.stack([at, np.roll(at, -1)], 1) for at in (np.arange(len(a)) for a in (shell, other))
    ]
    mesh = Solid.from_mesh(np.r_[shell, other], np.r_[rings[0], rings[1] + len(shell)])._shape
    own = np.asarray(mesh.labels) >= len(shell)
    return np.sign(np.linalg.det(np.asarray(mesh.corners)[own]) @ np.asarray(mesh.signs)[own])


def test_only_a_body_that_is_wholly_inside_is_a_cavity():
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    circle, box = np.c_[np.cos(angles), np.sin(angles)], 4 * SQUARE - 2
    body = turn_of_the_second(box + 9, circle)
    assert turn_of_the_second(box, circle) == -body
    for tip in range(3, 200, 37):  # one vertex pokes through a slanted wall
        spiked = circle * np.where(np.arange(200) == tip, 1.6, 1)[:, None]
        assert turn_of_the_second(1.5 * circle, spiked) == body
    notched = np.r_[box, [[-2, 0.1], [-1, 0.05], [-1, 0], [-2, -0.1]]]
    assert turn_of_the_second(notched, 3 * SQUARE - 1.5) == body


@pytest.mark.parametrize("holes", [[SQUARE, SQUARE + 0.5], [SQUARE + 2.5], [SQUARE + 9]])
def test_holes_that_overlap_or_leave_the_shell_are_refused(holes):
    with pytest.raises(ValueError, match="overlap"):
        Solid.from_polygon(6 * SQUARE - 3, holes)


@slow
def test_holes_may_touch():
    holes = [SQUARE, SQUARE + [1, 0], [[-3, -3], [-2, -1], [-1, -2]]]
    inside = Solid.from_polygon(6 * SQUARE - 3, holes).contains([[1, 0.5], [-2, -2], [-1, 1]])
    assert inside.tolist() == [False, False, True]
