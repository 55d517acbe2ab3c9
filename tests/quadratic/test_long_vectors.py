"""Many dimensions and few rows: pytrees, inner products, Gram matrices and bounds."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Status
from problems import planted
from problems.planted import sphere
from tests.conftest import ALL_PASSES


def weights_by_scipy(gram, excess):
    factor = np.linalg.cholesky(gram)
    return scipy.optimize.nnls(factor.T, np.linalg.solve(factor, excess))[0]


@pytest.mark.parametrize(
    ("dtype", "tol"), [pytest.param("float64", 1e-11, marks=pytest.mark.slow), ("float32", 1e-4)]
)
def test_a_pytree_of_a_million_entries(rng, dtype, tol):
    rows, y = rng.standard_normal((12, 10**6), dtype), rng.standard_normal(10**6, dtype)
    rows[0] = 1

    def as_tree(a):
        return {"b": a[..., :1000], "w": (a[..., 1000:].reshape(*a.shape[:-1], 999, 1000),)}

    region = Polyhedron(G=as_tree(rows), h=-500)
    compiled = jax.jit(jaxset.project).lower(as_tree(y), region).compile(ALL_PASSES)
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * rows.nbytes
    solution = compiled(as_tree(y), region)
    assert solution.ok and region.contains(solution.x)

    gram, excess = rows.astype(float) @ rows.T, rows.astype(float) @ y + 500
    w = weights_by_scipy(gram, excess)
    assert 0 < np.count_nonzero(w) < 12
    assert_allclose(solution.duals.ineq, w, atol=tol * w.max())
    assert_allclose(
        jaxset.project_gram(gram.astype(dtype), excess.astype(dtype)).x, w, atol=tol * w.max()
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=tol), solution.x, as_tree(y - w @ rows))


def test_a_small_pytree_with_bounds_under_vmap():
    region = Polyhedron(A={"a": [1], "b": [[1, 1]]}, b=1, lb={"a": 0.5, "b": 0.0})
    solution = jax.vmap(jaxset.project, (0, None))(
        {"a": np.array([0.0, 3]), "b": np.ones((2, 2))}, region
    )
    assert_allclose(solution.x["a"], [0.5, 1])
    assert_allclose(solution.x_or(0.0)["b"], [[0.25, 0.25], [0, 0]], atol=1e-15)
    assert_array_equal(solution.active.lb["a"], [True, False])


@pytest.mark.parametrize("nodes", [6, 200])
def test_a_function_space(nodes):
    """In L2[0, 1], the nearest function to t^2 with no positive moment of order 0 or 1."""
    t, weights = np.polynomial.legendre.leggauss(nodes)
    t, weights = (t + 1) / 2, weights / 2
    region = Polyhedron(G=np.stack([t**0, t]), h=0)
    solution = jaxset.project(t**2, region, inner=lambda u, v: (weights * u * v).sum())
    assert_allclose(solution.x, t**2 - 0.75 * t, atol=1e-12)
    assert_allclose(solution.value, 3 / 32)
    assert_allclose(solution.duals.ineq, [0, 0.75], atol=1e-12)


@pytest.mark.slow
def test_project_gram_statuses_and_derivatives():
    hilbert = [[1, 1 / 2], [1 / 2, 1 / 3]]
    gram = np.array([hilbert, hilbert, [[1, -1], [-1, 1]], [[1, -1], [-1, 1]], [[1, 2], [2, 1]]])
    excess = np.array([[1 / 3, 1 / 4], [1 / 3, -np.inf], [1, 1], [1, -1], [1, 1]])
    solution = jaxset.project_gram(gram, excess)
    assert_array_equal(solution.status, [0, 0, Status.INFEASIBLE, 0, Status.NONCONVEX])
    assert_allclose(solution.x[:2], [[0, 0.75], [1 / 3, 0]], atol=1e-14)
    assert_allclose(solution.value[np.array([0, 3])], [3 / 32, 0.5])
    assert_allclose(solution.certificate.ineq[2], [1, 1])
    longer = jaxset.project_gram(9 * gram, excess)  # its largest entry is 1 for rows of any length
    assert_allclose(longer.certificate.ineq[2], [1, 1])

    def loss(gram, excess):
        return jaxset.project_gram(gram, excess, warm_start=solution).x_or(0.0).sum()

    to_gram, to_excess = jax.jit(jax.grad(loss, (0, 1)))(gram, excess)
    assert_allclose(to_excess[:3], [[0, 3], [1, 0], [0, 0]], atol=1e-12)
    assert_allclose(to_gram[0], [[0, 0], [0, -2.25]], atol=1e-12)
    assert np.isfinite(to_gram).all()


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-12), ("float32", 1e-5)])
def test_a_capped_simplex(rng, dtype, tol):
    y = (rng.normal(size=(6, 10_000)) * np.array([1e-4, 1e-2, 1, 100, 1, 1])[:, None]).astype(dtype)
    totals = np.array([1, 1, 1, 1, 99.5, 101], dtype)[:, None]
    region = Polyhedron(A=np.ones(10_000, dtype), b=totals, lb=0, ub=0.01)
    solution = jaxset.project(y, region)
    assert_array_equal(solution.status, [0, 0, 0, 0, 0, Status.INFEASIBLE])
    assert region.contains(solution.x)[:5].all()
    for x, row, total in zip(solution.x[:5], y.astype(float), totals, strict=False):
        shift = scipy.optimize.brentq(
            lambda s, row=row, total=total: np.clip(row - s, 0, 0.01).sum() - total[0],
            -1e3,
            1e3,
            xtol=1e-16,
        )
        assert_allclose(x, np.clip(row - shift, 0, 0.01), atol=tol * max(np.abs(row).max(), 1))


def test_bounds_alone_clip(rng):
    y = rng.normal(size=5000)
    solution = jaxset.project(y, Polyhedron(lb=-1, ub=0.5))
    assert_array_equal(solution.x, np.clip(y, -1, 0.5))
    assert_allclose(solution.duals.ub, np.maximum(y - 0.5, 0))
    assert solution.ok and solution.duals.ineq.shape == (0,)


def embedded(rng, dtype, bounded):
    """Planted problems of every kind in 5 of 90 coordinates, or in a random subspace."""
    batch = planted.stack([planted.draw(rng, 5, 10, 2, dtype, projection=True) for _ in range(200)])
    basis = np.eye(90)[:5] if bounded else np.linalg.qr(rng.normal(size=(90, 5)))[0].T
    if not bounded:  # the bounds become two-sided rows
        batch["G"] = np.concatenate([batch["G"], np.tile(np.eye(5), (200, 1, 1))], 1)
        batch["h"] = np.c_[batch["h"], batch["ub"]]
    wide = {key: batch[key] @ basis for key in ("q", "G", "A")} | {key: batch[key] for key in "hb"}
    if bounded:
        wide["q"][:, 5:] = rng.normal(size=(200, 85))
        wide |= {
            key: np.pad(batch[key], ((0, 0), (0, 85)), constant_values=end)
            for key, end in (("lb", -1), ("ub", 1))
        }
    else:
        wide["h_lower"] = np.c_[np.full((200, 10), -np.inf), batch["lb"]]
    return {key: a.astype(dtype) for key, a in wide.items()}, batch["status"]


@pytest.mark.parametrize(
    ("dtype", "bounded"),
    [("float64", True), pytest.param("float32", False, marks=pytest.mark.slow)],
)
def test_statuses_are_true(rng, dtype, bounded):
    problem, status = embedded(rng, dtype, bounded)
    solution = planted.solve(problem, projection=True)
    assert not planted.unjustified(problem, solution).any()
    assert not planted.undecided(solution).any()
    assert planted.region_of(problem).contains(solution.x)[solution.ok].all()
    assert not planted.false_statuses(problem | dict(status=status), solution).any()


def regular(rng):
    data = dict(q=rng.normal(size=(3, 70)), G=sphere(rng, 4, 70), h=np.array([-1, -1, 0.5, np.inf]))
    data |= dict(A=sphere(rng, 3, 1, 70), b=np.zeros(1), penalty=np.array([0.1, np.inf, 9, 1]))
    return data | dict(lb=-np.ones(70), ub=np.ones(70), mass=rng.uniform(1, 2, 70))


@pytest.mark.parametrize("case", ["bounds", pytest.param("inner", marks=pytest.mark.slow)])
def test_derivatives_match_finite_differences(rng, case):
    data = {k: a for k, a in regular(rng).items() if case == "bounds" or k not in ("lb", "ub")}
    direction = {key: rng.normal(size=a.shape) for key, a in data.items()}

    def solve(data):
        inner = (lambda u, v: u @ (data["mass"] * v)) if case == "inner" else None
        s = jaxset.project(-data["q"], planted.region_of(data), inner=inner)
        return s.x, s.duals, s.value

    push = jax.jit(lambda data: jax.jvp(solve, (data,), (direction,)))
    up, down = (push({k: data[k] + t * direction[k] for k in data})[0] for t in (1e-6, -1e-6))
    jax.tree.map(
        lambda d, a, b: assert_allclose(d, (a - b) / 2e-6, atol=1e-6), push(data)[1], up, down
    )


@pytest.mark.slow
def test_smoothing_in_closed_form(rng):
    """One unit row with excess e has the barrier multiplier (e + sqrt(e^2 + 4 mu)) / 2."""
    G, y = sphere(rng, 2, 70), rng.normal(size=(5, 70))
    region = Polyhedron(G=G, h=[0, np.inf])
    slope = jax.jit(jax.grad(lambda y: jaxset.project(y, region, smoothing=0.1).duals.ineq.sum()))(
        y
    )
    e = y @ G[0]
    assert_allclose(slope, np.outer((1 + e / np.sqrt(e * e + 0.4)) / 2, G[0]), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("n", [6, 90])
def test_one_row_of_any_kind_against_a_root_finder(rng, n):
    """Equalities, ranges and soft rows, with weights of both signs and some masked scores."""
    a, y = rng.normal(size=(2, 200, n))
    y = np.where(rng.random(y.shape) < 0.1, -1e9, 3 * y)
    high = ((y > -1e9) * rng.random(y.shape) * a).sum(1)
    low, cap = high - rng.choice([0, 1, np.inf], 200), rng.choice([0.5, np.inf], 200)

    def nearest(a, y, low, high, cap):
        target = np.clip(a @ np.clip(y, 0, 1), low, high)
        w = scipy.optimize.brentq(
            lambda w: a @ np.clip(y - w * a, 0, 1) - target, -1e7, 1e7, xtol=1e-15
        )
        return np.clip(y - np.clip(w, -cap, cap) * a, 0, 1)

    sides = dict(h=high[:, None], h_lower=low[:, None], penalty=cap[:, None])
    solution = jaxset.project(y, Polyhedron(G=a[:, None], lb=0, ub=1, **sides)).raise_on_failure()
    assert_allclose(solution.x, list(map(nearest, a, y, low, high, cap)), atol=1e-9)
    assert np.median(solution.stats.steps) <= 6
