"""The parametric search on a tableau, with flat variables, soft rows and rounded data."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxset
from bench import soak
from jaxset import Status
from problems import families, planted, workloads

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "sizes", "dtype"),
    [
        pytest.param("hinge_each", (40, 13), "float32", marks=pytest.mark.every_jax),
        pytest.param("hinge_each", (40, 13), "float64", marks=slow),
        pytest.param("trading", (20,), "float32", marks=slow),
        pytest.param("trading", (60,), "float64", marks=slow),  # whose tableau is in float32
    ],
)
def test_soft_rows_agree_with_their_slack_variables(name, sizes, dtype, left):
    soft, slack = (make(np.random.default_rng(0), 50, *sizes) for make in workloads.SOFT[name])
    soft = planted.cast(soft, dtype)
    solution = planted.solve(soft).raise_on_failure()
    assert left[0] <= 1 and not planted.unjustified(soft, solution).any()
    wanted = planted.solve(slack, method="interior").raise_on_failure()
    tol, unique = 1e-5 if dtype == "float32" else 1e-11, np.flatnonzero(np.diag(soft["P"]))
    assert_allclose(solution.value, wanted.value, tol, tol)
    assert_allclose(solution.x[:, unique], wanted.x[:, unique], atol=tol)


@slow
def test_warm_starts_go_on_from_a_search_that_ran_out_of_steps(rng):
    problem = workloads.portfolio_each(rng, 8, 35)
    solution = planted.solve(problem, max_steps=6)
    assert (solution.status == Status.MAX_STEPS).all()
    for _ in range(30):
        solution = planted.solve(problem, max_steps=6, warm_start=solution)
    assert_allclose(solution.raise_on_failure().x, planted.solve(problem).x, atol=1e-12)


@slow
def test_it_stays_near_the_origin_where_P_is_flat(rng):
    """Bounds of 100 are near enough to start on, and there rounding would be much of the value."""
    F, y = rng.normal(size=(30, 10, 40)), rng.normal(size=(30, 10))
    problem = dict(P=F.mT @ F, q=-np.einsum("bk,bkn->bn", y, F), lb=np.full(40, -100.0))
    solution = planted.solve(planted.cast(problem, "float32")).raise_on_failure()
    assert_allclose(np.einsum("bkn,bn->bk", F, solution.x), y, atol=1e-4)
    assert_allclose(solution.value, -(y * y).sum(1) / 2, rtol=1e-4)


@slow
def test_a_negative_eigenvalue_is_seen_though_its_variables_stay_on_their_bounds(rng):
    P = np.tile(np.eye(30), (3, 1, 1))
    P[1, :2, :2], P[2, :2, :2] = [[1, 2], [2, 1]], [[0, 1e-3], [1e-3, 1]]
    solution = planted.solve(dict(P=P, q=np.ones((3, 30)), lb=np.zeros(30)))
    assert list(solution.status) == [Status.OPTIMAL, Status.NONCONVEX, Status.NONCONVEX]


@slow
def test_a_ray_in_uneven_units_is_not_taken_for_an_answer(rng):
    drawn = [planted.draw(rng, 8, 16, 2, "float32") for _ in range(3000)]
    unbounded = planted.stack([p for p in drawn if p["status"] == Status.UNBOUNDED])
    for _ in range(10):
        problem = soak.disguise(rng, unbounded, "float32", "units")
        assert not planted.solve(problem, method="block").ok.any()


@pytest.fixture(scope="module")
def cart_poles():
    """Each problem, its shifted form, and their solutions in float64 and in float32."""
    rng = np.random.default_rng(0)
    bases = [families.cart_pole(rng) for _ in range(150)]
    near = planted.solve(planted.stack(bases, "float64"), method="interior")
    forms = [families.disguised(rng, base, "shifted", is_single=True) for base in bases]
    far = planted.solve(planted.stack([f.problem for f in forms], "float32"))
    return bases, forms, *jax.device_get((near, far))


@slow
def test_an_unstable_system_far_from_the_origin_has_the_value_that_it_has_near_it(cart_poles):
    """In float32 its rows are allowed to miss by enough to change the value by a hundredth."""
    bases, forms, near, far = cart_poles
    assert near.ok.sum() > 100 and far.ok[near.ok].all()
    for i in np.flatnonzero(near.ok):
        x = forms[i].M @ np.float64(far.x[i]) - forms[i].shift
        assert_allclose(x @ bases[i]["P"] @ x / 2, near.value[i], 5e-4, 5e-4)


@slow
def test_an_unstable_system_that_is_barely_infeasible_is_not_optimal(cart_poles):
    """The least that number 141 can miss its rows by is 1.2 times the tolerance."""
    _, _, near, far = cart_poles
    assert not far.ok[~near.ok].any()


@slow
def test_a_large_qp_of_a_newton_step_goes_to_the_interior_search(rng):

    c = rng.normal(size=520)

    def free_energy(x):
        return c @ x + (x * jax.numpy.log(x)).sum()

    simplex = jaxset.Polyhedron(A=np.ones(520), b=1, lb=0)
    solution = jaxset.minimize(free_energy, np.full(520, 1 / 520), simplex).raise_on_failure()
    assert_allclose(solution.x, np.exp(-c) / np.exp(-c).sum(), 1e-9)
