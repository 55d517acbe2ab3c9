"""`h_lower` works wherever `G` does, and a row stays one row."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Solid, Status
from jaxset._cli.main import main

slow = pytest.mark.slow
Y, LOWER, UPPER = np.array([-3.0, 0.5, 4.0]), np.array([-1.0, 0.0, -np.inf]), np.ones(3)
X, DUALS = [-1, 0.5, 1], [-2, 0, 3]


def slab(**changes):
    return Polyhedron(**dict(G=np.eye(3), h=UPPER, h_lower=LOWER) | changes)


def distance(x, y):
    return jnp.sum((x - y) ** 2) / 2


CALLS = {
    "project": lambda region, **options: jaxset.project(Y, region, **options),
    "solve_qp": lambda region: jaxset.solve_qp(np.eye(3), -Y, region, method="layers"),
    "inner": lambda region: jaxset.project(Y, region, inner=jnp.vdot, method="block"),
    "minimize": lambda region: jaxset.minimize(distance, np.zeros(3), region, (Y,)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k == "project" else slow) for k in CALLS]
)
def test_signed_duals_and_derivatives(name):
    slopes, solution = jax.jit(jax.grad(lambda r: ((s := CALLS[name](r)).value, s), has_aux=True))(
        slab()
    )
    assert_allclose(solution.raise_on_failure().x, X)
    assert_allclose(solution.duals.ineq, DUALS, atol=1e-12)
    assert_array_equal(solution.active.ineq, [True, False, True])
    assert_allclose([slopes.h_lower, slopes.h], [[2, 0, 0], [0, 0, -3]], atol=1e-12)
    assert_allclose(slopes.G, np.outer(DUALS, X), atol=1e-12)


def test_equal_crossed_and_conflicting_sides():
    G = np.array([[1.0, 0, 0], [1, 0, 0], [0, 1, 0]])
    lower = np.array([[-5, -5, 0.5], [2, -5, 0], [0.5, -5, 0], [np.nan, 0, 0]])
    upper = np.array([[5, 5, 0.5], [1, 5, 1], [5, 0, 1], [1, 1, 1]])
    solution, pull = jax.vjp(
        lambda y: jaxset.project(y, Polyhedron(G=G, h=upper, h_lower=lower)).x_or(0), Y
    )
    assert_allclose(pull(np.ones((4, 3)))[0], [1, 0, 1])  # an equality, though y is on it
    solution = jaxset.project(Y, Polyhedron(G=G, h=upper, h_lower=lower))
    assert_array_equal(
        solution.status, [0, Status.INFEASIBLE, Status.INFEASIBLE, Status.INVALID_INPUT]
    )
    assert_allclose(solution.certificate.ineq[1:3], [[1, 0, 0], [-1, 1, 0]])


def test_a_penalty_on_equal_sides_is_an_l1_term():
    solution = jaxset.project(Y, slab(h=0, h_lower=0, penalty=1))
    assert_allclose(solution.x, [-2, 0, 3], atol=1e-15)
    assert_allclose(solution.duals.ineq, [-1, 0.5, 1])
    assert_allclose(solution.value, (1 + 0.25 + 1) / 2 + 5)


def test_the_region_alone():
    region = pickle.loads(pickle.dumps(Polyhedron(G=[1, 1], h_lower=1)))
    assert_allclose(region.violation([[0.0, 0.25], [3.0, 3.0]]), [0.75, 0])
    assert "h_lower" in repr(region) and region.h is None
    with pytest.raises(ValueError, match="h_lower has shape"):
        slab(h_lower=np.zeros(2))
    with pytest.raises(ValueError, match="h_lower"):
        Polyhedron(h_lower=0)


@slow
def test_warm_starts_smoothing_and_the_other_functions(tmp_path):
    cold = CALLS["project"](slab())
    assert CALLS["project"](slab(), warm_start=cold).stats.steps == 0 < cold.stats.steps
    assert jaxset.explain(Y, slab())[-1].rows == (0, 2)

    def smoothed(region):
        return jax.jacobian(lambda y: jaxset.project(y, region, smoothing=0.1).x)(Y)

    assert_allclose(smoothed(slab()), smoothed(Polyhedron(lb=LOWER, ub=UPPER)), atol=1e-9)
    flat = np.zeros((3, 3))
    face = jaxset.optimal_set(jaxset.solve_qp(flat, [1, 0, 0], slab()), flat, slab())
    assert_array_equal(
        face.contains([[-1.0, 1.0, -9.0], [0.0, 1.0, 0.0], [-1.0, -1.0, 0.0]]), [1, 0, 0]
    )
    union = Solid.union([slab(h_lower=-1), slab(h=9, h_lower=8)])
    assert_allclose(union.signed_distance(Y), 13**0.5)
    np.savez(tmp_path / "in.npz", y=Y, G=np.eye(3), h=UPPER, h_lower=LOWER)
    assert main([str(tmp_path / "in.npz"), "-o", str(tmp_path / "out.npz")]) == 0
    assert_allclose(np.load(tmp_path / "out.npz")["duals_ineq"], DUALS)


@slow
def test_a_long_pytree_under_keep_feasible():
    params = dict(w=jnp.zeros((20, 10)), b=jnp.zeros(50))
    total = jax.tree.map(lambda a: jnp.ones((1, *a.shape)), params)
    keep = jaxset.keep_feasible(Polyhedron(G=total, h=500, h_lower=250))
    state = keep.init(params)
    for push, wanted in ((0.0, 1), (0.5, 1.5), (3.0, 2), (-9.0, 1)):
        updates, state = keep.update(
            jax.tree.map(lambda a, p=push: a * 0 + p, params), state, params
        )
        params = optax.apply_updates(params, updates)
        assert_allclose(params["w"], wanted)
