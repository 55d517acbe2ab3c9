"""Derivatives whose linear solve is easily wrong, against solves in float64 and closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxset
from jaxset import Polyhedron
from problems import planted

slow = pytest.mark.slow


def pulled_back(problem, weights):
    """The gradient of a weighted sum of x in q, and the solution."""
    gradient = jax.jit(jax.grad(planted.weighted_x, has_aux=True), static_argnums=3)
    slopes, solution = gradient(dict(q=problem["q"]), problem, weights, "P" not in problem)
    assert solution.ok.all()
    return slopes["q"], solution


def on_rows(P, C, weights):
    system = np.block([[P, C.T], [C, np.zeros((len(C), len(C)))]]).astype(float)
    return -np.linalg.solve(system, np.r_[weights, np.zeros(len(C))])[: len(P)]


@pytest.mark.parametrize(
    ("dtype", "ridge", "count"),
    [
        ("float32", 1e-6, 9),
        pytest.param("float32", 1e-6, 1, marks=slow),
        pytest.param("float64", 1e-12, 9, marks=slow),
    ],
)
def test_slack_variables_with_next_to_no_curvature(rng, dtype, ridge, count):
    k, eye = 15, np.eye(15)
    G = -np.block([[rng.normal(size=(k, k)), eye], [0 * eye, eye]])
    q = np.c_[rng.normal(size=(count, k)), np.ones((count, k))] / 10
    problem = dict(P=np.diag(np.repeat([1, ridge], k)), q=q, G=G, h=np.repeat([-1.0, 0], k))
    problem, weights = planted.cast(problem, dtype), rng.normal(size=q.shape).astype(dtype)
    got, solution = pulled_back(problem, weights)
    for i, held in enumerate(np.asarray(solution.active.ineq)):
        right = on_rows(problem["P"], problem["G"][held], weights[i])
        assert_allclose(
            got[i], right, atol=(1e-3 if dtype == "float32" else 1e-8) * abs(right).max()
        )


@slow
def test_a_vertex_stands_still_under_a_tiny_ridge(rng):
    G = np.linalg.qr(rng.normal(size=(18, 18)))[0] + rng.normal(size=(18, 18)) / 12
    problem = dict(P=1e-6 * np.eye(18), q=-rng.uniform(1, 2, (9, 18)) @ G, G=G, h=np.ones(18))
    got, solution = pulled_back(planted.cast(problem, "f4"), np.float32(rng.normal(size=(9, 18))))
    assert solution.active.ineq.all() and np.abs(got).max() < 1e-4


@pytest.mark.parametrize("n", [30, *(pytest.param(n, marks=slow) for n in (10, 120))])
def test_equalities_that_are_nearly_parallel(rng, n):
    A = np.float32(rng.normal(size=(5, 3, 1, n)) + rng.normal(size=(5, 3, 2, n)) / 140)
    A, (q, weights) = A.reshape(5, 6, n), np.float32(rng.normal(size=(2, 5, n)))
    got, _ = pulled_back(dict(q=q, A=A, b=np.zeros(6, "f4")), weights)
    right = np.array([on_rows(np.eye(n), *pair) for pair in zip(A, weights, strict=True)])
    assert_allclose(got, right, atol=1e-3 * np.abs(right).max())


@pytest.mark.parametrize("n", [6, pytest.param(28, marks=slow)])
def test_a_masked_cotangent_beside_bounds_that_are_rows(rng, n):
    costs = np.where(
        rng.random((9, n)) < 0.3, [[1e9], [1e30], [1e5]] * 3, rng.normal(size=(9, n)) / 3
    )
    costs[:, 0] = 0
    rows = dict(G=-2 * np.eye(n), h=np.zeros(n), A=np.ones((1, n)), b=np.ones(1))
    got, solution = pulled_back(planted.cast(dict(q=costs) | rows, "f4"), np.float32(costs))
    free = ~np.asarray(solution.active.ineq)
    mean = np.mean(costs, -1, keepdims=True, where=free)
    assert_allclose(got, np.where(free, mean - costs, 0), atol=1e-5)


def test_equal_sides_share_a_soft_rows_derivative_by_its_multiplier():
    def total(sides):
        region = Polyhedron(G=np.eye(4), h=sides[0], h_lower=sides[1], penalty=1.0)
        solution = jaxset.project([0.5, -0.5, 3.0, -3.0], region)
        return solution.x.sum() + solution.value

    slopes = jax.jit(jax.grad(total))(np.zeros((2, 4)))
    assert_allclose(slopes, [[0.5, 0, -1, 0], [0, 1.5, 0, 1]], atol=1e-12)


def test_equal_bounds_move_their_variable_without_a_force():
    def x(pin):
        region = Polyhedron(lb=pin - np.array([0, 9]), ub=pin + np.array([0, 9]))
        return jaxset.solve_qp([[3.0, 1], [1, 4]], [0, 0], region).x

    assert_allclose(jax.jit(jax.jacfwd(x))(0.0), [1, -0.25], atol=1e-12)


@slow
def test_a_solve_that_is_not_finite_gives_nan_and_not_zero():
    """The first derivative is -1e30 times its weight, which float32 cannot hold."""
    P, weights = np.float32([[[1e-30]], [[1.0]], [[1.0]]]), np.float32([[1e30], [np.nan], [2]])
    got, _ = pulled_back(dict(P=P, q=np.zeros((3, 1), "f4")), weights)
    assert not np.isfinite(got[:2]).any() and got[2] == -2


@pytest.mark.parametrize("shape", [(4, 9, 2), pytest.param((26, 28, 3), marks=slow)])
def test_planted_problems_in_disguise(rng, shape):
    plain = planted.stack([planted.draw(rng, *shape, "float32") for _ in range(200)])
    problem = planted.with_lower_sides(rng, planted.in_units(rng, plain, 1e3))
    problem = planted.cast(problem, "float32")
    weights = np.float32(rng.normal(size=problem["q"].shape) / problem["units"])
    data = {key: problem[key] for key in ("P", "q", *planted.BLOCKS) if key in problem}
    varied = {key: problem[key] for key in ("q", "h", "h_lower")}
    slopes, solution = jax.jit(jax.grad(planted.weighted_x, has_aux=True))(varied, data, weights)
    wrong, judged = planted.wrong_gradients(problem, jax.device_get(solution), weights, slopes)
    assert judged.sum() >= 10 and not wrong.any()


def test_both_modes_agree_where_rows_repeat():
    """The derivative in one copy's side does not exist, and the copies share the other."""

    def x(b):
        return jaxset.project(np.zeros(2), Polyhedron(A=np.ones((2, 2)), b=b)).x

    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(jacobian(x))(np.ones(2)), np.full((2, 2), 0.25), atol=1e-7)


@slow
def test_an_lp_s_vertex_ignores_costs_of_any_size(rng):
    """Its x is about 1e-12 and its costs 1e12, so a true derivative would be about 1e-24."""
    p = planted.stack([planted.degenerate_lp(rng, 12, 16, 3) for _ in range(60)])
    problem = {key: p[key] for key in ("P", "G", "A", "lb")} | dict(q=1e12 * p["q"])
    problem |= {key: 1e-12 * p[key] for key in "hb"}
    slopes, _ = pulled_back(problem, rng.normal(size=(60, 12)))
    assert_allclose(slopes, 0, atol=1e-36)


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rows_about_as_nearly_dependent_as_the_regularisation_is_weak(rng, dtype):
    """Beside flat directions, so that the system is singular too. The origin is a minimiser."""
    A, column = rng.normal(size=(2000, 3, 8)), rng.normal(size=(2000, 8, 1))
    A[:, 1] = A[:, 0] + np.geomspace(1e-13, 1e-4, 2000)[:, None] * A[:, 1]
    problem = dict(P=column @ column.mT, q=np.zeros((2000, 8)), A=A, b=np.zeros(3))
    slopes, _ = pulled_back(planted.cast(problem, dtype), rng.normal(size=(2000, 8)).astype(dtype))
    assert np.isfinite(slopes).all()
