"""Global and local minima over solids, against the best of their convex pieces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Solid, Status
from jaxset._regions.solid import shape_of
from problems import planted, shapes
from problems.objectives import KINDS, any_kind

slow = pytest.mark.slow


def separable(x, c):
    """Least at c, and clipping that to a box gives the minimiser there."""
    return jnp.sum((1 + jnp.arange(len(x))) * (jnp.exp(x - c) - (x - c)))


def boxes(cubes):
    return Solid.union([Polyhedron(lb=cube, ub=cube + 1) for cube in cubes])


def solid_of(kind, cubes, dtype="float64"):
    vertices, faces = shapes.mesh_of(cubes)
    return (
        boxes(cubes.astype(dtype))
        if kind == "union"
        else Solid.from_mesh(vertices.astype(dtype), faces)
    )


def centres(rng, n, count=40):
    c = rng.uniform(-0.7, 2.7, (count, n))
    c[:8] = rng.uniform(1.1, 1.9, (8, n))  # facing several steps at once
    return np.where(
        np.arange(count)[:, None] % 4 == 3, np.round(2 * c) / 2, c
    )  # in line with faces


def ranked_minima(cubes, c):
    points = shapes.local_minima(cubes, c)
    values = np.array([separable(x, c) for x in points])
    return points[np.argsort(values)], np.sort(values)


@pytest.mark.parametrize(
    ("kind", "n", "method", "dtype"),
    [
        pytest.param("mesh", 3, "layers", "float64", marks=slow),
        pytest.param("mesh", 2, "layers", "float32", marks=slow),
        pytest.param("mesh", 3, "auto", "float32", marks=slow),
        pytest.param("mesh", 4, "auto", "float64", marks=slow),
        pytest.param("union", 3, "auto", "float64", marks=slow),
    ],
)
def test_the_global_minimum_of_any_function(rng, kind, n, method, dtype):
    cubes, c = shapes.staircase(n), centres(rng, n).astype(dtype)
    solid, x0 = solid_of(kind, cubes, dtype), np.full(n, 3, dtype)
    solve = jax.vmap(lambda c: jaxset.minimize(separable, x0, solid, (c,), method=method))
    solution = jax.device_get(jax.jit(solve)(np.r_[c, c[:1] * np.nan]))
    assert_array_equal(solution.status, [Status.OPTIMAL] * len(c) + [Status.INVALID_INPUT])
    tol = 1e-10 if dtype == "float64" else 1e-4
    for x, value, centre in zip(solution.x, solution.value, c, strict=False):
        points, values = ranked_minima(cubes, centre.astype(float))
        assert abs(value - values[0]) <= tol and np.abs(points - x).max(1).min() <= tol
    if kind == "mesh":
        assert solution.stats.fast_fails.sum() > solution.stats.solves.sum()


@pytest.mark.parametrize(
    ("kind", "n", "dtype"),
    [
        pytest.param("mesh", 2, "float32", marks=slow),
        pytest.param("mesh", 3, "float64", marks=slow),
        pytest.param("mesh", 4, "float64", marks=slow),
        pytest.param("union", 4, "float64", marks=slow),
        pytest.param("outside a mesh", 2, "float64", marks=slow),
        pytest.param("outside a union", 2, "float64", marks=slow),
    ],
)
def test_local_minima(rng, kind, n, dtype):
    cubes, c = shapes.staircase(n), centres(rng, n).astype(dtype)
    if kind.startswith("outside"):
        cubes, c = np.array([[0.0, 0], [2, 0.0]]), rng.uniform(0, [3, 1], (40, 2))
    solid = solid_of(kind.split()[-1], cubes, dtype)
    if kind.startswith("outside"):
        solid, cubes = solid.complement(), shapes.hollows(cubes)
    solve = jax.vmap(
        lambda c: jaxset.local_minima(separable, np.zeros(n, dtype), solid, (c,), count=6)
    )
    found, tol, most = jax.device_get(jax.jit(solve)(c)), 1e-10 if dtype == "float64" else 1e-4, 0
    for x, value, ok, centre in zip(found.x, found.value, found.ok, c, strict=True):
        points, values = ranked_minima(cubes, centre.astype(float))
        assert_array_equal(ok, np.arange(6) < len(points), centre)
        assert_allclose(value[ok], values, atol=tol)
        assert (
            np.abs(points[:, None] - x[ok]).max(-1).min(1).max() <= tol and np.isnan(x[~ok]).all()
        )
        most = max(most, len(points))
    assert most >= n


@slow
@pytest.mark.parametrize("method", ["layers", "auto"])
def test_the_apex_of_a_star_pyramid_and_what_the_fast_fail_saves(rng, method):
    solid = Solid.from_mesh(*shapes.star_pyramid())
    y = np.r_[[0, 0, 4] + 0.1 * rng.normal(size=(10, 3)), rng.normal(size=(90, 3))]
    solution = jaxset.project(y, solid, method=method)
    assert solution.ok.all()
    assert_allclose(solution.x[:10], np.tile([0, 0, 2], (10, 1)), atol=1e-13)
    assert_allclose(solution.x, jaxset.project(y, solid).x, atol=1e-12)
    assert_array_equal(solution.stats.solves + solution.stats.fast_fails, 1 + 20 + 30 + 12)
    assert solution.stats.fast_fails.sum() > solution.stats.solves.sum()


@slow
@pytest.mark.parametrize("method", ["layers", "auto"])
def test_quadratic_and_linear_programs_and_their_derivatives(rng, method):
    cubes = shapes.staircase(3)
    solid = solid_of("mesh", cubes)
    P = np.stack([planted.curvature(rng, 3, 100, rank)[0] for rank in [3] * 20 + [0, 1, 2] * 4])
    q = -(P @ centres(rng, 3, 32)[..., None])[..., 0] + 0.1 * rng.normal(size=(32, 3))
    directions = [rng.normal(size=q.shape), rng.normal(size=(3, 3))]

    @jax.jit
    def solve(t):
        def outputs(t):
            moved = solid.with_vertices(solid.vertices @ (np.eye(3) + t * directions[1]))
            s = jaxset.solve_qp(P * (1 + t), q + t * directions[0], moved, method=method)
            return jnp.c_[s.x, s.value], s.ok

        return jax.jvp(outputs, (t,), (1.0,), has_aux=True)

    got, slopes, ok = solve(0.0)
    pieces = jaxset.solve_qp(P[:, None], q[:, None], Polyhedron(lb=cubes, ub=cubes + 1))
    assert ok.all()
    assert_allclose(got[:, 3], pieces.value.min(1), atol=1e-12)
    assert_allclose(slopes, (solve(1e-7)[0] - solve(-1e-7)[0]) / 2e-7, atol=1e-5)


@slow
@pytest.mark.parametrize("method", ["layers", "auto"])
def test_awkward_objectives(method):
    ell = Solid.from_polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
    cases = [
        ("linear", [-1, -1.1], [1, 2]),
        ("exp", [0, 0], [0, 0]),
        ("distance", [1.75, 1.5], [1.75, 1]),
        ("distance", [3, 1], [2, 1]),
        ("entropy", [1.4, 1.5], [1, np.exp(0.5)]),
        ("barrier", [2, 2], [0.5, 0.5]),
    ]

    def solve(kind, c):
        def f(x):
            return any_kind(jnp.append(x, 1), kind, jnp.append(c, 1), 1.0)

        return jaxset.minimize(f, [0.3, 0.3], ell, method=method)

    kinds = np.array([list(KINDS).index(kind) for kind, _, _ in cases])
    solution = jax.jit(jax.vmap(solve))(kinds, np.array([c for _, c, _ in cases]))
    assert_array_equal(solution.status, 0)
    assert_allclose(solution.x, [x for _, _, x in cases], atol=1e-9)


@pytest.mark.slow
def test_a_union_and_its_complement(rng):
    cubes = np.array([[0.0, 0], [2, 0], [1, 2]])
    solid, y = boxes(cubes), rng.uniform(-1, 4, (200, 2))
    wanted = shapes.signed_distance(cubes, y)

    @jax.jit
    def measure(solid, y):
        free = solid.complement()
        slope = jax.vmap(jax.value_and_grad(free.signed_distance))(y)
        return slope, jaxset.project(y, free), solid.contains(y), free.contains(y)

    (distance, gradient), pushed, inside, outside = jax.device_get(measure(solid, y))
    assert_allclose(distance, -wanted, atol=1e-13)
    assert_allclose(shapes.signed_distance(cubes, y - distance[:, None] * gradient), 0, atol=1e-13)
    assert pushed.ok.all() and (inside == (wanted < 0)).all() and (outside == ~inside).all()
    assert_allclose(pushed.x, y - distance.clip(0)[:, None] * gradient, atol=1e-13)
    assert_allclose(cubes[pushed.face[inside]], np.floor(y[inside]))
    assert (pushed.face[outside] == -1).all()


@slow
def test_a_union_of_unlike_pieces_and_its_failures():
    def solve(P, q, top):
        pieces = [
            Polyhedron(G=[[1, 1]], h=top, lb=0),
            Polyhedron(A=[0, 1], b=5),
            Polyhedron(lb=1, ub=0),
        ]
        solution = jaxset.solve_qp(P, q, Solid.union(pieces))
        return solution.x_or(0).sum(), solution

    eye = np.eye(2)
    P, q = np.array([eye, eye, 0 * eye, -eye]), np.array([[-1.0, -1], [-1, -4], [1, 0], [0, 0]])
    slope, solution = jax.jit(jax.vmap(jax.grad(solve, 2, has_aux=True), (0, 0, None)))(P, q, 1.0)
    assert_array_equal(solution.status, [0, 0, Status.UNBOUNDED, Status.NONCONVEX])
    assert_allclose(solution.x[:2], [[0.5, 0.5], [1, 5]])
    assert_array_equal(solution.face, [0, 1, -1, -1])
    assert_allclose(solution.ray[2], [-1, 0])
    assert_allclose(slope, [1, 0, 0, 0])


@slow
def test_an_inner_product_and_smoothing():
    ell = Solid.from_polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
    stretched = jaxset.project([1.75, 1.5], ell, inner=lambda u, v: u[0] * v[0] + 9 * u[1] * v[1])
    assert_allclose([*stretched.x, stretched.value], [1, 1.5, 0.75**2 / 2])
    x, slope = jax.value_and_grad(lambda y: jaxset.project(y, ell, smoothing=0.1).x.sum())(
        jnp.array([3.0, -0.2])
    )
    assert x == 2 and 0 < np.abs(slope).max() < 1


TRIANGLE = Polyhedron(G=[[-1, 0], [0, -1], [1, 1]], h=[0, 0, 1])


@pytest.mark.parametrize(
    ("words", "other"),
    [
        ("touch", Polyhedron(lb=0.5, ub=2)),
        ("touch", Polyhedron(lb=[1, -1], ub=[2, 0])),
        ("touch", Polyhedron(lb=0.1, ub=0.2)),
        ("piece 1 is unbounded", Polyhedron(lb=3)),
        ("piece 1 is unbounded", Polyhedron(G=[[1, 0], [-1, 0]], h=[4, -3])),
        (None, Polyhedron(lb=0.500001, ub=2)),
        (None, Polyhedron(A=[1, -1], b=3, lb=-5, ub=5)),
        (None, Polyhedron(G=[[1, 0], [-1, 0]], h=[0, -1])),
    ],
)
def test_a_complement_needs_bounded_pieces_that_do_not_touch(words, other):
    solid = Solid.union([TRIANGLE, other])
    if words is None:
        assert "complement" in repr(solid.complement())
        return
    for call in (solid.complement, lambda: solid.signed_distance([0.0, 0.0])):
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize(
    ("error", "words", "call"),
    [
        (ValueError, "at least one", lambda: Solid.union([])),
        (TypeError, "list of Polyhedron", lambda: Solid.union(TRIANGLE)),
        (ValueError, "penalty", lambda: Solid.union([Polyhedron(G=[1], h=1, penalty=1)])),
        (ValueError, "one dimension", lambda: Solid.union([TRIANGLE, Polyhedron(lb=[0])])),
        (ValueError, "batch axes", lambda: Solid.union([Polyhedron(lb=[[0], [1]])])),
        (TypeError, "use minimize", lambda: jaxset.local_minima(jnp.sum, [0, 0], TRIANGLE)),
        (ValueError, "count", lambda: jaxset.local_minima(jnp.sum, [0], boxes(np.eye(1)), count=0)),
    ],
)
def test_bad_input(error, words, call):
    with pytest.raises(error, match=words):
        call()


def test_a_solid_and_its_complement_never_share_compiled_code():
    """Equal structures would, whenever their hashes met in one of JAX's caches."""
    wedge = Solid.from_polygon([[0, 0], [4, 0], [0, 4]])
    for solid in (wedge, Solid.union([Polyhedron(lb=[0, 0], ub=1)])):
        pair = solid, solid.complement()
        for inside, outside in (pair, map(shape_of, pair)):
            assert jax.tree.structure(inside) != jax.tree.structure(outside)
