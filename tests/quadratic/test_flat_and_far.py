"""Flat directions, loose bounds and a distant origin earn an answer nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Sparse, Status
from jaxset._batch import lanes, tuning
from jaxset._problem import check
from jaxset._problem.form import Point, problem_of
from jaxset._problem.options import Options, job_of
from problems import families, planted

slow = pytest.mark.slow


@pytest.fixture
def without_float64(monkeypatch):
    """Keep the caller's dtype in every stage, as a TPU does."""
    jax.clear_caches()
    monkeypatch.setattr(tuning, "CPU", tuning.CPU._replace(has_float64=False))
    yield
    jax.clear_caches()


def chain_with_loose_bounds(rng, dtype, n=24):
    """The roughness of a chain, with costs under which whole numbers are a minimiser."""
    steps = np.diff(np.eye(n), axis=0)
    P, x = steps.T @ steps, rng.integers(0, 3, (6, 8, n))
    q = np.where(x == 0, rng.integers(1, 4, x.shape) / 4, 0) - x @ P
    ub = np.array([np.inf, 1e3, 1e6, 1e9, 1e12, 1e30])[:, None, None] + np.zeros(n)
    problem = planted.cast(dict(P=P, q=q, lb=np.zeros(n), ub=ub), dtype)
    return problem, ((x @ P / 2 + q) * x).sum(-1)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)])
def test_loose_bounds_leave_the_value_of_a_singular_problem(rng, dtype):
    problem, wanted = chain_with_loose_bounds(rng, dtype)
    with planted.enable_x64(dtype == "float64"):
        solution = planted.solve(problem).raise_on_failure()
    assert solution.x.dtype == dtype
    assert_allclose(solution.value, wanted, rtol=1e-5 if dtype == "float32" else 1e-12)


@slow
def test_without_float64_an_answer_is_right_or_undecided(rng, without_float64):
    problem, wanted = chain_with_loose_bounds(rng, "float32")
    solution = jax.device_get(planted.solve(problem))
    assert (solution.ok | planted.undecided(solution)).all() and solution.ok.mean() > 0.9
    assert_allclose(solution.value[solution.ok], wanted[solution.ok], rtol=1e-4)
    mixed = planted.stack([planted.draw(rng, 4, 9, 2, "float32") for _ in range(400)], "float32")
    assert not planted.false_statuses(mixed, planted.solve(mixed)).any()


def test_interchangeable_variables_neither_wander_nor_blow_up_a_gradient(rng):
    """The equalities fix the sum of the first two variables, and each of the others."""
    square = rng.integers(-2, 3, (100, 5, 5)) + 7 * np.eye(5)
    A = np.float32(np.concatenate([square[..., :1], square], -1))
    b, weights = np.float32(rng.integers(-9, 10, (2, 100, 5)))
    merge = np.eye(5, 6, 1, "f4") + np.eye(5, 6, dtype="f4") * (np.arange(6) == 0)[None]

    def loss(q, b):
        solution = jaxset.solve_qp(np.diag(np.float32([0, 0, 1, 1, 1, 1])), q, Polyhedron(A=A, b=b))
        return (solution.x @ merge.T * weights).sum(), solution

    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    (in_q, in_b), solution = gradient(np.zeros((100, 6), "f4"), b)
    assert solution.ok.all() and np.abs(solution.x).max() < 10
    assert_allclose(solution.x @ merge.T, np.linalg.solve(square, b[..., None])[..., 0], atol=1e-5)
    assert_allclose(in_b, np.linalg.solve(square.mT, weights[..., None])[..., 0], atol=1e-5)
    assert_allclose(in_q, 0, atol=1e-4)


@pytest.mark.parametrize(
    ("method", "n", "dtype"),
    [
        ("auto", 2, "float32"),
        *(
            pytest.param(*case, marks=slow)
            for case in (
                ("auto", 2, "float64"),
                ("layers", 2, "float32"),
                ("block", 2, "float32"),
                ("interior", 2, "float32"),
                ("auto", 100, "float32"),
            )
        ),
    ],
)
def test_an_empty_region_stays_empty_far_from_the_origin(method, n, dtype):
    """One variable is to be both above and below another by 1; or else within 1 of it."""
    G = np.array([[1, -1], [-1, 1]], dtype) @ np.eye(2, n, dtype=dtype)
    far = np.geomspace(1, 1e12 if dtype == "float32" else 1e24, 13)[:, None] + np.zeros(n)
    region = Polyhedron(G=G, h=np.array([-1, 1], dtype)[:, None, None] + np.zeros(2, dtype))
    solution = jaxset.project(far.astype(dtype), region, method=method)
    assert_array_equal(solution.status.T, [[Status.INFEASIBLE, Status.OPTIMAL]] * 13)
    assert_allclose(solution.certificate.ineq[0], 1, rtol=1e-5)


@slow
def test_a_far_half_space_is_no_conflict(rng):
    y, g = np.float32(1e7 * rng.normal(size=(50, 3))), np.float32([1, 2, 2])
    solution = jaxset.project(y, Polyhedron(G=np.stack([g, 2 * g]), h=[-1, -1])).raise_on_failure()
    assert_allclose(solution.x, y - np.maximum(np.float64(y) @ g + 1, 0)[:, None] * g / 9, atol=8)


@slow
def test_isotonic_regression_far_from_zero_keeps_the_digits_of_its_data(rng):
    n = 1500
    y = np.float32(np.linspace(0, 1, n) + rng.normal(0, 0.3, (3, n)) + [[0], [100], [1000]])
    steps = Sparse(scipy.sparse.diags([-1, 1], [0, 1], (n - 1, n), dtype="f4"))
    solution = jaxset.project(y, Polyhedron(G=steps, h_lower=0)).raise_on_failure()
    for x, data in zip(solution.x, np.float64(y), strict=True):
        rounding = np.finfo("f4").eps * data.max()
        assert_allclose(x, scipy.optimize.isotonic_regression(data).x, atol=8 * rounding)


@slow
def test_a_cart_pole_in_float32_agrees_with_piqp(rng):
    differential = pytest.importorskip("bench.differential")  # it needs PIQP
    drawn = [families.cart_pole(rng, steps=60) for _ in range(12)]
    known = [(p, x) for p in drawn if isinstance(x := differential.by_a_peer(p), np.ndarray)]
    problem = planted.stack([p for p, _ in known], "float32")
    matrices = {key: Sparse(problem[key]) for key in "PA"}
    solution = planted.solve({key: problem[key] for key in ("q", "b", "lb", "ub")} | matrices)
    assert len(known) > 8 and solution.ok.all()
    assert_allclose(solution.x, [x for _, x in known], atol=1e-3)


def test_a_region_with_only_upper_sides_has_every_status(rng):
    G, h, q = (rng.normal(size=(200, *shape)) for shape in ((8, 4), (8,), (4,)))
    G[0], h[0], q[0] = np.r_[np.eye(4), np.eye(4)], 1, 1  # its ray leaves every row behind
    solution = jaxset.solve_qp(np.zeros((4, 4)), q, Polyhedron(G=G, h=h), method="interior")
    for i in range(200):
        peer = scipy.optimize.linprog(q[i], G[i], h[i], bounds=(None, None))
        is_empty = scipy.optimize.linprog(0 * q[i], G[i], h[i], bounds=(None, None)).status == 2
        failure = Status.INFEASIBLE if is_empty else Status.UNBOUNDED
        assert solution.status[i] == (Status.OPTIMAL if peer.success else failure)
        if peer.success:
            assert_allclose(solution.x[i], peer.x, rtol=1e-7, atol=1e-9)
    assert len(np.unique(solution.status)) == 3


@slow
def test_large_costs_that_curvature_stops_short_of_a_bound_are_no_masks(rng):
    """A fit in units of 1e-14, beside bounds of 1. SciPy solves it in units of 1."""
    F, y = rng.normal(size=(200, 10, 40)) / 3, rng.normal(size=(200, 10))
    wanted = [-(b @ b - scipy.optimize.nnls(a, b)[1] ** 2) / 2 for a, b in zip(F, y, strict=True)]
    problem = dict(P=1e28 * F.mT @ F, q=-1e14 * (y[:, None] @ F)[:, 0], lb=np.zeros(40))
    problem["ub"] = np.ones(40)
    solution = planted.solve(planted.cast(problem, "float32")).raise_on_failure()
    assert_allclose(solution.value, wanted, atol=2e-3)


def tile_of(n, **blocks):
    """A job in float32, as the check takes it."""
    problem = problem_of(jnp.ones((1, n), "f4"), **{k: jnp.float32([a]) for k, a in blocks.items()})
    job = lanes.behind(job_of(problem, Options()))
    return job._replace(problem=job.problem.measured())


@pytest.mark.parametrize(("roundings", "is_proof"), [(12, False), (20, True)])
@jax.numpy_rank_promotion("allow")
def test_bounds_earn_a_conflict_no_allowance(roundings, is_proof):
    """Two capacities fall short of a sum. It is allowed 16 roundings of its terms in a proof."""
    job = tile_of(2, A=[[1, 1]], b=[200 + roundings * 400 * 2.0**-23], ub=[100, 100])
    x, weights = jnp.float32([[100], [100]]), jnp.float32([[-1], [1], [1]])
    allowed = check.primal(job.problem, x, job.tol).allowed
    assert check.is_certificate(job.problem, weights, x, allowed) == is_proof


@pytest.mark.parametrize(("weights", "allowed"), [([1, 1], 4e-16), ([1, 0.5], 0)])
@jax.numpy_rank_promotion("allow")
def test_rows_earn_no_more_than_would_settle_their_conflict(weights, allowed):
    """x <= 0 and x >= 1e-16, beside a bound of 1. The second weights prove nothing."""
    job, none = tile_of(1, G=[[1], [-1]], h=[0, -1e-16], ub=[1]), jnp.zeros((3, 1), "f4")
    floor = check.floor(job, Point(none[:1], none, none), jnp.float32([*weights, 0])[:, None])
    assert_allclose(floor[:2], allowed, rtol=1e-6)


@slow
def test_rounded_rows_that_meet_only_far_out_hold_no_point():
    """They were drawn to conflict, about 100 from the origin. Once rounded, they meet at 1e8."""
    G = [
        [0.80660635, 0.33672234, 0.7313661],
        [-1.1578091, -0.6949184, 0.6182722],
        [-0.65131384, -0.752451, 0.2756228],
        [0.31525278, -1.4587787, -0.12272265],
        [-0.80369204, -0.092710696, 0.47361898],
        [0.4155992, 0.63733006, -0.017317956],
        [1.9242369, -0.18268143, 0.25821242],
        [-0.76369435, -0.472248, 0.07125665],
    ]
    h = [-40.420677, -211.77888, -101.76489, 79.19232, -159.71541, 32.99609, 166.20654, -81.7623]
    region = Polyhedron(
        G=G, h=h, lb=[-np.inf, -20.685564, -np.inf], ub=[np.inf, np.inf, -161.89262]
    )
    q = np.float32([2.7258995, -0.2862725, 0.36910972])
    status = jaxset.solve_qp(np.zeros((3, 3), "f4"), q, region, method="interior").status
    assert status in (Status.INFEASIBLE, Status.INACCURATE)
