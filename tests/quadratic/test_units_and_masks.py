"""Neither the variables' units nor huge costs change an answer, or earn a false status."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import jaxset
from jaxset import Polyhedron, Status
from problems import planted

slow = pytest.mark.slow
LEAST = float(np.finfo("float32").min)
MASKS = (-1e4, -1e9, -1e30, LEAST)


@pytest.fixture(autouse=True)
def _in_float32():
    with planted.enable_x64(False):
        yield


def on_simplex(scores):
    """Held, Wolfe and Crowder's closed form, for scores whose masks are -inf."""
    ranked = -np.sort(-scores)
    levels = (np.cumsum(ranked, -1) - 1) / np.arange(1, scores.shape[-1] + 1)
    return np.maximum(scores - levels.max(-1, keepdims=True), 0)


@pytest.mark.parametrize(
    ("dtype", "method"),
    [
        ("float32", "greedy"),
        pytest.param("float64", "greedy", marks=slow),
        pytest.param("float32", "block", marks=slow),
        pytest.param("float32", "layers", marks=slow),
    ],
)
def test_planted_answers_in_disguise(rng, dtype, method):
    spread, cost = (1e3, 1e9) if dtype == "float32" else (1e8, 1e20)
    plain = planted.stack([planted.well_conditioned(rng, 5, 7, i % 2) for i in range(200)])
    masked, most = (planted.with_masks(rng, plain, c) for c in (cost, np.finfo(dtype).max))
    moved = planted.move(planted.well_conditioned(rng, 5, 7, False), np.full(5, 100.0))
    offset = planted.stack([moved] * 200)
    for problem in (most, *(planted.in_units(rng, p, spread) for p in (plain, masked, offset))):
        problem = planted.cast(problem, dtype)
        with planted.enable_x64(dtype == "float64"):
            solution = jax.device_get(planted.solve(problem, method=method))
        assert (solution.status == Status.OPTIMAL).all()
        assert not (
            planted.misplaced(problem, solution) | planted.unjustified(problem, solution)
        ).any()


@pytest.mark.parametrize("platform", ["cpu", pytest.param("accelerator", marks=slow)])
def test_every_status_in_disguise(rng, request, platform):
    if platform == "accelerator":
        request.getfixturevalue("as_accelerator")
    plain = planted.stack([planted.draw(rng, 5, 7, 0, "float32") for _ in range(200)])
    problem = planted.cast(planted.in_units(rng, planted.with_masks(rng, plain, 1e15), 1e3), "f4")
    solution = planted.solve(problem, method="greedy")
    assert len(set(problem["status"])) == 5
    assert not planted.false_statuses(problem, solution).any()
    assert planted.undecided(solution).mean() <= 0.01


def in_one_shape(P, q, G=(), h=(), A=(), b=(), lb=-np.inf, ub=np.inf):
    """Solve with nine variables, four rows and six equalities, so that it compiles once."""
    n = len(q)

    def padded(a, shape, fill=0.0):
        a = np.reshape(np.asarray(a, float), (-1, n)[: len(shape)])
        return np.pad(
            a, [(0, k - m) for k, m in zip(shape, a.shape, strict=True)], constant_values=fill
        )

    bounds = {k: padded(np.broadcast_to(a, n), (9,)) for k, a in dict(lb=lb, ub=ub).items()}
    rows = dict(
        G=padded(G, (4, 9)), h=padded(h, (4,), np.inf), A=padded(A, (6, 9)), b=padded(b, (6,))
    )
    solution = jaxset.solve_qp(padded(P, (9, 9)), padded(q, (9,)), Polyhedron(**rows, **bounds))
    return Status(int(solution.status)), np.asarray(solution.x[:n], float), float(solution.value)


@pytest.mark.parametrize("cost", [1e7, 1e9, -LEAST])
def test_an_assignment_with_prohibitive_costs(rng, cost):
    sums = np.r_[np.repeat(np.eye(3), 3, 1), np.tile(np.eye(3), 3)]
    tables = [np.array([[2, cost, 3], [9, 2, 1], [1, 4, 1]])]
    tables += [
        np.where((rng.random((3, 3)) < 0.5) & (np.eye(3) == 0), cost, rng.integers(1, 9, (3, 3)))
        for _ in range(30)
    ]
    for table in tables:
        best = min(table[range(3), order].sum() for order in itertools.permutations(range(3)))
        status, _, value = in_one_shape(np.zeros((9, 9)), table.ravel(), A=sums, b=np.ones(6), lb=0)
        assert status == Status.OPTIMAL and value == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("signs", [dict(lb=0), dict(G=-np.eye(3), h=np.zeros(3))], ids=["lb", "G"])
def test_masked_scores(mask, signs):
    for scores, wanted in (
        ([0.5, 0, mask], [0.75, 0.25, 0]),
        ([0, mask, mask], [1, 0, 0]),
        ([mask, mask, mask], [1 / 3] * 3),
        ([mask, mask / 2, mask], [0, 1, 0]),
        ([1e6 + 0.5, 1e6, min(mask, -1e7)], [0.75, 0.25, 0]),
    ):
        status, x, _ = in_one_shape(np.eye(3), -np.array(scores), A=np.ones(3), b=[1], **signs)
        assert status == Status.OPTIMAL
        assert_allclose(x, wanted, atol=1e-6)


@slow
def test_the_greedy_order_tells_a_mask_from_an_ordinary_cost_beside_a_tiny_one(rng, left):
    y = rng.normal(size=(257, 3))
    y[::3, 1] = -1e9
    # Entries within the rounding of a step are taken for noise, which the fallback restores.
    clear, within_rounding = 1e-5 * (np.abs(y[:, 0]) + 1), 1e-5 * y[:, 0]
    for tiny in (clear, within_rounding):
        y[:, 0] = tiny
        solution = jaxset.project(y, Polyhedron(lb=-1, ub=1)).raise_on_failure()
        assert_allclose(solution.x, y.clip(-1, 1), 1e-6)
    assert left[0] == 0


def test_a_huge_variable_excuses_nothing_in_the_others():
    status, x, _ = in_one_shape(np.eye(3), [-1e12, -0.9, -0.5], G=[0, 1, 1], h=[1])
    assert status == Status.OPTIMAL
    assert_allclose(x, [1e12, 0.7, 0.3], rtol=1e-6)
    apart = dict(G=[[0, 1, 1], [0, -1, -1]], h=[1, -1.1])
    assert in_one_shape(np.eye(3), [-1e12, 0, 0], **apart)[0] == Status.INFEASIBLE


@pytest.mark.parametrize("unit", [1e5, 1e6, 1e-6])
def test_small_problems_with_one_variable_in_another_unit(unit):
    M, b = np.array([[3.0, 0, 5], [0, 1, 1], [4, 3, 1], [4, 1, 0]]), np.array([1.0, 5, 5, 1])
    scaled, flat = M * [unit, 1, 1], np.zeros((2, 2))
    status, x, _ = in_one_shape(scaled.T @ scaled, -b @ scaled, lb=0)
    assert status == Status.OPTIMAL
    assert_allclose(x * [unit, 1, 1], scipy.optimize.nnls(M, b)[0], atol=1e-4)
    for q, G, wanted in (([-3, -1], [[5, 1], [3, 1]], -1), ([-3, -4], [[3, 3], [4, 2]], -4 / 3)):
        status, _, value = in_one_shape(
            flat, q * np.array([unit, 1]), G * np.array([unit, 1]), [1, 1], lb=0
        )
        assert status == Status.OPTIMAL and value == pytest.approx(wanted, abs=1e-5)
    saddle = np.diag([1, -(unit**2)])
    assert in_one_shape(saddle, [0, 0], lb=[-1, -1 / unit], ub=[1, 1 / unit])[0] == Status.NONCONVEX


@pytest.mark.parametrize("small", [1e-6, 1e-9])
def test_rows_that_differ_only_in_a_small_column(small):
    rows = np.array([[1, 0], [1, small]])
    for blocks in (dict(A=rows, b=[0, 1]), dict(G=rows * [[1], [-1]], h=[0, -1])):
        status, x, _ = in_one_shape(np.eye(2), [0, 0], **blocks)
        assert status == Status.OPTIMAL
        assert_allclose(x * [1, small], [0, 1], atol=1e-5)
    solution = jaxset.project(np.zeros(2), Polyhedron(A=rows, b=[0, 1]))
    assert solution.ok
    assert_allclose(solution.x * np.array([1, small]), [0, 1], atol=1e-5)


@pytest.mark.slow
def test_sides_that_are_noise_do_not_set_the_scale_of_a_large_answer(rng):
    A, costs, ub = rng.normal(size=(60, 130)), -rng.random(130), 10 ** rng.uniform(4, 6, 130)
    wanted = scipy.optimize.linprog(costs, A_eq=A, b_eq=np.zeros(60), bounds=np.c_[0 * ub, ub])
    region = Polyhedron(A=A, b=1e-16 * rng.normal(size=60), lb=0, ub=ub)
    solution = jaxset.solve_lp(costs, region, method="interior").raise_on_failure()
    assert_allclose(solution.x, wanted.x, atol=1e-6 * wanted.x.max())
    assert solution.stats.steps < 30


def test_a_conflict_among_tiny_bounds_is_not_excused_by_a_few_of_1():
    sides = np.float32([1, -2, 3, 3, 3, 3]) * 1e-12
    G = np.float32([[1, 1], [-1, -1], [1, 0], [0, 1], [-1, 0], [0, -1]])
    region = Polyhedron(G=G, h=sides, ub=np.float32(1))
    assert jaxset.project(np.zeros(2, "f4"), region).status == Status.INFEASIBLE


def test_rows_that_conflict_by_a_rounding_error_near_zero_are_feasible():
    status, x, _ = in_one_shape(np.eye(2), [-1, -1], G=[0, 1], h=[-1e-9], lb=0)
    assert status == Status.OPTIMAL
    assert_allclose(x, [1, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("n", "method"),
    [
        (6, "auto"),
        pytest.param(100, "auto", marks=slow),
        pytest.param(30, "auto", marks=slow),
        pytest.param(6, "layers", marks=slow),
    ],
)
def test_masks_leave_projections_and_their_derivatives_exact(rng, n, method):
    scores = np.float32(rng.normal(size=(4, 64, n)) / 2)
    hidden = (rng.random(scores.shape) < rng.random((64, 1))) & (np.arange(n) > 0)
    masked = np.where(hidden, np.array(MASKS)[:, None, None], scores)
    masked[:, 0], scores[:, 0], hidden[:, 0] = np.array(MASKS)[:, None], 0, False  # wholly masked

    def loss(heat):
        solution = jaxset.project(masked * heat, Polyhedron(A=np.ones(n), b=1, lb=0), method=method)
        return (solution.x**2).sum(), solution

    slopes, solution = jax.jit(jax.grad(loss, has_aux=True))(np.ones((4, 64, 1), "f4"))
    wanted = on_simplex(np.where(hidden, -np.inf, scores))
    assert solution.ok.all()
    assert_allclose(solution.x, wanted, atol=4e-6)
    centred = wanted - (wanted > 0) / (wanted > 0).sum(-1, keepdims=True)
    assert_allclose(slopes[:, 1:, 0], 2 * (centred * scores).sum(-1)[:, 1:], atol=2e-5)


@slow
def test_derivatives_do_not_depend_on_the_units(rng):
    plain = planted.stack([planted.well_conditioned(rng, 5, 7, i % 2) for i in range(100)])
    plain["units"] = np.ones_like(plain["q"])

    @jax.jit
    @jax.grad
    def slopes(h, problem):
        return (planted.solve(problem | dict(h=h)).x / problem["units"]).sum()

    disguised = planted.in_units(rng, plain, 1e3)
    assert_allclose(slopes(plain["h"], disguised), slopes(plain["h"], plain), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(
    ("length", "far", "bound"), [(1, 1e38, np.inf), (1, 1e38, 1e7), (1e-7, 10, 0)]
)
def test_a_large_number_elsewhere_excuses_no_conflict(length, far, bound):
    """Two sums differ by 1% or agree, beside a variable that starts far away."""
    b = length * np.array([[1, 1.01], [1, 1]])
    region = Polyhedron(A=[[1, 1, 0], [1, 1, 0]], b=b, G=[0, 0, 1], h=bound)
    solution = jaxset.project([0, 0, far], region)
    assert solution.status.tolist() == [Status.INFEASIBLE, Status.OPTIMAL]
    assert_allclose(solution.x[1], [length / 2, length / 2, min(far, bound)], rtol=1e-5)


def test_noise_at_a_cone_s_tip_is_not_left_to_underflow(rng):
    count = 200
    problems = [
        planted.plant(rng, 5, 7, 0, planted.curvature(rng, 5, 1e3, 2)[0], "cone", active=0)
        for _ in range(count)
    ]
    problem = planted.stack(problems) | dict(q=np.zeros((count, 5)))
    problem = planted.cast(planted.with_masks(rng, problem, 1e4), "float32")
    solution = planted.solve(problem, method="greedy")
    assert not planted.unjustified(problem, solution).any()
    size = np.abs(solution.x)
    terms = np.einsum("bi,bij,bj->b", size, np.abs(problem["P"]), size)
    assert (np.abs(solution.value) <= 1e-6 * terms + 1e-12).all()  # the least value is 0


def test_projections_onto_a_cone_s_tip_are_decided(rng):
    y, G, h = (a[-1] for a in planted.projections_by_kind(rng, 3, 14, 10_000))
    with planted.enable_x64(True):
        solution = jax.device_get(jaxset.project(y, Polyhedron(G=G, h=h)))
    assert solution.ok.all()
    for i in range(0, len(y), 50):  # y is the sum of its projections onto the cone and its polar
        assert_allclose(solution.x[i], y[i] - G[i].T @ nnls(G[i].T, y[i])[0], atol=1e-9)
