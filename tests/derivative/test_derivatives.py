"""The derivative rule against finite differences, closed forms and other libraries."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxset
from jaxset import Polyhedron
from problems import planted
from problems.planted import sphere

DATA = ("P", "q", "G", "h", "A", "b", "lb", "ub")


@functools.cache
def regular():
    """Problems away from kinks, with held, idle and saturated rows and both kinds of bound."""
    rng = np.random.default_rng(3)
    P = np.stack([planted.curvature(rng, 5)[0] for _ in range(12)])
    data = dict(
        P=P, q=2 * rng.normal(size=(12, 5)), G=sphere(rng, 6, 5), h=rng.uniform(0, 0.5, (12, 6))
    )
    data |= dict(A=sphere(rng, 12, 1, 5), b=np.array([0.1]), lb=np.array([-1, -1, -1, -np.inf, -1]))
    return data | dict(ub=np.ones(5), penalty=np.array([0.3, 0.3, 1, 1, np.inf, np.inf]))


def outputs(data, projection=False, **options):
    solution = planted.solve(data, projection, **options)
    return jnp.concatenate([solution.x, solution.value[..., None], *solution.duals], -1)


def along(data, direction, t):
    return {key: data[key] + t * direction[key] for key in data}


def directions(rng, data):
    """One for each argument."""
    for name in data:
        yield {key: rng.normal(size=a.shape) * (key == name) for key, a in data.items()}


@pytest.mark.parametrize(
    ("projection", "method"),
    [(False, "greedy"), pytest.param(True, "layers", marks=pytest.mark.slow)],
)
def test_both_modes_and_second_order_match_finite_differences(rng, projection, method):
    data = {k: v for k, v in regular().items() if not (projection and k == "P")}
    f = functools.partial(outputs, projection=projection, method=method)
    weights = rng.normal(size=(12, 23))

    @jax.jit
    def everything(data, direction):
        def first_order(data):
            values, pull = jax.vjp(f, data)
            return values, pull(weights)[0]

        return jax.jvp(first_order, (data,), (direction,))

    for direction in directions(rng, data):
        (values, gradient), (forward, second) = everything(data, direction)
        (up, up_gradient), (down, down_gradient) = (
            everything(along(data, direction, t), direction)[0] for t in (1e-6, -1e-6)
        )
        assert np.abs(forward).max() > 0.01
        assert_allclose(forward, (up - down) / 2e-6, atol=1e-6)
        assert_allclose(
            sum((gradient[k] * direction[k]).sum() for k in data),
            (weights * forward).sum(),
            atol=1e-9,
        )
        for key in data:
            assert_allclose(
                second[key], (up_gradient[key] - down_gradient[key]) / 2e-6, rtol=1e-6, atol=1e-5
            )
    assert (np.asarray(values)[:, 6:12] == data["penalty"]).any()


def gradient_of_sum(data, **options):
    return jax.jit(jax.grad(lambda data: outputs(data, **options).sum()))(data)


@pytest.mark.parametrize("smoothing", [0, pytest.param(1e-3, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_float32_gradients_agree_with_float64(smoothing):
    double = gradient_of_sum(regular(), smoothing=smoothing)
    with planted.enable_x64(False):
        single = gradient_of_sum(regular(), smoothing=smoothing)
    for key, wanted in double.items():
        assert single[key].dtype == np.float32
        assert_allclose(single[key], wanted, atol=2e-3 * np.abs(wanted).max())


def test_the_simplex_jacobian_is_that_of_optax(rng):
    simplex = Polyhedron(A=np.ones(6), b=1, lb=0)
    y = rng.normal(size=(5, 6)) / 2
    ours = jax.jit(jax.vmap(jax.jacfwd(lambda y: jaxset.project(y, simplex).x)))(y)
    with jax.numpy_rank_promotion("allow"):
        assert_allclose(
            ours, jax.vmap(jax.jacrev(optax.projections.projection_simplex))(y), atol=1e-12
        )


@pytest.mark.every_jax
def test_hessian_through_scan_checkpoint_and_vmap():
    def loss(normal):
        @jax.checkpoint
        def step(x, shift):
            x = jax.vmap(lambda x: jaxset.project(x + shift * normal, Polyhedron(G=normal, h=1)).x)(
                x
            )
            return x, (x**3).sum()

        return jax.lax.scan(step, 3 * jnp.eye(2), jnp.array([1.0, 2.0]))[1].sum()

    def closed_form(normal):
        x = 3 * jnp.eye(2)
        return 2 * ((x - jnp.outer(x @ normal - 1, normal) / (normal @ normal)) ** 3).sum()

    normal = jnp.array([1.0, 2.0])
    assert_allclose(
        jax.jit(jax.hessian(loss))(normal), jax.hessian(closed_form)(normal), atol=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "smoothing"), [("float64", 0), ("float32", 0.01)])
def test_degenerate_problems_have_finite_derivatives_and_failures_have_none(dtype, smoothing):
    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def slopes(data):
        values = outputs(data, smoothing=smoothing)
        return values.sum(), values

    for rng in map(np.random.default_rng, range(6)):
        batch = planted.stack([planted.draw(rng, 4, 9, 2, dtype) for _ in range(300)], dtype)
        gradient, values = slopes({key: batch[key] for key in DATA})
        failed = np.isnan(values[:, 0])
        assert 50 < failed.sum() < 150
        for leaf in gradient.values():
            assert np.isfinite(leaf).all() and not leaf[failed].any() and leaf.any()


def test_x_or_keeps_failures_out_of_a_model(rng):
    weights = dict(before=rng.normal(size=(3, 3)), after=rng.normal(size=3), G=sphere(rng, 4, 3))
    inputs, h = 3 * rng.normal(size=(6, 3)), np.ones((6, 5))
    h[0, :], h[1, 0] = -1, np.nan

    @jax.jit
    @jax.grad
    def gradient(weights, h, counted):
        G = jnp.concatenate([weights["G"], -weights["G"][:1]])
        solution = jaxset.project(inputs @ weights["before"], Polyhedron(G=G, h=h))
        return ((solution.x_or(0.0) @ weights["after"]) ** 2 * counted).sum()

    without = gradient(weights, np.ones((6, 5)), np.r_[0.0, 0, 1, 1, 1, 1])
    jax.tree.map(assert_allclose, gradient(weights, h, np.ones(6)), without)


def barrier_solution(data, weight):
    """x and the multipliers of G for one problem, by SciPy, with a slack for each soft row."""
    P, q, G, h, A, b, lb, ub, penalty = (data[k] for k in (*DATA, "penalty"))
    P, soft = (P + P.T) / 2, np.isfinite(penalty)

    def multipliers(x):
        e, cap = G @ x - h, np.where(soft, penalty, 1)
        root = np.sqrt((cap * e) ** 2 + 4 * weight**2)
        return np.where(soft, 2 * weight * cap / (2 * weight - cap * e + root), -weight / e)

    def conditions(z):
        x = z[:-1]
        force = multipliers(x) @ G + z[-1:] @ A + weight / (ub - x) - weight / (x - lb)
        return np.r_[P @ x + q + force, A @ x - b]

    inside = scipy.optimize.linprog(
        np.r_[np.zeros(5), -1],
        np.c_[np.r_[G, np.eye(5), -np.eye(5)], np.ones(16)],
        np.r_[h, np.ones(10)],
        np.c_[A, 0],
        b,
        (None, None),
    )
    z = np.r_[inside.x[:5], 0]
    for _ in range(200):
        step = -np.linalg.solve(scipy.optimize.approx_fprime(z, conditions, 1e-9), conditions(z))
        while (
            np.r_[
                (G @ (z + 2 * step)[:5] - h)[~soft],
                lb - (z + 2 * step)[:5],
                (z + 2 * step)[:5] - ub,
            ]
            >= 0
        ).any():
            step /= 2
        z += step
    return np.r_[z[:5], multipliers(z[:5])]


@pytest.mark.slow
def test_smoothing_keeps_values_and_differentiates_the_barrier(rng):
    data = {key: a[0] if len(a) == 12 else a for key, a in regular().items()}
    push = jax.jit(lambda d, t: jax.jvp(functools.partial(outputs, smoothing=0.05), (d,), (t,)))
    for direction in directions(rng, data):
        values, tangent = push(data, direction)
        up, down = (barrier_solution(along(data, direction, t), 0.05) for t in (1e-5, -1e-5))
        assert_allclose(np.r_[tangent[:5], tangent[6:12]], (up - down) / 2e-5, atol=1e-6)
    assert_allclose(values, outputs(data), atol=1e-14)


@pytest.mark.every_jax
def test_smoothing_in_closed_form_at_second_order():
    def smoothed(y):
        return jaxset.project(y[None], Polyhedron(ub=0), smoothing=0.1).x[0]

    def barrier(y):
        return (y - jnp.sqrt(y**2 + 0.4)) / 2

    y = jnp.linspace(-3, 3, 7)
    ours, wanted = (
        jax.jit(jax.vmap(jax.value_and_grad(jax.grad(f))))(y) for f in (smoothed, barrier)
    )
    assert_allclose(ours, wanted, atol=1e-10)
