"""`minimize` on the objectives that layers use, in the units that their data come in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

import jaxset
from jaxset import Polyhedron
from problems import planted

slow = pytest.mark.slow


def free_energy(x, scores):
    return x @ jnp.log(x) - x @ scores


@slow
@pytest.mark.parametrize(
    ("n", "dtype", "lb"),
    [(3, "float32", 0), (3, "float32", None), (300, "float64", None), (1000, "float32", 0)],
)
def test_softmax_with_tiny_weights(n, dtype, lb):
    ramp, tol = np.linspace(0, 1, n), 2e-5 if dtype == "float32" else 1e-10
    scores = [100 * ramp, np.where(ramp > 0, ramp, -1e9), np.where(ramp > 0, 20, 0), 20 * ramp]
    scores = np.array(scores[: 4 if n < 300 else 2 if n < 1000 else 1], dtype)
    weights = np.cos(np.arange(n, dtype=dtype))

    def loss(scores):
        simplex = Polyhedron(A=[1] * n, b=1, lb=lb)
        solution = jaxset.minimize(free_energy, np.full(n, 1 / n, dtype), simplex, (scores,))
        return solution.x @ weights, solution

    # Unoptimised, the large ones run for minutes.
    options = dict(xla_backend_optimization_level=2) if n >= 300 else None
    run = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)), compiler_options=options)
    with planted.enable_x64(dtype == "float64"):
        slopes, solution = jax.device_get(run(scores))
    p = softmax(scores.astype(float), -1)
    assert not solution.status.any(), solution.status
    assert_allclose(solution.x, p, atol=tol)
    assert_allclose(solution.value, -scipy.special.logsumexp(scores.astype(float), -1), rtol=tol)
    assert_allclose(slopes, p * (weights - (p @ weights)[:, None]), atol=tol)


@slow
def test_a_power_loss_whose_curvature_is_unbounded_on_the_way(rng):
    times = np.arange(8.0)

    def loss(w, heights):
        return (abs(w[0] + w[1] * times - heights) ** 1.1).sum()

    heights = np.r_[[[9, 0, 5, 5, 2, 5, 6, 2]], rng.integers(0, 10, (60, 8))].astype(float)
    solution = jax.vmap(lambda y: jaxset.minimize(loss, [0.3, 0.17], None, (y,)))(heights)
    options = dict(method="Nelder-Mead", options=dict(xatol=1e-11, fatol=1e-13, maxfev=5000))
    peers = [
        scipy.optimize.minimize(loss, x, (y,), **options)
        for x, y in zip(solution.x, heights, strict=True)
    ]
    best = np.array([peer.x for peer in peers])
    smooth = np.abs(best[:, :1] + best[:, 1:] * times - heights).min(1) > 1e-4
    assert smooth[0] and smooth.sum() > 10 and solution.ok[smooth].all(), solution.status
    assert_allclose(
        solution.value[solution.ok], np.array([p.fun for p in peers])[solution.ok], atol=1e-8
    )


@pytest.mark.parametrize("black_box", ["newton", pytest.param("lbfgs", marks=slow)])
def test_logistic_regression_on_raw_features(rng, black_box):
    """An intercept, a rate and an income. The judge is Newton's method on unit columns."""
    Z = np.stack(
        [np.ones((30, 40)), rng.uniform(0, 0.02, (30, 40)), rng.uniform(2e4, 1.5e5, (30, 40))], -1
    )
    Z *= np.where(rng.random((30, 40)) < expit(Z @ [-2, 80, 1.5e-5]), 1, -1)[..., None]
    units, wanted = np.abs(Z).max(1), np.zeros((30, 3, 1))
    U = Z / units[:, None]
    for _ in range(30):
        p = expit(-U @ wanted)
        wanted += np.linalg.solve((U * p * (1 - p)).mT @ U, U.mT @ p)

    def fit(Z):
        box = Polyhedron(lb=-1000, ub=1000)
        return jaxset.minimize(
            lambda w: jax.nn.softplus(-Z @ w).sum(), np.zeros(3), box, black_box=black_box
        )

    with planted.enable_x64(False):
        solution = jax.device_get(jax.vmap(fit)(Z))
    ok = solution.status == 0
    assert ok.all() if black_box == "newton" else (ok | planted.undecided(solution)).all()
    assert_allclose((solution.x * units)[ok], wanted[ok, :, 0], atol=2e-3)


@slow
@pytest.mark.parametrize(
    ("dtype", "spread", "cost"), [("float32", 1e3, 1e9), ("float64", 1e8, 1e20)]
)
def test_planted_programs_in_disguise(rng, dtype, spread, cost):
    @jax.jit
    @jax.vmap
    def solve(p):
        return jaxset.minimize(
            lambda x: x @ (p["P"] @ x / 2 + p["q"]), 0 * p["q"], planted.region_of(p)
        )

    plain = planted.stack([planted.well_conditioned(rng, 7, 12, i % 2) for i in range(200)])
    masked = planted.with_masks(rng, plain, cost)
    for problem in (
        masked,
        planted.in_units(rng, plain, spread),
        planted.in_units(rng, masked, spread),
    ):
        problem = planted.cast(problem, dtype)
        solution = solve({k: problem[k] for k in ("P", "q", "G", "h", "lb", "ub")})
        assert solution.ok.mean() >= 0.99 and (solution.ok | planted.undecided(solution)).all(), (
            np.bincount(solution.status)
        )
        assert not planted.misplaced(problem, solution).any()
