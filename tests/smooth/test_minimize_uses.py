"""`minimize` as people call it: derivatives, pytrees, black boxes, real data and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import sklearn.datasets
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxset
from jaxset import Polyhedron, Status
from problems import planted

SIMPLEX = dict(A=[1, 1, 1], b=1, lb=0)


def free_energy(x, c):
    return jnp.sum(x * jnp.log(x) - c * x)


@pytest.mark.every_jax
@pytest.mark.slow
def test_softmax_and_its_derivatives_in_what_f_closes_over():
    def solve(c, total):
        def f(x):
            return free_energy(x, c)

        return jaxset.minimize(f, np.ones(3), Polyhedron(**SIMPLEX | dict(b=total))).x_or(0)

    def both_modes(c):
        return solve(c, 1.0), jax.jacfwd(solve, 1)(c, 1.0), jax.jacrev(solve)(c, 1.0)

    c = np.array([[0.3, -1.0, 2.0], [20.0, 0.0, 19.0], [np.nan, 0.0, 0.0]])
    x, in_total, in_c = jax.jit(jax.vmap(both_modes))(c)
    p = np.nan_to_num(softmax(c, 1))
    assert_allclose(x, p, atol=1e-12)
    assert_allclose(in_total, p, atol=1e-10)
    assert_allclose(in_c, p[:, None] * (np.eye(3) - p[..., None]), atol=1e-10)


@pytest.mark.slow
def test_second_derivatives_and_failures_that_share_a_parameter():
    def loss(w, c):
        def one(c):
            s = jaxset.minimize(free_energy, np.ones(3), Polyhedron(**SIMPLEX), (w * c,))
            return s.x_or(0)[0] + jnp.where(s.ok, s.value, 0)

        return jax.vmap(one)(c).sum()

    def exact(w, c):
        return (jax.nn.softmax(w * c)[:, 0] - jax.nn.logsumexp(w * c, 1)).sum()

    c = np.array([[0.3, -1.0, 2.0], [1.0, 0.0, 0.5]])
    assert_allclose(jax.jit(jax.hessian(loss))(0.7, c), jax.hessian(exact)(0.7, c), atol=1e-9)

    def shared(w, shift):
        def one(shift):
            f = lambda x: free_energy(x, w) + jnp.sqrt(shift) * (w @ w)  # noqa: E731
            return jaxset.minimize(f, np.ones(3), Polyhedron(**SIMPLEX)).x_or(0)[0]

        return jax.vmap(one)(shift).sum()

    wanted = jax.grad(lambda w: jax.nn.softmax(w)[0])(c[0])
    assert_allclose(jax.jit(jax.grad(shared))(c[0], np.array([1.0, -1.0])), wanted, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["greedy", "layers"])
@pytest.mark.parametrize("extra", ["plain", "penalty", "smoothing"])
def test_a_quadratic_matches_solve_qp(rng, method, extra):
    batch = planted.stack(
        [planted.plant(rng, 4, 7, 2, planted.curvature(rng, 4)[0]) for _ in range(30)]
    )
    batch = {key: batch[key] for key in ("P", "q", "G", "h", "A", "b", "lb", "ub")}
    if extra == "penalty":
        batch["penalty"] = rng.uniform(0.05, 2, batch["h"].shape)
    options = dict(method=method, smoothing=0.1 * (extra == "smoothing"))

    def general(p):
        f = lambda x: x @ p["P"] @ x / 2 + p["q"] @ x  # noqa: E731
        return jaxset.minimize(f, jnp.zeros(4), planted.region_of(p), **options)

    def summary(solve):
        def loss(p):
            s = solve(p)
            return s.x @ np.arange(4.0) + s.value + s.duals.ineq.sum(), s

        return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(batch)

    (dgot, got), (dwanted, wanted) = map(summary, (general, lambda p: planted.solve(p, **options)))
    assert got.ok.all()
    for a, b in zip(
        *(
            jax.tree.leaves((d, s.x, s.value, s.duals, s.active))
            for d, s in ((dgot, got), (dwanted, wanted))
        ),
        strict=True,
    ):
        assert_allclose(a, b, atol=1e-6, rtol=1e-6)
    if method == "layers" and extra == "plain":
        assert_allclose(got.stats[1:], wanted.stats[1:])


WEIGHTS = np.array([1.0, 3.0, 9.0])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["greedy", "layers"])
def test_the_callers_black_box(rng, method):
    def box(A, b, mask, x0, y, error):
        gram = (A / WEIGHTS[None]) @ A.T + jnp.diag(~mask)
        return y - jnp.linalg.solve(gram, A @ y - b) @ A / WEIGHTS + error

    def solve(y, error):
        f = lambda x, y, _: jnp.sqrt(WEIGHTS @ (x - y) ** 2)  # noqa: E731
        return jaxset.minimize(f, y + 1, region, (y, error), black_box=box, method=method)

    def exactly(y):
        at = lambda price: np.maximum(y - price / WEIGHTS, 0)  # noqa: E731
        return at(scipy.optimize.brentq(lambda price: at(price).sum() - 1, -1e3, 1e3, xtol=1e-15))

    y, region = rng.normal(size=(20, 3)), Polyhedron(**SIMPLEX)
    wanted = [exactly(point) for point in y]
    solve = jax.jit(jax.vmap(solve, (0, None)))
    exact = solve(y, np.zeros(3))
    assert exact.ok.all() and exact.stats.steps.max() <= 6
    assert_allclose(exact.x, wanted, atol=1e-13)
    for error in ([0.1, 0.0, -0.3], [np.nan] * 3):  # a wrong black box costs steps, never truth
        wrong = solve(y, np.array(error))
        assert (wrong.ok | planted.undecided(wrong)).all()
        assert wrong.stats.steps.sum() > exact.stats.steps.sum()
        assert_allclose(wrong.x, wanted, atol=1e-9)


@pytest.mark.every_jax
@pytest.mark.slow
def test_logistic_regression_with_signs_and_a_budget(caplog):
    X, y = sklearn.datasets.load_breast_cancer(return_X_y=True)
    X, sign, n = (X - X.mean(0)) / X.std(0), 2.0 * y - 1, X.shape[1]

    def loss(p, ridge):
        margins = sign * (X @ p["w"] + p["b"])
        return jax.nn.softplus(-margins).mean() + ridge * p["w"] @ p["w"]

    def fit(ridge):
        budget = dict(w=-np.ones((1, n)), b=np.zeros(1))
        region = Polyhedron(G=budget, h=4, ub=dict(w=0, b=np.inf))
        return jaxset.minimize(loss, dict(w=np.ones(n), b=0.0), region, (ridge,))

    def peer(ridge):
        return scipy.optimize.minimize(
            jax.value_and_grad(lambda z: loss(dict(w=z[:-1], b=z[-1]), ridge)),
            np.zeros(n + 1),
            jac=True,
            bounds=[(None, 0)] * n + [(None, None)],
            constraints=scipy.optimize.LinearConstraint(np.r_[-np.ones(n), 0], ub=4),
            method="SLSQP",
            options=dict(ftol=1e-15, maxiter=1000),
        )

    first = fit(0.01)
    X = 0.9 * X  # f must see the new value, and yet not compile again
    with jax.log_compiles():
        second = fit(0.001)
    assert "Compiling" not in caplog.text
    wanted = peer(0.001)
    assert first.ok and second.ok and second.active.ineq.all() and second.active.ub["w"].any()
    assert_allclose(np.r_[second.x["w"], second.x["b"]], wanted.x, atol=1e-5)
    assert second.value <= wanted.fun + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 3000])
def test_many_variables_with_bounds(rng, n):
    c, weights = rng.normal(size=n), rng.uniform(0.5, 5, n)

    def solve(c):
        f = lambda x: jnp.sum(weights * jnp.exp(x) - c * x)  # noqa: E731
        s = jaxset.minimize(f, np.zeros(n), Polyhedron(A=np.ones(n), b=0, lb=-0.5, ub=0.5))
        return s.x @ weights, s

    def at(price):
        return np.log(np.maximum(c + price, 1e-9) / weights).clip(-0.5, 0.5)

    gradient, solution = jax.jit(jax.grad(solve, has_aux=True))(c)
    x = at(scipy.optimize.brentq(lambda price: at(price).sum(), -20, 20, xtol=1e-15))
    assert solution.ok
    assert_allclose(solution.x, x, atol=1e-9)
    give = np.where(np.abs(x) < 0.5, np.exp(-x) / weights, 0)
    assert_allclose(gradient, give * (weights - give @ weights / give.sum()), atol=1e-8)


@pytest.mark.slow
def test_a_function_with_no_second_derivative_and_a_warm_start():
    def opaque(x):
        return jax.pure_callback(np.sinh, x, x, vmap_method="expand_dims")

    @jax.custom_vjp
    def cosh(x):
        return jnp.cosh(x)

    cosh.defvjp(lambda x: (jnp.cosh(x), x), lambda x, g: (g * opaque(x),))
    f, region = (lambda x: cosh(x - np.array([2.0, 0.5, -3.0])).sum()), Polyhedron(lb=0, ub=1)
    cold = jaxset.minimize(f, np.zeros(3), region)
    assert cold.ok
    assert_allclose(cold.x, [1, 0.5, 0], atol=1e-12)
    with pytest.raises(ValueError, match="second derivative"):
        jaxset.minimize(f, np.zeros(3), region, black_box="newton")
    failed = jaxset.minimize(f, np.zeros(3), Polyhedron(lb=2, ub=1))
    assert failed.status == Status.INFEASIBLE
    for earlier, most in ((cold, 1), (failed, cold.stats.steps)):
        warm = jaxset.minimize(f, np.zeros(3), region, warm_start=earlier)
        assert warm.ok and warm.stats.steps <= most
        assert_allclose(warm.x, cold.x, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("black_box", ["newton", "lbfgs"])
def test_the_whole_space(black_box):
    def solve(c):
        f = lambda x: jnp.exp(x).sum() - c @ x  # noqa: E731
        s = jaxset.minimize(f, [0, 0], black_box=black_box, method="layers")
        return s.x, s

    jacobian, solution = jax.jacrev(solve, has_aux=True)(jnp.array([2.0, 5.0]))
    assert solution.ok and solution.duals.ineq.shape == (0,)
    assert_allclose(solution.x, np.log([2, 5]), atol=1e-12)
    assert_allclose(jacobian, np.diag([0.5, 0.2]), atol=1e-12)


@pytest.mark.parametrize(
    ("error", "words", "call"),
    [
        (TypeError, "f must be a function", dict(f=3)),
        (TypeError, "args must be a tuple", dict(args=np.ones(2))),
        (ValueError, "one real scalar", dict(f=lambda x: x)),
        (ValueError, "vmap", dict(x0=np.ones((3, 2)))),
        (ValueError, "vmap", dict(region=Polyhedron(ub=np.ones((3, 2))))),
        (ValueError, "black_box must be one of", dict(black_box="bfgs")),
        (ValueError, "like x0", dict(black_box=lambda A, b, mask, x0: b[:1])),
        (ValueError, "lbfgs", dict(f=jax.nn.logsumexp, x0=np.ones(2000), black_box="newton")),
        (ValueError, "greedy", dict(x0=np.ones(30), region=Polyhedron(lb=0), method="layers")),
    ],
)
def test_bad_input(error, words, call):
    with pytest.raises(error, match=words):
        jaxset.minimize(**dict(f=lambda x: x @ x, x0=np.ones(2)) | call)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_start_that_is_projected_to_one_rounding_from_a_pole(dtype, rng):
    def solve(pole, x0, G, h):
        region = Polyhedron(G=G, h=h, lb=jnp.nextafter(pole, np.inf))
        return jaxset.minimize(lambda x: ((x - pole) ** -2 + 2 * x).sum(), x0, region)

    poles, offsets = rng.normal(size=(2, 200, 3))
    G = rng.normal(size=(200, 2, 3))
    h = np.einsum("bij,bj->bi", G, poles + 1) + rng.uniform(0, 0.5, (200, 2))
    solution = jax.jit(jax.vmap(solve))(*(a.astype(dtype) for a in (poles, poles + offsets, G, h)))
    assert solution.ok.all()
    assert_allclose(solution.x, poles + 1, atol=1000 * np.finfo(dtype).eps)
