"""Smoothed derivatives at awkward scales, against barrier problems that NumPy solves."""

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import softmax

import jaxset
from jaxset import Polyhedron
from problems import barrier, planted, workloads

pytestmark = pytest.mark.slow


def test_a_long_simplex_in_float32(rng):
    """Given the multiplier t of the sum, each entry solves x - mu / x = y - t."""
    weights, simplex = rng.normal(size=256), Polyhedron(A=np.ones(256, "f4"), b=1, lb=0)
    slope = jax.jit(jax.grad(lambda y, mu: jaxset.project(y, simplex, smoothing=mu).x @ weights))
    for spread, mu in ((0.01, 0.1), (0.1, 1.0), (1.0, 1e-4)):
        y = (spread * rng.normal(size=256)).astype("f4")

        def centre(t, y=y, mu=mu):
            return 2 * mu / (np.hypot(y - np.float64(t), 2 * mu**0.5) + np.float64(t) - y)

        x = centre(brentq(lambda t: centre(t).sum() - 1, -9, 1e4, xtol=1e-14))
        give = x * x / (x * x + mu)
        wanted = give * (weights - give @ weights / give.sum())
        assert_allclose(slope(y, mu), wanted, atol=1e-3 * np.abs(wanted).max())


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_small_units_and_distant_bounds(dtype):
    def first(q, P, ub):
        return jaxset.solve_qp(
            P * np.eye(2, dtype=dtype), q, Polyhedron(lb=0, ub=ub), smoothing=0.1
        ).x[0]

    slope = jax.jit(jax.grad(first))
    x = brentq(lambda x: x - 0.95 - 0.1 / x + 0.1 / (1 - x), 1e-9, 1 - 1e-9, xtol=1e-15)
    wanted = -1 / (1 + 0.1 / x**2 + 0.1 / (1 - x) ** 2)
    for unit, far in ((1e-3, 1), (1e3, 1e9), (1, np.finfo(dtype).max)):
        data = np.array([-0.95, -3]) / unit, np.array(unit**-2.0), np.array([unit, far])
        found = slope(*(a.astype(dtype) for a in data))
        assert_allclose(found / unit**2, [wanted, 0], atol=1e-5 if dtype == "float32" else 1e-11)


def barrier_flow(problem, c, mu, x):
    """Damped Newton steps within the equalities, from a flow that uses every edge."""
    basis = scipy.linalg.null_space(problem["A"])
    for _ in range(300):
        slope = basis.T @ (c / mu - 1 / x)
        step = np.linalg.solve(basis.T / x**2 @ basis, slope)
        x = x - basis @ step / (1 + np.sqrt(step @ slope))
    return x


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-6), ("float32", 2e-3)])
def test_a_shortest_path_matches_the_barriers_finite_differences(rng, dtype, tol):
    problem = workloads.grid_path(rng, 3, 6)
    A, (weights, change) = problem["A"], rng.normal(size=(2, *problem["q"].shape))
    flow, supply = np.zeros(A.shape[1]), np.eye(len(A))[0]
    for node, edges in enumerate(A[:-1] > 0):  # each node shares its inflow among its edges
        flow[edges] = (supply[node] + flow[A[node] < 0].sum()) / edges.sum()

    @jax.jit
    @jax.grad
    def slope(q, mu):
        given = planted.cast(problem, dtype) | dict(q=q)
        return (planted.solve(given, is_linear=True, smoothing=mu).x * weights).sum()

    for mu in (1.0, 0.02):
        ends = [
            np.array([barrier_flow(problem, c, mu, flow) for c in problem["q"] + t * change])
            for t in (1e-6, -1e-6)
        ]
        wanted = ((ends[0] - ends[1]) * weights).sum(1) / 2e-6
        found = (slope(problem["q"].astype(dtype), mu) * change).sum(1)
        assert_allclose(found, wanted, atol=tol * np.abs(wanted).max())


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-4), ("float32", 2e-2)])
def test_rows_with_no_interior_between_them_act_as_an_equality(rng, dtype, tol):
    normal, y, weights = rng.normal(size=(3, 5)).astype(dtype)

    def slope(**rows):
        region = Polyhedron(lb=-1, ub=1, **rows)
        return jax.grad(lambda y: jaxset.project(y, region, smoothing=0.1).x @ weights)(y)

    wanted = slope(A=normal, b=0.25)
    assert_allclose(slope(G=np.stack([normal, -normal]), h=[0.25, -0.25]), wanted, atol=tol)


def assert_slopes_match_the_barriers(problem, weights, mus, form, atol):
    """In float32, for a batch with shared matrices."""
    given = planted.cast(problem, "float32")
    given |= {name: form(given[name]) for name in "PGA" if name in given}

    @jax.jit
    @jax.grad
    def slope(q, mu):
        return (planted.solve(given | dict(q=q), smoothing=mu).x * weights).sum()

    for mu in mus:
        for i, found in enumerate(slope(given["q"], np.float32(mu))):
            own = {k: a[i] if a.ndim == 2 and k not in "PGA" else a for k, a in problem.items()}
            wanted = barrier.slope(own, mu, weights[i])
            assert_allclose(found, wanted, atol=atol * np.abs(wanted).max())


@pytest.mark.parametrize(
    ("form", "floors"),
    [(np.asarray, dict(lb=np.zeros(150))), (jaxset.Sparse, dict(G=-np.eye(150), h=np.zeros(150)))],
    ids=["dense bounds", "sparse rows"],
)
def test_transport_with_equal_marginals_and_with_very_unequal_ones(rng, form, floors):
    """The first have degenerate vertices. In the second, the barrier's weights span many orders."""
    A = np.vstack([np.kron(np.eye(10), np.ones(15)), np.kron(np.ones(10), np.eye(15))])
    spreads = np.repeat([0, 3], 4)[:, None]
    b = np.hstack([softmax(spreads * rng.normal(size=(8, k)), 1) for k in (10, 15)])
    problem = dict(P=np.zeros((150, 150)), q=rng.uniform(size=(8, 150)), A=A, b=b) | floors
    weights = rng.normal(size=(8, 150))
    assert_slopes_match_the_barriers(problem, weights, (1, 1e-2, 1e-6), form, 2e-3)


def test_rows_that_are_tight_at_the_answer_and_the_softest_on_the_path(rng):
    problem = workloads.turnover(rng, 3)
    weights = rng.normal(size=problem["q"].shape)
    assert_slopes_match_the_barriers(problem, weights, (1, 1e-4), np.asarray, 1e-3)


@pytest.mark.parametrize(
    ("method", "is_linear", "dtype"),
    [("greedy", False, "float32"), ("block", False, "float64"), ("interior", True, "float32")],
)
def test_a_traced_smoothing_of_zero_is_the_exact_derivative(rng, method, is_linear, dtype):
    """At the planted x, the first rows are held and the costs and sides have closed-form slopes."""
    problem = planted.well_conditioned(rng, 6, 5, is_linear)
    weights, (P, G, x) = rng.normal(size=6), (problem[key] for key in "PGx")
    held = np.abs(G @ x - problem["h"]) < 1e-9
    rows = np.r_[G[held], np.eye(6)[x == 0]]
    system = np.block([[P, rows.T], [rows, np.zeros((len(rows),) * 2)]])
    change = np.linalg.solve(system, np.r_[weights, np.zeros(len(rows))])
    prices = np.linalg.lstsq(rows.T, -P @ x - problem["q"])[0]
    in_h = np.zeros(5)
    in_h[held] = (change[6:] - prices)[: held.sum()]
    data = planted.cast({key: problem[key] for key in ("P", "q", "G", "h", "lb")}, dtype)

    def loss(q, h, mu):
        found = planted.solve(
            data | dict(q=q, h=h), is_linear=is_linear, method=method, smoothing=mu
        )
        return found.x @ weights + found.value

    slopes = jax.jit(jax.grad(loss, (0, 1)))(data["q"], data["h"], 0.0)
    assert held.any()
    assert_allclose(np.concatenate(slopes), np.r_[x - change[:6], in_h], atol=1e-4)


def test_a_small_cost_beside_large_ones():
    """Each variable is alone, and x = mu / c minimises c x - mu log x."""
    c = np.ones((4, 20), "f4")
    c[:, 0] = 1e-1, 1e-2, 1e-4, 1e-6
    slopes = jax.jit(jax.grad(lambda c: jaxset.solve_lp(c, Polyhedron(lb=0), smoothing=1).x.sum()))
    assert_allclose(slopes(c), -1 / np.float64(c) ** 2, rtol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, jaxset.Sparse], ids=["dense", "sparse"])
def test_lps_whose_loose_bounds_stand_for_none(rng, form):
    n, count = 34, 12
    A, G = (rng.normal(size=(rows, n)) * (rng.random((rows, n)) < 0.2) for rows in (6, 60))
    lb, ub = np.where(rng.random((2, count, n)) < 0.4, rng.uniform(0.1, 2, (2, count, n)), 1e3)
    problem = dict(P=np.zeros((n, n)), q=rng.normal(size=(count, n)), A=A, b=np.zeros(6), G=G)
    problem |= dict(h=rng.uniform(0.1, 1, (count, 60)), lb=-lb, ub=ub)
    assert_slopes_match_the_barriers(problem, rng.normal(size=(count, n)), (1, 1e-3), form, 2e-3)


def test_a_barrier_without_a_minimiser_keeps_the_other_variables_derivatives():
    """The second variable costs nothing, so the barrier pushes it away for ever."""

    def first(c):
        return jaxset.solve_lp(c, Polyhedron(lb=0), smoothing=0.5).x[0]

    assert_allclose(jax.jit(jax.grad(first))(np.float32([2, 0])), [-0.5 / 4, 0], atol=1e-6)
