"""`minimize` against closed forms and planted answers, by each search and black box."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxset
from jaxset import Status
from problems import objectives, planted

N, R, M = 4, 6, 2
INF, Y = np.inf, np.array([3.0, -2.0, 0.3, 0.1])
SIMPLEX = dict(A=[[1] * N, [0] * N], b=[1, 0], lb=0)
BOX, FAR = dict(lb=-1, ub=2), [5, -4, 3, 30]
UNSOLVED = (Status.UNBOUNDED, Status.MAX_STEPS, Status.INACCURATE)

# name: kind, c, x0, region, and the answer or the statuses allowed
CASES = {
    "exp on a box": ("exp", 0, FAR, BOX, -1),
    "linear on a box": ("linear", Y, FAR, BOX, np.where(Y > 0, -1, 2)),
    "distance to a box": ("distance", Y, FAR, BOX, Y.clip(-1, 2)),
    "distance, from its kink": ("distance", Y, Y, BOX, Y.clip(-1, 2)),
    "a feasible kink at the start": ("norm", [-0.8, -0.8, 0, 0], 0, BOX, [-1, -1, 0, 0]),
    "a kink on the way": ("norm", [-0.8, -0.8, 0, 0], [0.3, 0.2, 0.5, 0.1], BOX, [-1, -1, 0, 0]),
    "l1, away from its kinks": ("l1", 30 * Y, 0, BOX, np.where(Y > 0, 2, -1)),
    "softmax": ("entropy", Y, 0.25, SIMPLEX, softmax(Y)),
    "softmax from outside": ("entropy", Y, [5, 0.1, 1, 2], SIMPLEX, softmax(Y)),
    "softmax from the edge": ("entropy", Y, [1e-30, 0.5, 0.25, 0.25], SIMPLEX, softmax(Y)),
    "softmax that underflows": ("entropy", 300 * Y, 0.25, SIMPLEX, softmax(300 * Y)),
    "barrier": ("barrier", [1, 10, 1e3, 0.5], 1, dict(lb=0), [1, 0.1, 1e-3, 2]),
    "barrier from the edge": ("barrier", 2, [1e-12, 1, 1, 1], dict(lb=0), 0.5),
    "analytic centre": ("barrier", 0, [5, 0.1, 1, 2], SIMPLEX, 0.25),
    "a minimum with no curvature": ("quartic", Y, 1, BOX, Y.clip(-1, 2)),
    "a minimum with infinite curvature": ("power", Y, 1, BOX, Y.clip(-1, 2)),
    "ill-conditioned": ("diagonal", [1e4, 1, 1e-2, 1e-4], 0.5, BOX, 0),
    "every term cancels": ("exp", 1, [1, -3, 40, 0.1], {}, 0),
    "a line of minimisers": ("valley", 0, [1, 0, 1, 1], {}, (Status.OPTIMAL,)),
    "linear, unbounded": ("linear", Y, 1, dict(lb=0), (Status.UNBOUNDED,)),
    "barrier, unbounded": ("barrier", 0, 1, dict(lb=0), UNSOLVED),
    "valley, unbounded": ("valley", [3, 0, 0, 0], [1, 0, 1, 1], {}, UNSOLVED),
    "valley, barely unbounded": ("valley", [3e-3, 0, 0, 0], [1, 0, 1, 1], {}, UNSOLVED),
    "infimum not attained": ("robust", [1.001, 0, 0, 0], 1, {}, UNSOLVED),
    "a saddle": ("diagonal", [1, -2, 0.3, 0.1], 0, BOX, (Status.NONCONVEX,)),
    "concave": ("diagonal", -1, 0.5, BOX, (Status.NONCONVEX,)),
    "empty": ("exp", 0, 0, SIMPLEX | dict(lb=1), (Status.INFEASIBLE,)),
    "NaN in args": ("linear", np.nan, 0, BOX, (Status.INVALID_INPUT,)),
    "NaN in x0": ("linear", 1, np.nan, BOX, (Status.INVALID_INPUT,)),
    "outside the domain": ("barrier", 1, -1, dict(ub=-1), (Status.INVALID_INPUT,)),
    "a kink at the answer": ("distance", Y, 1, {}, (Status.OPTIMAL, Status.INACCURATE)),
}
SCALES = (1, 1e-6, 1e6)
SHAPES = dict(c=N, x0=N, G=(R, N), h=R, A=(M, N), b=M, lb=N, ub=N, scale=())
NOTHING = dict(G=0, h=INF, A=0, b=0, lb=-INF, ub=INF)


@functools.cache
def problems():
    rng = np.random.default_rng(0)
    named = [
        NOTHING | region | dict(kind=kind, c=c, x0=x0, scale=scale)
        for kind, c, x0, region, _ in CASES.values()
        for scale in SCALES
    ]
    return named + [
        objectives.plant(rng, kind, N, R, M, geometry) | dict(scale=rng.choice(SCALES))
        for kind in objectives.PLANTABLE
        for geometry in planted.GEOMETRIES * 3
    ]


@functools.cache
def solved(method, black_box, dtype):
    def solve(p):
        args = p["kind"], p["c"], p["scale"]
        options = dict(method=method, black_box=black_box)
        return jaxset.minimize(objectives.any_kind, p["x0"], planted.region_of(p), args, **options)

    batch = {
        key: np.array([np.broadcast_to(p[key], shape) for p in problems()], dtype)
        for key, shape in SHAPES.items()
    }
    batch["kind"] = np.array([list(objectives.KINDS).index(p["kind"]) for p in problems()])
    return batch, jax.device_get(jax.jit(jax.vmap(solve))(batch))


WAYS = [
    ("greedy", "newton", "float64"),
    ("greedy", "newton", "float32"),
    ("greedy", "lbfgs", "float64"),
    ("layers", "newton", "float64"),
    ("layers", "lbfgs", "float32"),
]
ways = pytest.mark.parametrize(
    "way",
    [
        pytest.param(w, id="-".join(w), marks=pytest.mark.slow if i else ())
        for i, w in enumerate(WAYS)
    ],
)


@ways
@pytest.mark.parametrize("name", CASES)
def test_awkward_objective(name, way):
    first, wanted = len(SCALES) * list(CASES).index(name), CASES[name][-1]
    solution = jax.tree.map(lambda a: a[first : first + len(SCALES)], solved(*way)[1])
    assert solution.x.dtype == way[2]
    if isinstance(wanted, tuple):
        assert np.isin(solution.status, wanted).all(), solution.status
    else:
        assert solution.ok.all(), solution.status
        assert np.abs(solution.x - wanted).max() <= (1e-9 if way[2] == "float64" else 3e-5)


@ways
def test_planted_answers_and_their_multipliers(way):
    first = len(CASES) * len(SCALES)
    batch, solution = jax.tree.map(lambda a: a[first:], solved(*way))
    given, tol = problems()[first:], 1e-8 if way[2] == "float64" else 2e-3
    assert solution.ok.all(), [given[i]["geometry"] for i in np.flatnonzero(~solution.ok)]
    assert_allclose(solution.x, [p["x"] for p in given], atol=tol)
    slopes = [
        objectives.PLANTABLE[p["kind"]](x.astype(float)) - p["c"]
        for p, x in zip(given, solution.x, strict=True)
    ]
    C = planted.as_rows(batch | dict(q=batch["c"]), solution.ok.shape)[0]
    forces = (
        np.einsum("pr,prn->pn", np.concatenate(solution.duals, -1), C) / batch["scale"][:, None]
    )
    assert_allclose(forces, -np.array(slopes), atol=tol)
    assert all((block >= 0).all() for block in solution.duals._replace(eq=solution.duals.lb))


@ways
def test_evidence_of_failure(way):
    batch, solution = solved(*way)
    empty = solution.status == Status.INFEASIBLE
    as_qp = batch | dict(P=np.zeros((N, N)), q=batch["c"])
    linear = batch["kind"] == list(objectives.KINDS).index("linear")
    assert not planted.unjustified(as_qp, solution)[empty | linear & ~solution.ok].any()
    at_kink = list(CASES).index("a kink at the answer") * len(SCALES)
    assert_allclose(solution.x[at_kink], Y, atol=1e-5)
