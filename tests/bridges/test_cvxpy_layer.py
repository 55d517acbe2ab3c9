"""A CVXPY problem as a JAX layer, against Clarabel, closed forms and finite differences."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

cp = pytest.importorskip("cvxpy")

from jaxset import Status  # noqa: E402
from jaxset._batch.settings import compiled  # noqa: E402
from jaxset._cvxpy.evaluation import Call, job  # noqa: E402
from jaxset._problem.options import Options  # noqa: E402
from jaxset._problem.plan import is_sparse  # noqa: E402
from jaxset.cvxpy import CvxpyLayer  # noqa: E402
from problems import cvxpy_models  # noqa: E402

pytestmark = pytest.mark.bridge


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("model", cvxpy_models.MODELS, ids=lambda model: model.__name__)
def test_values_and_gradients(model, rng):
    problem, parameters, variables, values = model(rng, 3)
    layer = CvxpyLayer(problem, parameters, variables)
    weights = rng.normal(size=(3, *variables[0].shape))

    def loss(values):
        found, solution = layer.solve(*values)
        return (weights * found[0]).sum() + solution.value.sum(), (found, solution)

    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, (found, solution)), gradients = run(values)
    assert solution.ok.all()
    for i in range(3):
        wanted, value = cvxpy_models.by_clarabel(problem, parameters, variables, values, i)
        np.testing.assert_allclose(solution.value[i], value, rtol=1e-9)
        for a, b in zip(found, wanted, strict=True):
            np.testing.assert_allclose(a[i], b, atol=1e-7, rtol=0)
    for k, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=gradient.shape)
        up, down = (
            run([*values[:k], values[k] + s, *values[k + 1 :]])[0][0] for s in (step, -step)
        )
        np.testing.assert_allclose((gradient * step).sum(), (up - down) / 2, rtol=1e-5)


def read(model, rng):
    problem, parameters, variables, values = model(rng, 3)
    layer = CvxpyLayer(problem, parameters, variables)
    return compiled(job)(Call(*layer._model.parts, values), Options()).problem


def test_the_structure_is_recovered(rng):
    shares = read(cvxpy_models.matrix_variable, rng)
    assert shares.layout.ineq == 7 and shares.layout.given == {"h", "h_lower", "lb"}
    control = read(cvxpy_models.control, rng)
    assert is_sparse(control) and not control.layout.ineq and control.layout.given == {"lb", "ub"}
    assert {a.shape[0] for a in jax.tree.leaves((control.P, control.C))} == {1}
    assert shares.P is None and shares.q.shape == (3, 35)  # a projection
    for model, n in (cvxpy_models.portfolio, 30), (cvxpy_models.lasso, 20):
        soft = read(model, rng)
        assert soft.P.shape == (1, n, n) and soft.layout.ineq == n and soft.cap is not None


def test_a_fit_keeps_the_digits_that_normal_equations_would_lose(rng):
    """A polynomial's columns are nearly dependent, and a close fit's value is nearly zero."""
    for A in np.vander(np.linspace(0, 1, 12), 5), rng.normal(size=(12, 5)):
        x, b, truth = cp.Variable(5), cp.Parameter(12), np.arange(100.0, 105)
        layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), [b], [x])
        (found,), solution = layer.solve(np.float32(A @ truth))
        np.testing.assert_allclose(found, truth, 1e-4)
        assert 0 <= solution.value < 1e-6


def test_the_constraints_that_conflict_are_named():
    w, cap = cp.Variable(3, nonneg=True, name="w"), cp.Parameter(name="cap")
    rows = [w[0] - w[1] <= 5, cp.sum(w) == 1, w <= cap, w[0] + w[1] <= 4 * cap - 1]
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(w) + cp.norm1(w - 1)), rows), [cap], [w]
    )
    solution = layer.solve([1.0, 0.3])[1]
    assert layer.conflicts(solution[0]) == []
    named = [text.split(",")[0] for text in layer.conflicts(solution[1])]
    assert {"constraints[1]", "constraints[2]"} <= set(named) and "constraints[0]" not in named
    with pytest.raises(RuntimeError, match=r"at index 1: constraints\[1\], Sum\(w"):
        layer.raise_on_failure(solution)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(w)), [cp.sum(w) <= cap]), [cap], [w])
    assert layer.conflicts(layer.solve(-1.0)[1])[1:] == ["the sign or bounds of w"]


def capped():
    x, y, cap = cp.Variable(2, nonneg=True), cp.Parameter(2), cp.Parameter()
    row = cp.sum(x) <= cap
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - y @ x + cap), [row])
    return CvxpyLayer(problem, [y, cap], [x, row.dual_variables[0]])


def test_a_failure_has_its_status_and_leaves_the_rest_alone():
    layer = pickle.loads(pickle.dumps(capped()))
    y, caps = jnp.array([2, 1.5], jnp.float32), jnp.array([1, -1, np.nan], jnp.float32)

    def loss(y, caps):
        (x, dual), solution = jax.vmap(layer.solve, (None, 0))(y, caps)
        return (x[:, 0] ** 2 + solution.value).sum(), (x, dual, solution.status)

    (dy, dcaps), (x, dual, status) = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(y, caps)
    assert status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.INVALID_INPUT]
    assert x.dtype == jnp.float32 and np.isnan(x[1:]).all()
    np.testing.assert_allclose([*x[0], dual[0]], [0.75, 0.25, 1.25], atol=1e-6)
    np.testing.assert_allclose([*dy, *dcaps], [0, -1, 0.5, 0, 0], atol=1e-6)


def test_batches_broadcast_and_options_pass():
    layer, y = capped(), np.array([[[2, 1.5]], [[0.1, 0.2]]])
    (x, _), solution = layer.solve(y, [1.0, 2.0, 9.0])
    np.testing.assert_allclose(x[0], [[0.75, 0.25], [1.25, 0.75], [2, 1.5]], atol=1e-12)
    np.testing.assert_allclose(x[1], [[0.1, 0.2]] * 3, atol=1e-12)
    assert not layer.solve(y, [1.0, 2.0, 9.0], warm_start=solution)[1].stats.steps.any()
    for values, message in [
        ([y], "one value for each"),
        ([y.mT, 1.0], "needs shape"),
        ([y[:, 0], np.ones(3)], "must broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer(*values)


def test_attributes_of_variables_and_parameters(rng):
    S, D = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True)
    Y, P, top = cp.Parameter((3, 3)), cp.Parameter((3, 3), PSD=True), cp.Parameter(3)
    x, z = cp.Variable(3), cp.Variable(3, bounds=[-np.inf, top])
    distances = cp.sum_squares(S - Y) + cp.sum_squares(D - Y) + cp.sum_squares(z)
    problem = cp.Problem(cp.Minimize(distances + cp.quad_form(x, P) / 2 - cp.sum(x)))
    y, p = rng.normal(size=(3, 3)), 4 * np.eye(3) + rng.normal(size=(3, 3))
    found = CvxpyLayer(problem, [Y, P, top], [S, D, x, z])(y, p, [1.0, -2.0, np.inf])
    wanted = (y + y.T) / 2, y * np.eye(3), np.linalg.solve(p + p.T, [2, 2, 2]), [0, -2, 0]
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


def test_an_lp_trains_by_smoothing():
    x, c = cp.Variable(2, nonneg=True), cp.Parameter(2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(c @ x), [cp.sum(x) == 1]), [c], [x])
    value, slope = jax.value_and_grad(lambda c: layer(c, smoothing=0.5)[0][0])(jnp.array([0, 1.0]))
    share = 2**-0.5  # where c'x - log(x[0] x[1]) / 2 is least
    wanted = 2 / (share**-2 + (1 - share) ** -2)
    np.testing.assert_allclose([value, *slope], [1, -wanted, wanted], atol=1e-9)


def test_a_problem_outside_its_reach_is_refused_with_the_reason():
    x, a, k = cp.Variable(2), cp.Parameter(nonneg=True), cp.Variable(integer=True)
    for objective, rows, variable, reason in [
        (cp.sum(x) - cp.geo_mean(x + a), [], x, "term [Gg]eo.* needs a cone.*minimize"),
        (cp.square(cp.sum(cp.exp(x - a))), [], x, "term Power.* needs a cone"),
        (
            a * cp.sum(x),
            [x <= 1, cp.norm(x) <= 1],
            x,
            r"constraints\[1\], .* needs a cone.*polygon",
        ),
        (a * a * cp.sum(x), [], x, "not DPP"),
        (-cp.norm1(x - a), [], x, "not DCP"),
        (a * k, [], k, "integer"),
        (cp.sum(x), [], x, "each of the problem's once"),
        (a * cp.sum(x), [], k, "not a variable of the problem"),
    ]:
        with pytest.raises(ValueError, match=reason):
            CvxpyLayer(cp.Problem(cp.Minimize(objective), rows), [a], [variable])


def test_a_parameter_of_the_wrong_sign_is_invalid_and_has_no_gradient():
    x, fee, rebate = cp.Variable(), cp.Parameter(nonneg=True), cp.Parameter(2, nonpos=True)
    problem = cp.Problem(cp.Minimize(cp.square(x - 3) + (fee - cp.sum(rebate)) * cp.abs(x)))
    layer, rebates = CvxpyLayer(problem, [fee, rebate], [x]), [[-1, 0], [-1, 0], [-3, 1.0]]

    def loss(fees):
        (found,), solution = layer.solve(fees, rebates)
        return found.sum(), (found, solution.status)

    slopes, (found, status) = jax.jit(jax.grad(loss, has_aux=True))(jnp.array([1, -0.5, 1]))
    assert status.tolist() == [Status.OPTIMAL, Status.INVALID_INPUT, Status.INVALID_INPUT]
    np.testing.assert_allclose([found, slopes], [[2, np.nan, np.nan], [-0.5, 0, 0]], atol=1e-12)


def tracking(C, **keywords):
    x, goal = cp.Variable(2, nonneg=True, bounds=[-1, 9]), cp.Parameter(2)
    return CvxpyLayer(cp.Problem(cp.Minimize(cp.quad_form(x - goal, C))), [goal], [x], **keywords)


def test_a_layer_with_other_constants_compiles_nothing_and_is_freed(compilations):
    counts, kept = [], []
    for coupling in (1.0, 1.0, 0.5):
        layer = tracking(np.array([[2, coupling], [coupling, 2]]))
        np.testing.assert_allclose(layer([2, -1.0])[0], [2 - coupling / 2, 0], atol=1e-12)
        counts.append(compilations())
        kept += [weakref.ref(layer._model), weakref.ref(layer._model.parts[1])]
    del layer
    gc.collect()
    assert len(set(counts)) == 1 and all(reference() is None for reference in kept)


def test_the_keywords_of_cvxpylayers():
    C, tuning = np.array([[2.0, 1], [1, 2]]), dict(solver_args=dict(eps=0.1, max_iters=1))
    layer = tracking(C, solver="SCS", gp=False, verbose=True, canon_backend="SCIPY", **tuning)
    for warm_start in (False, True):
        (x,) = layer([2, -1.0], warm_start=warm_start, **tuning)
        np.testing.assert_allclose(x, [1.5, 0], atol=1e-12)
    with pytest.raises(ValueError, match="gp=True"):
        tracking(C, gp=True)
    with pytest.raises(TypeError, match=r"A CvxpyLayer takes .* but got \['eps'\]"):
        layer([2, -1.0], eps=0.1)
