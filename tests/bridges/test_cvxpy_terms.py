"""Layers whose objectives are not quadratic, against Clarabel and closed forms."""

import pickle

import jax
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")

from jaxset import Status  # noqa: E402
from jaxset.cvxpy import CvxpyLayer  # noqa: E402
from problems import cvxpy_models  # noqa: E402

pytestmark = [pytest.mark.bridge, pytest.mark.filterwarnings("ignore:Solution may be inaccurate")]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("model", cvxpy_models.SMOOTH_MODELS, ids=lambda model: model.__name__)
def test_values_and_gradients(model, dtype, rng):
    """Clarabel's differences have errors near 1e-6 here, so the layer's own judge more finely."""
    problem, parameters, variables, values = model(rng, 3)
    layer = CvxpyLayer(problem, parameters, variables)
    weights = rng.normal(size=(3, *variables[0].shape))

    def loss(values):
        (x,), solution = layer.solve(*values)
        return (weights * x).sum() + solution.value.sum(), (x, solution)

    def by_clarabel(values):
        found = [
            cvxpy_models.by_clarabel(problem, parameters, variables, values, i) for i in range(3)
        ]
        x, value = np.array([a[0][0] for a in found]), np.array([a[1] for a in found])
        return (weights * x).sum() + value.sum(), x, value

    gradients, (x, solution) = jax.grad(loss, has_aux=True)([a.astype(dtype) for a in values])
    assert solution.ok.all() and x.dtype == dtype
    _, wanted, value = by_clarabel(values)
    assert_allclose(x, wanted, atol=2e-5)
    assert_allclose(solution.value, value, 1e-5 if dtype == "float32" else 1e-8)
    for k, gradient in enumerate(gradients):
        way = values[k] * rng.normal(size=gradient.shape)
        for judge, step, tol in (by_clarabel, 1e-3, 1e-3), (loss, 1e-6, 2e-5):
            moved = ([*values[:k], values[k] + s * way, *values[k + 1 :]] for s in (step, -step))
            up, down = (judge(a)[0] for a in moved)
            assert_allclose((gradient * way).sum(), (up - down) / (2 * step), tol, tol)


@pytest.mark.parametrize(("n", "dtype"), [(6, "float32"), (2000, "float64")])
def test_a_cap_of_zero_masks_a_softmax_with_a_temperature(rng, n, dtype):
    x, scores, caps = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    heat, total = cp.Parameter(nonneg=True), cp.sum(x) == 1
    problem = cp.Problem(cp.Maximize(scores @ x + heat * cp.sum(cp.entr(x))), [total, x <= caps])
    layer = CvxpyLayer(problem, [scores, caps, heat], [x, total.dual_variables[0]])
    layer = pickle.loads(pickle.dumps(layer))
    y, is_open = rng.normal(size=n).astype(dtype), np.arange(n) % 3 > 0

    def ours(heat):
        found, price = layer(y, is_open.astype(dtype), heat)
        return found @ y, (found, price)

    def closed(heat):
        return jax.nn.softmax(y / heat, where=is_open) @ y

    heat = np.array(0.5, dtype)
    slope, (found, price) = jax.jit(jax.grad(ours, has_aux=True))(heat)
    tol = 1e-4 if dtype == "float32" else 1e-10
    assert_allclose(found, jax.nn.softmax(y / heat, where=is_open), tol)
    assert_allclose(price, heat * (scipy.special.logsumexp(y[is_open] / heat) - 1), tol)
    assert_allclose(slope, jax.grad(closed)(heat), tol)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_labels_that_are_all_but_certain(dtype):
    """Their distance from 1 is below the rounding."""
    problem, parameters, variables, _ = cvxpy_models.multi_label(np.random.default_rng(0), 1, 20)
    scores = np.r_[60, 45, np.zeros(16), -45, -60] + np.zeros((3, 1))
    (x,), solution = CvxpyLayer(problem, parameters, variables).solve(scores.astype(dtype))
    assert solution.ok.all()
    assert_allclose(x[0], np.r_[1, 1, np.full(16, 1 / 16), 0, 0], atol=1e-5)


def test_a_norm_at_its_kink_is_right_or_not_optimal():
    x, y = cp.Variable(2), cp.Parameter(2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.norm(x) + cp.sum_squares(x - y) / 2)), [y], [x])
    (found,), solution = layer.solve([[3.0, 4.0], [0.3, 0.4], [0.0, 0.0]])
    assert solution.ok[0] and set(solution.status.tolist()) <= {
        0,
        Status.INACCURATE,
        Status.MAX_STEPS,
    }
    assert_allclose(
        found[solution.ok], np.array([[2.4, 3.2], [0, 0], [0, 0]])[solution.ok], atol=1e-9
    )


def test_a_domain_that_binds_gives_the_callers_bound_no_price():
    x, low = cp.Variable(), cp.Parameter()
    row = x >= low
    problem = cp.Problem(cp.Minimize(cp.power(x, 1.5) + 2 * x), [row, x <= 4])
    found = CvxpyLayer(problem, [low], [x, row.dual_variables[0]])([-1.0, 1.0])
    assert_allclose(found, [[0, 1], [0, 3.5]], atol=1e-12)


def test_a_bound_beyond_the_domain_is_infeasible():
    x, high = cp.Variable(), cp.Parameter()
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.square(x) - cp.log(x + 1)), [x <= high]), [high], [x]
    )
    (found,), solution = layer.solve([-0.5, -2.0])
    assert solution.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE] and found[0] == -0.5
    assert [text[:14] for text in layer.conflicts(solution[1])] == [
        "constraints[0]",
        "perhaps the do",
    ]


def test_a_constant_base_of_a_power_must_be_in_its_domain():
    x, shift = cp.Variable(), cp.Parameter()
    cost = cp.sum(cp.power(cp.hstack([x, shift]), 3)) - 3 * x
    (found,), solution = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [shift], [x]).solve([2.0, -2.0])
    assert solution.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE]
    assert_allclose([found[0], solution.value[0]], [1, 6], 1e-10)
