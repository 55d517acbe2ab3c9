"""An infinite cost holds its variable on a bound. The judge is the problem without the variable."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxset
from jaxset import Polyhedron, Status

slow = pytest.mark.slow


def test_a_masked_score_takes_no_share_and_has_no_gradient():
    """The second row's one score cannot hold the budget. The last has no bound to rest on."""
    scores = np.array([[0.5, 0.4, -np.inf], [0.5, -np.inf, -np.inf], [0.5, 0.4, -np.inf]], "f4")
    capped = Polyhedron(A=[1, 1, 1], b=1, lb=[[0, 0, 0]] * 2 + [[0, 0, -np.inf]], ub=0.7)
    found = jaxset.project(scores, capped)
    assert found.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.INVALID_INPUT]
    assert_allclose([*found.x[0], found.value[0]], [0.55, 0.45, 0, 0.0025], atol=1e-6)
    slope = jax.grad(lambda y: jaxset.project(y, capped).x_or(0)[:, 0].sum())(scores)
    assert_allclose(slope, [[0.5, -0.5, 0], [0, 0, 0], [0, 0, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("method", "n", "own", "sign", "smoothing"),
    [
        ("greedy", 5, (), 1, 0),
        pytest.param("layers", 3, (), -1, 0, marks=slow),
        pytest.param("block", 30, (), -1, 0, marks=slow),
        pytest.param("block", 30, (9,), 1, 0, marks=slow),
        pytest.param("interior", 5, (), -1, 0.1, marks=slow),
    ],
)
def test_a_qp_is_that_of_the_other_variables(rng, method, n, own, sign, smoothing):
    """Only the bounds on one side are given, and the masked variable's is not zero."""
    root, q, G = rng.normal(size=(*own, n, n)), rng.normal(size=(9, n)), rng.normal(size=(2, n))
    P, bounds = root @ root.mT + np.eye(n), -sign * rng.uniform(0.1, 0.5, n)
    q[:, 0] = sign * np.inf

    def solved(P, q, G, h, bounds):
        region = Polyhedron(G=G, h=h, **{"lb" if sign > 0 else "ub": bounds})
        return jaxset.solve_qp(P, q, region, method=method, smoothing=smoothing)

    def masked(q, bounds):
        found = solved(P, q, G, 1, bounds)
        return (found.x[:, 1:] ** 2).sum() + found.value.sum()

    def without(q, bounds):
        t = bounds[0]
        found = solved(
            P[..., 1:, 1:],
            q[:, 1:] + t * P[..., 0, 1:].reshape(-1, n - 1),
            G[:, 1:],
            1 - t * G[:, 0],
            bounds[1:],
        )
        return (found.x**2).sum() + (found.value + P[..., 0, 0] * t * t / 2).sum()

    ours, theirs = (jax.value_and_grad(f, (0, 1))(q, bounds) for f in (masked, without))
    assert np.isfinite(ours[0])
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-7, 1e-9), ours, theirs)


@slow
@pytest.mark.parametrize("method", ["auto", "interior"])
def test_an_lp_leaves_out_its_forbidden_pairs(rng, method):
    costs = rng.uniform(size=(8, 5, 5))
    costs[(rng.random(costs.shape) < 0.4) & ~np.eye(5, dtype=bool)] = np.inf
    A = np.r_[np.repeat(np.eye(5), 5, 1), np.tile(np.eye(5), 5)]
    found = jaxset.solve_lp(costs.reshape(8, -1), Polyhedron(A=A, b=1, lb=0), method=method)
    wanted = [a[scipy.optimize.linear_sum_assignment(a)].sum() for a in costs]
    assert_allclose(found.raise_on_failure().value, wanted, 1e-12)


@slow
def test_a_causal_mask_on_long_rows(rng):
    scores = np.where(np.tri(100, dtype=bool), rng.normal(size=(100, 100)), -np.inf)
    x = jaxset.project(np.float32(scores), Polyhedron(A=np.ones(100, "f4"), b=1, lb=0)).x
    tops = -np.sort(-scores)
    thresholds = ((tops.cumsum(1) - 1) / np.arange(1, 101)).max(1, keepdims=True)
    assert_allclose(x, np.maximum(scores - thresholds, 0), atol=1e-6)


def test_an_infinite_start_is_no_mask():
    found = jaxset.minimize(lambda x: x @ x, [-np.inf, 1.0], Polyhedron(lb=-1))
    assert found.status == Status.INVALID_INPUT
