"""`minimize` with an objective whose Hessian is diagonal."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxset
from jaxset import Polyhedron, Status
from jaxset._problem.arguments import read_point
from jaxset._problem.objective import trace_objective
from problems import workloads

slow = pytest.mark.slow
W = np.arange(36.0).reshape(6, 6)


@pytest.mark.every_jax
@pytest.mark.parametrize(
    ("f", "is_separable"),
    [
        (lambda x: W[0] @ x + (x * jnp.log(x)).sum(), True),
        (lambda x: x @ x + jax.nn.softplus(x[:2]).mean() + jnp.exp(x[5]), True),
        (lambda x: (W[:2, :3] * x.reshape(3, 2).T ** 4).sum(), True),
        (lambda x: jax.scipy.special.xlogy(x, x / W[1]).sum(), True),
        (lambda x: jnp.where(x > 1, x, jnp.cosh(x)).sum() + (W @ x).sum(), True),
        (lambda x: jnp.square(W @ x).sum(), False),
        (lambda x: jnp.square(jnp.diff(x)).sum(), False),
        (lambda x: x @ x[::-1], False),
        (lambda x: jnp.exp(x).sum() + jax.nn.relu(x[0] + x[1] - 100) ** 2, False),
        (lambda x: x.sum() ** 2, False),
        (jax.nn.logsumexp, False),
    ],
)
def test_the_trace_shows_whether_the_hessian_is_diagonal(f, is_separable):
    x = jnp.ones(6)
    assert trace_objective(f, (), read_point("x", x), x).is_separable == is_separable


def free_energy(x, c):
    return c @ x + 0.05 * (x * jnp.log(x)).sum()


def by_sinkhorn(c, side):
    logs = -c.reshape(side, side) / 0.05
    for _ in range(1000):
        for axis in (0, 1):
            logs -= scipy.special.logsumexp(logs, axis, keepdims=True)
    return np.exp(logs).ravel() / side


@slow
@pytest.mark.parametrize(
    ("side", "form", "dtype"),
    [(12, np.asarray, "float32"), (12, np.asarray, "float64"), (40, jaxset.Sparse, "float64")],
)
def test_entropic_transport_forms_nothing_n_by_n(rng, side, form, dtype):
    problem = {k: a.astype(dtype) for k, a in workloads.entropic_transport(rng, 1, side).items()}
    (c,), n = problem.pop("c"), side * side
    region = Polyhedron(**problem | dict(A=form(problem["A"])))
    weights, step = rng.normal(size=(2, n))

    def loss(c):
        found = jaxset.minimize(free_energy, np.full(n, 1 / n, dtype), region, (c,))
        return found.x @ weights.astype(dtype), found

    lowered = jax.jit(jax.grad(loss, has_aux=True)).lower(c)
    shapes = set(re.findall(r"tensor<([\dx]+)x[a-z]", lowered.as_text()))
    assert max(math.prod(map(int, a.split("x"))) for a in shapes) < n * n
    slope, found = lowered.compile()(c)
    up, down = (by_sinkhorn(c + s * step, side) for s in (1e-6, -1e-6))
    tol = 1e-3 if dtype == "float32" else 1e-7
    assert_allclose(found.raise_on_failure().x, by_sinkhorn(np.float64(c), side), 0, tol / n)
    assert_allclose(slope @ step, (up - down) @ weights / 2e-6, tol)


@slow
def test_variables_without_curvature_and_a_concave_one(rng):
    """The second half is linear, so its cheapest variable takes all that the first half leaves."""
    c = rng.uniform(1, 2, 2000)

    def solved(c, bend):
        def f(x):
            return c @ x + bend * jnp.square(x[:1000]).sum() / 2

        return jaxset.minimize(f, np.zeros(2000), Polyhedron(A=np.ones(2000), b=1, lb=0))

    c[1000:] += 0.01
    wanted = np.zeros(2000)
    wanted[:1000] = np.maximum(c[1000:].min() - c[:1000], 0)
    wanted[1000 + c[1000:].argmin()] = 1 - wanted.sum()
    assert_allclose(solved(c, jnp.array(1.0)).raise_on_failure().x, wanted, atol=1e-12)
    slope = jax.grad(lambda c: solved(c, jnp.array(1.0)).x[:1000].sum())(c)
    assert_allclose(slope[:1000], -1.0 * (wanted[:1000] > 0), atol=1e-9)
    assert solved(c, jnp.array(-1.0)).status == Status.NONCONVEX
