"""Meshes as they come: distances, signs, projections and their derivatives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.spatial
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Solid, Status
from problems import shapes

BLOCK = np.array(list(itertools.product(range(3), repeat=3)), float)
BODIES = {
    "a cavity and a second body": np.r_[np.delete(BLOCK, 13, 0), [[5, 0, 1]]],
    "bodies that meet at an edge and a corner": np.array([[0, 0, 0], [1, 1, 0], [2, 2, 1.0]]),
    "an L": shapes.staircase(2),
    "four dimensions": shapes.staircase(4),
    "two intervals": np.array([[0.0], [1.0], [3.0]]),
}


def probes(rng, cubes, count=900):
    """Points all around, of which two thirds are on, near or in line with faces and corners."""
    y = rng.uniform(cubes.min(0) - 1, cubes.max(0) + 2, (count, cubes.shape[1]))
    snapped = (rng.random(y.shape) < 0.7) & (np.arange(count) % 3 > 0)[:, None]
    nudge = (np.arange(count) % 3 == 2)[:, None] * rng.choice([-1e-4, 0, 1e-4], y.shape)
    return np.where(snapped, np.round(2 * y) / 2 + nudge, y)


@jax.jit
def measure(solid, y):
    nearest = jaxset.project(y, solid)
    return solid.signed_distance(y), nearest, solid.contains(jnp.concatenate([y, nearest.x]))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=pytest.mark.slow if i else ())
        for i, (name, dtype) in enumerate(itertools.product(BODIES, ("float64", "float32")))
    ],
)
def test_distances_and_signs(rng, name, dtype):
    cubes, tol = BODIES[name], 1e-13 if dtype == "float64" else 3e-6
    (vertices, faces), y = shapes.mesh_of(cubes), probes(rng, cubes)
    wanted = shapes.signed_distance(cubes, y)
    solid = Solid.from_mesh(vertices.astype(dtype), rng.permuted(faces, axis=1))
    for turn in (np.eye(y.shape[1]), shapes.rotation(rng, y.shape[1])):
        moved = solid.with_vertices((vertices @ turn).astype(dtype))
        distance, nearest, inside = jax.device_get(measure(moved, (y @ turn).astype(dtype)))
        assert distance.dtype == nearest.x.dtype == dtype and nearest.ok.all()
        assert_allclose(distance, wanted, atol=tol)
        assert_allclose(np.linalg.norm(nearest.x - y @ turn, axis=1), wanted.clip(0), atol=tol)
        assert_array_equal(inside, np.r_[wanted <= 0, nearest.ok])
        assert (nearest.face[wanted < 0] == -1).all() and (nearest.face[wanted > 0] >= 0).all()
        corners = vertices[faces[nearest.face[wanted > 0]]]
        x = nearest.x[wanted > 0] @ turn.T
        assert ((corners.min(1) - tol <= x) & (x <= corners.max(1) + tol)).all()


def cube():
    vertices, faces = shapes.mesh_of(np.zeros((1, 3)))
    corners, index = np.unique(vertices, axis=0, return_inverse=True)
    return corners, index.reshape(-1)[faces]


def with_a_crack_filled():
    vertices, faces = cube()
    a, b, c = faces[0]
    split = [[a, 8, c], [8, b, c], [a, 8, b]]
    return np.r_[vertices, [(vertices[a] + vertices[b]) / 2]], np.r_[faces[1:], split]


def careless(rng, fault):
    vertices, faces = cube()
    loose = vertices[faces].reshape(-1, 3), np.arange(36).reshape(12, 3)
    return {
        "last bits": (loose[0] + 1e-15 * rng.normal(size=(36, 3)), loose[1]),
        "float32 last bits": (
            np.float32(loose[0] * (1 + 1e-7 * rng.normal(size=(36, 3)))),
            loose[1],
        ),
        "repeated": (vertices, np.r_[faces, faces[:3], faces[2:5, ::-1]]),
        "no area": (
            np.r_[vertices, [[0, 0, 0.5]]],
            np.r_[faces, [[0, 0, 1], [0, 8, 1], [3, 3, 3]]],
        ),
        "a crack": with_a_crack_filled(),
        "unused": (np.r_[vertices, [[1e9, 0, 0]]], faces),
    }[fault]


@pytest.mark.parametrize(
    "fault", ["last bits", "float32 last bits", "repeated", "no area", "a crack", "unused"]
)
def test_careless_meshes(rng, fault):
    y = probes(rng, np.zeros((1, 3)))
    # Padding the vertices to one shape lets the cases share their compiled code.
    vertices, faces = careless(rng, fault)
    solid = Solid.from_mesh(np.resize(np.float64(vertices), (36, 3)), faces)
    wanted = shapes.signed_distance(np.zeros((1, 3)), y)
    assert_allclose(solid.signed_distance(y), wanted, atol=1e-6 if "32" in fault else 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("accelerator", [False, True])
def test_the_hierarchy_loses_nothing_on_a_rough_sphere(rng, request, accelerator):
    if accelerator:
        request.getfixturevalue("as_accelerator")
    directions = rng.normal(size=(1500, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    vertices = directions * rng.uniform(0.8, 1.2, (1500, 1))
    faces = scipy.spatial.ConvexHull(directions).simplices
    y = rng.normal(size=(300 + accelerator, 3)) * 0.7
    a, b, c = vertices[faces].transpose(1, 0, 2)[:, :, None] - y
    wanted = np.full(a.shape[:2], np.inf)
    normal, within = np.cross(b - a, c - a), True
    for p, q in ((a, b), (b, c), (c, a)):
        t = np.clip(-(p * (q - p)).sum(-1) / ((q - p) ** 2).sum(-1), 0, 1)
        wanted = np.minimum(wanted, np.linalg.norm(p + t[..., None] * (q - p), axis=-1))
        within &= (np.cross(p, q) * normal).sum(-1) > 0
    height = np.abs((a * normal).sum(-1)) / np.linalg.norm(normal, axis=-1)
    shares = np.linalg.inv(vertices[faces].mT) @ y.T
    inside = ((shares >= 0).all(1) & (shares.sum(1) < 1)).any(0)
    distance, nearest, _ = measure(Solid.from_mesh(vertices, faces), y)
    assert_allclose(
        distance, np.where(within, height, wanted).min(0) * (1 - 2 * inside), atol=1e-13
    )
    assert nearest.stats.fast_fails.mean() > 5 * nearest.stats.solves.mean()


def test_polygons_with_holes_in_either_direction(rng):
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    cubes = np.delete(BLOCK[::3, :2], 4, 0)
    y = probes(rng, cubes)
    wanted, closed = shapes.signed_distance(cubes, y), [0, 1, 2, 3, 0]
    for shell, hole in ((square[closed], square[::-1]), (square[::-1], square[closed])):
        free = Solid.from_polygon(3 * shell, [hole + 1]).complement()
        distance, nearest, inside = measure(free, np.r_[y, [[np.nan, 0]]])
        assert_allclose(distance[:-1], -wanted, atol=1e-13)
        assert_allclose(nearest.value[:-1], wanted.clip(None, 0) ** 2 / 2, atol=1e-13)
        assert nearest.status[-1] == Status.INVALID_INPUT and not inside[len(y)]


@pytest.mark.slow
def test_surfaces():
    vertices, faces = cube()
    lidless = faces[(vertices[faces][:, :, 2] < 1).any(1)]
    with pytest.raises(ValueError, match="4 open edges.*surface=True"):
        Solid.from_mesh(vertices, lidless)
    box = Solid.from_mesh(vertices, lidless, surface=True)
    distance, nearest, inside = measure(box, np.array([[0.5, 0.4, 0.9], [0.5, 0.5, -1]]))
    assert_allclose(distance, [0.4, 1])
    assert_allclose(nearest.x, [[0.5, 0, 0.9], [0.5, 0.5, 0]], atol=1e-15)
    assert_array_equal(inside, [False, False, True, True])
    path = Solid.from_mesh(vertices, [[0, 1], [1, 3]], surface=True)
    assert_allclose(jaxset.project([1.0, 0.3, 2.0], path).x, [0, 0.3, 1])
    assert jaxset.project(np.zeros((0, 3)), path).x.shape == (0, 3)


def test_derivatives_in_the_query_and_the_vertices(rng):
    vertices, faces = shapes.star_pyramid()
    solid, y = Solid.from_mesh(vertices, faces), rng.normal(size=(60, 3)) * 0.6 + [0, 0, 0.7]
    vertices = vertices + 0.01 * rng.normal(size=vertices.shape)

    def outputs(y, vertices):
        moved = solid.with_vertices(vertices)
        nearest = jaxset.project(y, moved)
        return jnp.c_[
            nearest.x_or(0),
            jnp.where(nearest.ok, nearest.value, 0),
            jnp.nan_to_num(moved.signed_distance(y)),
        ]

    y[0], y[1] = np.nan, [0, 0, 5]
    dy, dv, weights = (rng.normal(size=shape) for shape in (y.shape, vertices.shape, (60, 5)))

    @jax.jit
    def run(t):
        point = y + t * dy, vertices + t * dv
        values, pull = jax.vjp(outputs, *point)
        return values, jax.linear_transpose(pull, weights)((dy, dv))[0], pull(weights)

    values, forward, (in_y, in_v) = run(0.0)
    difference = (run(1e-6)[0] - run(-1e-6)[0]) / 2e-6
    assert_allclose(values[1, :3], vertices[-1])  # the apex, which touches reflex edges
    assert_allclose(forward, difference, atol=1e-6)
    assert_allclose((in_y * dy).sum() + (in_v * dv).sum(), (difference * weights).sum(), atol=1e-5)


@pytest.mark.slow
def test_vmap_over_solids_and_the_gradient_on_the_boundary():
    solid = Solid.from_mesh(*cube())
    scaled = jax.vmap(lambda s: solid.with_vertices(s * solid.vertices))(
        jnp.array([1.0, 2.0, -1.0])
    )
    y = jnp.array([[1.0, 0.3, 0.4], [-1.0, -0.3, -0.4]])
    slopes = jax.vmap(lambda s: jax.vmap(jax.value_and_grad(s.signed_distance))(y))
    distance, gradient = jax.jit(slopes)(scaled)
    assert_allclose(distance[:, 0], [0, -0.3, 1.25**0.5], atol=1e-15)
    assert_allclose([gradient[0, 0], gradient[2, 1]], [[1, 0, 0], [-1, 0, 0]], atol=1e-15)


V, F = cube()
PROJECTIVE_PLANE = [[0, i, i % 5 + 1] for i in range(1, 6)]
PROJECTIVE_PLANE += [[i, i % 5 + 1, (i + 2) % 5 + 1] for i in range(1, 6)]


@pytest.mark.parametrize(
    ("error", "words", "call"),
    [
        (ValueError, "3 open edges.*surface=True", lambda: Solid.from_mesh(V, F[1:])),
        (ValueError, "out of range", lambda: Solid.from_mesh(V, F + 1)),
        (ValueError, "out of range", lambda: Solid.from_mesh(V, F - 1)),
        (ValueError, "finite", lambda: Solid.from_mesh(V * np.nan, F)),
        (ValueError, "simplex", lambda: Solid.from_mesh(V, [[0, 1, 2, 3]])),
        (TypeError, "integer", lambda: Solid.from_mesh(V, F / 2)),
        (ValueError, "merge_tol", lambda: Solid.from_mesh(V, F, merge_tol=-1)),
        (
            ValueError,
            "one-sided",
            lambda: Solid.from_mesh(np.cos(V @ V[1:4] + np.arange(8)[:, None]), PROJECTIVE_PLANE),
        ),
        (TypeError, "with_vertices", lambda: jax.jit(lambda v: Solid.from_mesh(v, F))(V)),
        (ValueError, "not in line", lambda: Solid.from_polygon([[0, 0], [1, 1], [2, 2]])),
        (ValueError, "no complement", lambda: Solid.from_mesh(V, F, surface=True).complement()),
        (ValueError, r"needs shape \(8, 3\)", lambda: Solid.from_mesh(V, F).with_vertices(V[1:])),
        (ValueError, "match the solid", lambda: jaxset.project([1.0, 2.0], Solid.from_mesh(V, F))),
    ],
)
def test_bad_input(error, words, call):
    with pytest.raises(error, match=words):
        call()
