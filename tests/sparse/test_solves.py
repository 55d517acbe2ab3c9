"""The sparse route: against planted answers, the dense route, and finite differences."""

import functools

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxset
from jaxset import Polyhedron, Sparse, Status
from problems import planted, sparse_workloads

slow = pytest.mark.slow


def as_sparse(problem):
    return problem | {key: Sparse(problem[key]) for key in "PGA" if key in problem}


def chain(n):
    """The region of vectors that never fall, and a point whose pairs are pooled in it."""
    steps = Sparse(sparse.diags([-1.0, 1], [0, 1], (n - 1, n)))
    return Polyhedron(G=steps, h_lower=0), np.arange(n) ^ 1, np.arange(n) // 2 * 2 + 0.5


def test_a_long_projection_with_a_bad_neighbour():
    region, y, wanted = chain(2000)
    values = np.array([region.G.values] * 2)
    values[1, 7] = np.nan
    region = Polyhedron(G=region.G.with_values(values), h_lower=0)
    solution = jaxset.project(y, region)
    assert solution.status.tolist() == [Status.OPTIMAL, Status.INVALID_INPUT]
    assert_allclose(solution.x[0], wanted, rtol=1e-13)
    assert_allclose(solution.duals.ineq[0], -0.5 * (np.arange(1999) % 2 == 0), atol=1e-10)
    assert region.contains(solution.x[0]).tolist() == [True, False] and region.violation(y)[0] == 1


@slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_random_patterns_agree_with_the_dense_route(rng, dtype):
    count, n = 200, 14
    masks = [rng.uniform(size=(rows, n)) < 0.25 for rows in (11, 12, 3)]
    root, G, A = (rng.standard_normal((count, *mask.shape)) * mask for mask in masks)
    P = root.mT @ root + np.eye(n) * rng.choice([1, 1, 1, 0, -0.5], (count, 1, 1))
    x, box = (
        rng.standard_normal((count, n, 1)),
        rng.choice([3, 3, np.inf], (count, 1)) + np.zeros(n),
    )
    h = (G @ x)[..., 0] + rng.uniform(-0.3, 1, (count, 12))
    x[-20:] *= 20  # the equalities then miss the other rows
    problem = dict(P=P, q=3 * rng.standard_normal((count, n)), G=G, h=h, h_lower=h - 4, A=A)
    problem |= dict(b=(A @ x)[..., 0], lb=-box, ub=box, penalty=rng.choice([np.inf, 0.7], h.shape))
    problem["G"][:10, :, 0], problem["A"][:10, :, 0] = 0, 0
    problem["P"][:10, 0], problem["P"][:10, :, 0], problem["ub"][:10], problem["q"][:10, 0] = (
        0,
        0,
        np.inf,
        -1,
    )
    problem, weights = planted.cast(problem, dtype), rng.standard_normal(n).astype(dtype)[None]

    def run(problem, method):
        loss = functools.partial(planted.weighted_x, problem={}, weights=weights, method=method)
        return jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(problem))

    (wanted, dense), (slopes, found) = run(problem, "greedy"), run(as_sparse(problem), "interior")
    assert not planted.unjustified(problem, found).any()
    decided = ~planted.undecided(found) & ~planted.undecided(dense)
    assert decided.mean() >= 0.99 and len(set(found.status[decided])) == 4
    assert_array_equal(found.status[decided], dense.status[decided])
    ok, tol = decided & found.ok, 1e-9 if dtype == "float64" else 2e-3
    assert_allclose(found.value[ok], dense.value[ok], rtol=tol, atol=tol)
    unique = ok & (np.linalg.eigvalsh(problem["P"])[:, 0] > 0.5)
    for key, slope in slopes.items():
        got, right = slope, wanted[key]
        if key in "PGA":
            got, right = slope.values, right[:, slope.rows, slope.columns]
        assert np.isfinite(got).all()
        assert_allclose(got[unique], right[unique], rtol=tol, atol=tol, err_msg=key)


@slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_planted_problems_of_every_status_in_uneven_units(rng, dtype):
    drawn = [planted.draw(rng, 10, 16, 2, dtype) for _ in range(200)]
    spread = 3 if dtype == "float32" else 8
    problem = planted.stack([planted.in_units(rng, one, spread) for one in drawn], dtype)
    solution = planted.solve(as_sparse(problem), method="interior")
    assert not planted.false_statuses(problem, solution).any()
    assert planted.undecided(solution).mean() <= 0.01


SMALL = dict(long_control=dict(horizon=12), shortest_path=dict(side=7), denoising=dict(side=14))
SMALL |= dict(factor_portfolio=dict(assets=1100, factors=3), power_flow=dict(buses=60))


@slow
@pytest.mark.parametrize("name", SMALL)
def test_workloads_and_their_derivatives(rng, name):
    problem = sparse_workloads.ALL[name](rng, 2, **SMALL[name])
    options = dict(projection="P" not in problem, is_linear=name == "shortest_path")
    # These moves keep ends that meet together, and redundant rows consistent.
    moves = jax.tree.map(
        lambda a: np.nan_to_num(rng.standard_normal(a.shape) * a, posinf=0, neginf=0),
        problem,
    )
    moves |= {key: jax.tree.map(np.zeros_like, moves[key]) for key in "Ab" * options["is_linear"]}
    moves |= dict(G=jax.tree.map(np.zeros_like, moves["G"])) if name == "denoising" else {}

    @jax.jit
    def along(t):
        def solve(t):
            moved = jax.tree.map(lambda a, move: a + t * move, problem, moves)
            solution = planted.solve(moved, method="interior", **options)
            return (solution.x, solution.value), solution

        return jax.jvp(solve, (t,), (1.0,), has_aux=True)

    (_, slopes, solution), step = along(0.0), 1e-7
    assert solution.ok.all() and sparse_workloads.optimality(problem, solution).max() < 1e-11
    for slope, after, before in zip(slopes, along(step)[0], along(-step)[0], strict=True):
        assert_allclose(slope, (after - before) / (2 * step), atol=1e-5 * (1 + abs(slope).max()))


@slow
def test_derivatives_where_the_system_is_singular_or_nearly_so(rng):
    """A flat variable, a repeated row whose sides move apart, and rows at an angle of 1e-9."""
    P, curved, A = Sparse(sparse.eye(26)), np.r_[0.0, np.ones(25)], np.zeros((4, 26))
    A[:2, 1:3], A[2:, 3:5] = 1, [[1, 1], [1, 1 + 2**-30]]

    @jax.jit
    def slope(dq, db, diagonal):
        def x(q, b):
            region = Polyhedron(A=Sparse(A), b=b)
            return jaxset.solve_qp(P.with_values(diagonal), q, region, method="interior").x

        return jax.jvp(x, (np.zeros(26), np.zeros(4)), (dq, db))[1]

    found = slope(np.ones(26), np.array([1.0, 3, 0, 0]), curved)
    assert_allclose(found, [0, 1, 1, 0, 0] + [-1] * 21, atol=1e-4)
    found = slope(np.zeros(26), np.eye(4)[3] * 2**-30, curved)
    assert_allclose(found, [0, 0, 0, -1, 1] + [0] * 21, atol=1e-4)
    # Without curvature the steps circle the answer, which the two rows still fix.
    moves = np.r_[1.0, 0, 0, 1, 2, np.zeros(21)], np.eye(4)[3] * 2**-30
    flat = np.r_[0.0, 1, 1, 0, 0, np.ones(21)]
    assert_allclose(slope(*moves, flat), [0, 0, 0, -1, 1] + [0] * 21, atol=1e-4)


@slow
def test_a_smoothed_gradient_is_the_dense_routes(rng):
    problem = sparse_workloads.shortest_path(rng, 3, side=5)
    weights = rng.standard_normal(problem["q"].shape)

    def slope(A):
        def loss(c):
            region = Polyhedron(A=A, b=problem["b"], lb=0)
            return (jaxset.solve_lp(c, region, smoothing=0.05).x * weights).sum()

        return jax.jit(jax.grad(loss))(problem["q"])

    wanted = slope(problem["A"].todense())
    assert abs(wanted).max() > 0.1
    assert_allclose(slope(problem["A"]), wanted, atol=1e-8)


@slow
def test_keep_feasible_on_a_pytree_starts_warm():
    region, y, wanted = chain(1200)
    params = dict(a=jnp.zeros((20, 30)), b=jnp.zeros(600))
    updates, keep = dict(a=y[:600].reshape(20, 30) / 1, b=y[600:] / 1), jaxset.keep_feasible(region)
    state, update = keep.init(params), jax.jit(keep.update)
    for _ in range(2):
        moves, state = update(updates, state, params)
        moved = optax.apply_updates(params, moves)
        assert_allclose(np.r_[moved["a"].ravel(), moved["b"]], wanted, rtol=1e-13)
    assert state.solution.stats.solves == 1


@slow
def test_states_that_decay_past_the_least_float32():
    """Each is half of the one before, which no input can change."""
    A, b = (
        Sparse(sparse.diags([1, -0.5], [0, -1], (300, 300), "csr", "f4")),
        np.eye(300, dtype="f4")[0],
    )
    solution = jaxset.project(0 * b, Polyhedron(A=A, b=b, lb=-2))
    assert solution.ok and solution.stats.solves < 20
    assert_allclose(solution.x, 0.5 ** np.arange(300), rtol=1e-4, atol=1e-20)


@slow
def test_huge_multipliers_on_nearly_dependent_rows():
    """The nearest convex sequence to a concave one is its least-squares line."""
    n = 6000
    t, G = np.linspace(0, 1, n), Sparse(sparse.diags([1.0, -2, 1], [0, 1, 2], (n - 2, n)))
    solution = jaxset.project(np.sqrt(t), Polyhedron(G=G, h_lower=0))
    assert solution.ok and abs(solution.duals.ineq).max() > 1e4
    assert_allclose(solution.x, np.polyval(np.polyfit(t, np.sqrt(t), 1), t), atol=1e-5)


@slow
def test_costs_with_a_huge_offset_and_masks_in_float32(rng):
    A = Sparse(sparse.kron(sparse.eye(300), np.ones((1, 4)), "csr"))
    y = np.tile([0.5, 0, -1e9, 0], 300) + np.repeat(2.0 ** rng.integers(0, 20, 300), 4)
    solution = jaxset.project(y.astype("f4"), Polyhedron(A=A.with_values([1] * 1200), b=1, lb=0))
    assert solution.ok and solution.x.dtype == "float32"
    assert_allclose(solution.x, np.tile([4, 1, 0, 1], 300) / 6, atol=32 * np.finfo("f4").eps)


@slow
@pytest.mark.every_jax
@pytest.mark.parametrize("how", ["explicit", "shard_map"])
def test_a_sharded_batch_and_its_gradient(how):
    region, y, wanted = chain(300)
    kind = AxisType.Explicit if how == "explicit" else AxisType.Auto
    mesh, split = jax.make_mesh((4,), ("batch",), axis_types=(kind,)), PartitionSpec("batch")
    solve = jax.vmap(lambda y, region: jaxset.project(y, region).x, (0, None))
    if how == "shard_map":
        solve = jax.shard_map(solve, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split)
    with jax.set_mesh(mesh):
        points = jax.device_put(y + np.zeros((8, 1)), NamedSharding(mesh, split))
        both = jax.grad(lambda y, region: (solve(y, region) ** 2).sum() / 2, (0, 1))
        slope, in_region = jax.jit(both)(points, region)
    assert_allclose(slope, np.tile(wanted, (8, 1)), rtol=1e-12)
    assert isinstance(in_region.G, Sparse) and np.isfinite(in_region.G.values).all()


@slow
def test_the_accelerators_code_in_an_export(rng, as_accelerator):
    problem = sparse_workloads.power_flow(rng, 3, buses=60)
    stored = jax.export.export(jax.jit(planted.solve))(problem).serialize()
    solution = jax.export.deserialize(stored).call(problem)
    assert solution.ok.all() and sparse_workloads.optimality(problem, solution).max() < 1e-11
