"""Ordinary models that rounding leaves barely feasible, or barely infeasible."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import jaxset
from jaxset import Polyhedron, Status
from problems import planted, workloads

pytestmark = pytest.mark.slow


def marginals(rng, side):
    return workloads.matching(rng, 0, side * side)["A"]


@pytest.mark.parametrize("side", [3, 12])
def test_transport_whose_marginals_differ_by_rounding_or_have_empty_bins(rng, side):
    scores = rng.uniform(0, 13, (40, 2, side))
    counts = rng.multinomial(64, rng.dirichlet(np.full(side, 0.3), (40, 2)))
    exact = np.r_[jax.nn.softmax(scores), counts / 64].reshape(80, -1)
    rounded = np.r_[jax.nn.softmax(scores.astype("f4")), counts / 64].reshape(80, -1)
    A, q = marginals(rng, side), rng.integers(1, 10, (80, side * side)).astype(float)
    problem = dict(P=np.zeros((side * side,) * 2), q=q, A=A, b=rounded, lb=np.zeros(side * side))
    solution = planted.solve(planted.cast(problem, "float32")).raise_on_failure()
    wanted = [linprog(c, A_eq=A[:-1], b_eq=b[:-1]).fun for c, b in zip(q, exact, strict=True)]
    assert_allclose(solution.value, wanted, atol=1e-4)


def test_regularised_transport_between_long_histograms(rng):
    """Newton's steps in the multipliers would take thousands."""
    places = rng.normal(size=(2, 3, 36, 2))
    cost = np.square(places[0][:, :, None] - places[1][:, None]).sum(-1).reshape(3, -1)
    b = rng.dirichlet(np.full(36, 3), (3, 2)).reshape(3, -1)
    problem = dict(q=10 * cost, A=marginals(rng, 36), b=b, lb=np.zeros(36 * 36))
    problem = planted.cast(problem, "float32")
    solution = planted.solve(problem, projection=True).raise_on_failure()
    assert not planted.unjustified(problem, solution).any() and solution.stats.steps.max() < 60


def test_a_pole_that_cannot_be_caught_is_infeasible_in_float32(rng):
    """HiGHS finds the least factor on all the limits under which each start can be saved."""
    steps, rates = 50, np.zeros((5, 5))
    rates[[0, 2, 1, 3, 1, 3], [1, 3, 2, 2, 4, 4]] = 1, 1, -0.981, 21.582, 1, -2
    drift, drive = np.split(scipy.linalg.expm(rates / 20)[:4], [4], 1)
    states = np.eye(4 * steps) - np.kron(np.eye(steps, k=-1), drift)
    A = np.c_[states, -np.kron(np.eye(steps), drive)]
    b = np.zeros((24, len(A)))
    b[:, :4] = rng.uniform(-1, 1, (24, 4)) * [3.5, 1.75, 0.5, 1] @ drift.T
    limits, weights = (
        np.r_[np.tile(a[:4], steps), np.full(steps, a[4])]
        for a in ([2.4, np.inf, 0.6, np.inf, 5], [1, 0.1, 10, 0.1, 0.01])
    )
    shares = np.diag(1 / limits)
    G = np.c_[np.r_[shares, -shares], -np.ones(2 * len(shares))]
    cost, rows = np.eye(G.shape[1])[-1], np.pad(A, ((0, 0), (0, 1)))
    factors = np.array([linprog(cost, G, 0 * G[:, 0], rows, a, (None, None)).fun for a in b])
    problem = dict(P=np.diag(weights), q=0 * weights, A=A, b=b, lb=-limits, ub=limits)
    solution = planted.solve(problem := planted.cast(problem, "float32"))
    clear = np.abs(factors - 1) > 0.02
    wanted = np.where(factors < 1, Status.OPTIMAL, Status.INFEASIBLE)
    assert_array_equal(solution.status[clear], wanted[clear])
    assert len(set(wanted[clear])) == 2 and not planted.unjustified(problem, solution).any()


def test_priorities_keep_what_each_level_has_won(rng):
    """An arm's tip, then its elbow, then the least motion, each within the last level's answers."""
    angles = np.cumsum(rng.uniform(-1, 1, (1000, 1, 7)), -1)
    links = np.concatenate([-np.sin(angles), np.cos(angles)], 1) / 5
    jacobians = np.stack(
        [links @ np.tril(np.ones((7, 7)) * (np.arange(7) < k)[:, None]) for k in (7, 4)], 1
    )

    def levels(jacobians, targets):
        region, reached = Polyhedron(lb=-jnp.ones(7), ub=jnp.ones(7)), []
        for J, target in zip(jacobians, targets, strict=True):
            best = jaxset.solve_qp(J.T @ J, -target @ J, region)
            region, reached = jaxset.optimal_set(best, J.T @ J, region), [*reached, J @ best.x]
        last = jaxset.project(jnp.zeros(7), region)
        return last.ok, jacobians @ last.x - jnp.stack(reached)

    with planted.enable_x64(False):
        ok, lost = jax.jit(jax.vmap(levels))(jacobians, rng.normal(size=(1000, 2, 2)))
    assert (~ok).sum() <= 2 and np.abs(lost[ok]).max() < 5e-3
