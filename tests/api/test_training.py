"""Models trained through projections and under them, in float32."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxset
from jaxset import Polyhedron, Status
from problems import planted


@pytest.fixture(autouse=True)
def _as_users_run():
    with planted.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


def fit(loss, params, rate, steps):
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def step(carry, _):
        params, state = carry
        updates, state = optimiser.update(jax.grad(loss)(params), state)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimiser.init(params)), length=steps)[0][0]


def test_a_network_learns_through_a_projection(rng):
    inputs = rng.normal(size=(300, 2))
    targets = jax.vmap(optax.projections.projection_simplex)(
        inputs @ np.array([[0.6, -0.4, 0], [0, 0.3, -0.5]])
    )

    def model(params, inputs):
        scores = jnp.tanh(inputs @ params[0]) @ params[1] + params[2]
        return jaxset.project(scores, Polyhedron(A=np.ones(3), b=1, lb=0)).x

    params = [0.3 * rng.normal(size=(2, 12)), 0.1 * rng.normal(size=(12, 3)), np.zeros(3)]
    params = fit(
        lambda p: jnp.square(model(p, inputs[:200]) - targets[:200]).mean(), params, 0.02, 400
    )
    predicted = model(params, inputs[200:])
    assert np.abs(predicted - targets[200:]).mean() < 0.005
    assert predicted.min() == 0 and np.abs(predicted.sum(-1) - 1).max() < 1e-5


def test_a_polyhedron_is_recovered_from_projections(rng):
    G, h = np.array([[1.0, 0], [0, 2], [-1, 0], [0, -0.5]]), 1.0
    y = 2 * rng.normal(size=(200, 2))
    x = np.clip(y, [-1, -2], [1, 0.5])

    def loss(G):
        return jnp.square(jaxset.project(y, Polyhedron(G=G, h=h)).x - x).mean()

    guess = np.array([[0.6, 0.3], [-0.3, 0.8], [-0.7, -0.3], [0.4, -0.9]])
    assert_allclose(fit(loss, guess, 0.05, 400), G, atol=1e-3)


class Fenced(eqx.Module):
    net: eqx.nn.MLP
    outputs: Polyhedron

    def __call__(self, x):
        return jaxset.project(self.net(x), jax.lax.stop_gradient(self.outputs)).x


@pytest.mark.every_jax
def test_an_equinox_model_trains_under_keep_feasible(rng):
    model = Fenced(eqx.nn.MLP(2, 2, 32, 1, key=jax.random.key(0)), Polyhedron(G=[1, 1], h=1))
    params, static = eqx.partition(model, eqx.is_array)
    # The network's weights sum to zero and stay small; the fence's own numbers are left free.
    mask = eqx.tree_at(
        lambda m: m.outputs,
        jax.tree.map(jnp.ones_like, params),
        replace_fn=lambda r: jax.tree.map(jnp.zeros_like, r),
    )
    bound = jax.tree.map(lambda m: jnp.where(m > 0, 0.4, jnp.inf), mask)
    region = Polyhedron(
        A=jax.tree.map(lambda m: m[None], mask), b=0, lb=jax.tree.map(jnp.negative, bound), ub=bound
    )
    optimiser = optax.chain(optax.adam(0.02), jaxset.keep_feasible(region))
    inputs = rng.normal(size=(64, 2))
    targets = inputs - np.maximum(inputs.sum(-1, keepdims=True) - 1, 0) / 2

    def loss(params):
        return jnp.square(jax.vmap(eqx.combine(params, static))(inputs) - targets).mean()

    def step(carry, _):
        params, state = carry
        value, gradient = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(gradient, state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), (value, region.contains(params))

    (params, state), (losses, inside) = jax.lax.scan(
        step, (params, optimiser.init(params)), length=150
    )
    assert inside.all() and state[-1].failures == 0 and losses[-1] < 2e-3
    weights = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(params.net)])
    assert abs(weights.sum()) < 1e-3 and np.abs(weights).max() == pytest.approx(0.4)


def test_keep_feasible_warm_starts_and_reports_failures():
    keep = jaxset.keep_feasible(Polyhedron(G=[[1, 1], [1, -1]], h=0))
    params, push = jnp.zeros(2), jnp.array([1.0, 0.1])
    _, state = keep.update(push, keep.init(params), params)
    assert state.solution.stats.steps == 2
    updates, state = keep.update(push, state, params)
    assert state.ok and state.solution.stats.steps == 0
    assert_allclose(updates, 0, atol=1e-7)
    updates, state = keep.update(push * jnp.nan, state, params)
    assert_array_equal(updates, 0)
    assert state.status == Status.INVALID_INPUT and state.failures == 1
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    with pytest.raises(ValueError, match="needs the parameters"):
        keep.update(push, state)


def test_jaxopts_call():
    A, G = np.ones((1, 3)), -np.eye(3)
    x = jaxset.projection_polyhedron(np.array([1.0, 0.5, -1]), (A, np.ones(1), G, np.zeros(3)))
    assert_allclose(x, [0.75, 0.25, 0], atol=1e-6)
    empty = (A, -np.ones(1), G, np.zeros(3))
    assert np.isnan(jaxset.projection_polyhedron(np.ones(3), empty, check_feasible=False)).all()
    with pytest.raises(ValueError, match="empty"):
        jaxset.projection_polyhedron(np.ones(3), empty)
