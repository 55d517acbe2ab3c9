"""Problems built around a chosen answer, and a judge that uses NumPy alone."""

import contextlib
import dataclasses
import functools

import jax
import numpy as np

import jaxset
from jaxset import Status

BLOCKS = ("G", "h", "A", "b", "lb", "ub", "penalty", "h_lower")
GEOMETRIES = (
    "clean",
    "repeated",
    "opposite",
    "nearly dependent",
    "zero rows",
    "dependent equalities",
    "crowded vertex",
    "cone",
    "fixed variables",
    "single point",
)


@contextlib.contextmanager
def enable_x64(enabled):
    """Stands in for `jax.enable_x64`, which jax 0.7.2 lacks."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", enabled)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def sphere(rng, *shape):
    v = rng.normal(size=shape)
    return v / np.linalg.norm(v, axis=-1, keepdims=True)


def curvature(rng, n, condition=10.0, rank=None):
    """A matrix with this condition number on its range, and its eigenvectors, flat ones last."""
    rank = n if rank is None else rank
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    values = np.r_[np.geomspace(1, 1 / condition, rank), np.zeros(n - rank)]
    return (basis * values) @ basis.T, basis


def plant(rng, n, r, m, P, geometry="clean", active=None):
    """A problem whose optimality conditions hold at `x`. It needs r > n >= 3 and m != 1."""
    x = np.zeros(n) if geometry == "cone" else rng.normal(size=n)
    G, A = sphere(rng, r, n), sphere(rng, m, n)
    active = rng.integers(0, n - m + 1) if active is None else active
    held = np.arange(r) < active
    slack = np.where(held, 0, rng.uniform(0.1, 2, r))
    force = np.where(held, rng.uniform(0.1, 2, r), 0)
    below, above = np.where(rng.random((2, n)) < 0.4, np.inf, rng.uniform(0.1, 2, (2, n)))
    push = np.zeros(n)
    if active < n - m and rng.random() < 0.5:
        below[0], push[0] = 0, -rng.uniform(0.1, 2)
    if geometry == "repeated":
        G[-2:], slack[-2:] = G[0] * [[1], [3.7]], slack[0] * np.array([1, 3.7])
    elif geometry == "opposite":
        G[-1], slack[-1], slack[0] = -1.3 * G[0], 0, 0
    elif geometry == "nearly dependent":
        G[-1], slack[-1] = G[0] + 10.0 ** rng.uniform(-16, -2) * sphere(rng, n), slack[0]
    elif geometry == "zero rows":
        G[-2:], slack[-2:] = 0, (0, 1)
    elif geometry == "dependent equalities" and m:
        A[0] = rng.normal(size=m - 1) @ A[1:] * rng.integers(2)
    elif geometry in ("crowded vertex", "cone"):
        inward = sphere(rng, n)
        G *= -np.sign(G @ inward)[:, None]
        slack[:] = 0
    elif geometry == "fixed variables":
        below[1], above[1], push[1] = 0, 0, rng.normal()
    elif geometry == "single point":
        G[n], slack[: n + 1] = -rng.uniform(0.3, 1, n) @ G[:n], 0
    q = -P @ x - force @ G - rng.normal(size=m) @ A - push
    data = dict(P=P, q=q, G=G, h=G @ x + slack, A=A, b=A @ x, lb=x - below, ub=x + above)
    return data | dict(x=x, status=Status.OPTIMAL)


def make_infeasible(rng, problem):
    """Replace a row by one that contradicts a sum of others."""
    p = {key: np.copy(value) for key, value in problem.items()}
    n, m = len(p["q"]), len(p["b"])
    if m > 1 and rng.random() < 0.25:
        p["A"][0], p["b"][0] = 2 * p["A"][1], 2 * p["b"][1] + rng.choice([-0.5, 0.5])
    elif rng.random() < 0.1:
        p["lb"][0], p["ub"][0] = p["x"][0] + 0.2, p["x"][0] - 0.2
    else:
        k = rng.integers(0, n + 1)
        w, v = rng.uniform(0.3, 1, k), rng.normal(size=m) * (k > 0)
        p["G"][-1] = -w @ p["G"][:k] - v @ p["A"]
        p["h"][-1] = -w @ p["h"][:k] - v @ p["b"] - rng.uniform(0.3, 1)
    return p | dict(status=Status.INFEASIBLE)


def make_unbounded(rng, problem, ray):
    """Open the region along a flat direction of P, and tilt the objective down it."""
    p = dict(problem)
    G = p["G"] * np.where(p["G"] @ ray > 0, -1, 1)[:, None]
    G[0] -= (G[0] @ ray) * ray
    A = p["A"] - np.outer(p["A"] @ ray, ray)
    h = G @ p["x"] + p["h"] - p["G"] @ p["x"]
    q = p["q"] - (p["q"] @ ray + rng.uniform(0.1, 1)) * ray
    lb, ub = np.where(ray < 0, -np.inf, p["lb"]), np.where(ray > 0, np.inf, p["ub"])
    return p | dict(q=q, G=G, h=h, A=A, b=A @ p["x"], lb=lb, ub=ub, status=Status.UNBOUNDED)


def move(problem, by):
    p = problem | {key: problem[key] + by for key in ("lb", "ub", "x")}
    return p | dict(q=p["q"] - p["P"] @ by, h=p["h"] + p["G"] @ by, b=p["b"] + p["A"] @ by)


def rescale(rng, problem, rows=1.0, objective=1.0, shift=0.0):
    """The same problem with its rows and objective multiplied, and its origin moved."""
    p = move(problem, shift * sphere(rng, len(problem["q"])))
    for matrix, side in (("G", "h"), ("A", "b")):
        factor = np.where(p[matrix].any(1), rows ** rng.uniform(-1, 1, len(p[side])), 1)
        p[matrix], p[side] = p[matrix] * factor[:, None], p[side] * factor
    return p | dict(q=p["q"] * objective, P=p["P"] * objective)


def in_units(rng, problem, spread):
    """The same problem with each variable in its own unit, from 1 / spread to spread."""
    p, units = dict(problem), spread ** rng.uniform(-1, 1, problem["q"].shape)
    p |= {key: p[key] / units[..., None, :] for key in ("G", "A")}
    p |= {key: p[key] * units for key in ("lb", "ub", "x")}
    P = p["P"] / units[..., None] / units[..., None, :]
    return p | dict(P=P, q=p["q"] / units, units=p.get("units", 1) * units)


def with_masks(rng, problem, cost):
    """The same answer, with a third of the variables held on a bound by a huge cost."""
    p, shape = dict(problem), problem["q"].shape
    masked = (rng.random(shape) < 1 / 3) & (np.asarray(p["status"]) != Status.UNBOUNDED)[..., None]
    masked &= (p["lb"] <= p["ub"]) & np.isfinite(p["q"])  # other failures stay as they are
    below = rng.random(shape) < 0.75
    p["lb"], p["ub"] = (
        np.where(masked & below, p["x"], p["lb"]),
        np.where(masked & ~below, p["x"], p["ub"]),
    )
    return p | dict(q=p["q"] + np.where(masked, np.where(below, cost, -cost), 0), masked=masked)


def with_lower_sides(rng, problem):
    """The same problem with two-sided rows: half are negated, and some gain a slack side."""
    G, h, x = problem["G"], problem["h"], problem["x"]
    room = rng.uniform(0.1, 2, h.shape) * (np.linalg.norm(G, axis=-1) + np.abs(h))
    lower = np.minimum(_times(G, x), h) - room
    solvable = (np.asarray(problem["status"]) == Status.OPTIMAL)[..., None]
    lower, negated = (
        np.where(solvable & (rng.random(h.shape) < 0.7), lower, -np.inf),
        rng.random(h.shape) < 0.5,
    )
    sides = dict(h=np.where(negated, -lower, h), h_lower=np.where(negated, -h, lower))
    return problem | sides | dict(G=np.where(negated[..., None], -G, G))


def _one_sided(problem, s):
    """A problem and a solution, with each lower side as a row of its own."""
    G, shape = np.asarray(problem["G"]), s.duals.ineq.shape
    upper, lower, penalty = (
        np.broadcast_to(problem.get(k, np.inf), shape) for k in ("h", "h_lower", "penalty")
    )
    rows = dict(G=np.concatenate([G, -G], -2), h=np.concatenate([upper, -lower], -1))

    def parted(blocks):
        return blocks._replace(ineq=np.maximum(np.concatenate([blocks.ineq, -blocks.ineq], -1), 0))

    s = dataclasses.replace(s, duals=parted(s.duals), certificate=parted(s.certificate))
    hard = dict(penalty=np.concatenate([penalty, penalty], -1))
    return problem | rows | hard | dict(crossed=(lower > upper) & (penalty == np.inf)), s


def well_conditioned(rng, n, r, linear):
    """A QP or an LP with x >= 0, whose one answer barely moves with the data's rounding."""
    while True:
        x = np.where(rng.random(n) < 0.4, 0, rng.uniform(0.2, 2, n))
        G, free = rng.normal(size=(r, n)), x > 0
        held = np.arange(r) < (free.sum() if linear else rng.integers(free.sum() + 1))
        if not held.any() or np.linalg.cond(G[held][:, free]) < 30:
            break
    P = curvature(rng, n, rank=0 if linear else n)[0]
    force, push = held * rng.uniform(0.2, 2, r), ~free * rng.uniform(0.2, 2, n)
    h, q = G @ x + ~held * rng.uniform(0.2, 2, r), push - P @ x - force @ G
    data = dict(P=P, q=q, G=G, h=h, A=G[:0], b=h[:0], lb=np.zeros(n), ub=np.full(n, np.inf))
    return data | dict(x=x, status=Status.OPTIMAL)


def sparse_degenerate(rng, count, n, r, m, kind, small=0.0):
    """A batch with x >= 0 and sparse rows that are all tight at the answer, yet exert no force.

    Most entries of x, and most sums in the check, are zero. A quarter of x is about `small`.
    `kind` is "projection", "definite" or "singular"; the last has many minimisers, of value 0.
    """
    x = rng.choice([0, 0, small, 1], (count, n)) * rng.integers(1, 5, (count, n))
    G, A, F = (
        rng.normal(size=(count, k, n)) * (rng.random((count, k, n)) < 4.5 / n)
        for k in (r, m, n // 3)
    )
    F *= (x == 0)[:, None] & (kind != "projection")
    P = F.mT @ F + np.eye(n) * (kind != "singular")
    push = rng.random((count, n)) * (rng.random((count, n)) < 0.3) * (x == 0)
    data = dict(P=P, q=push - _times(P, x), G=G, h=_times(G, x), A=A, b=_times(A, x))
    return data | dict(lb=np.zeros(n), x=x, status=np.full(count, Status.OPTIMAL))


def degenerate_lp(rng, n, r, m):
    """A sparse LP with one well-conditioned answer, at which far more than n rows are tight.

    It needs r >= n and m >= 3. The last equality is the sum of two others.
    """
    x = np.where(rng.random(n) < 0.5, 0, rng.uniform(0.2, 2, n))
    G, A = (rng.normal(size=(k, n)) * (rng.random((k, n)) < 4 / n) for k in (r, m))
    G[:n] = np.eye(n) + G[:n] / (1 + 2 * np.abs(G[:n]).sum(1, keepdims=True))
    A[-1] = A[0] + A[1]
    force = np.pad((x > 0) * rng.uniform(0.2, 2, n), (0, r - n))
    slack = (force == 0) * (rng.random(r) < 0.5) * rng.uniform(0.2, 2, r)
    q = (x == 0) * rng.uniform(0.2, 2, n) - force @ G - rng.normal(size=m) @ A
    data = dict(P=np.zeros((n, n)), q=q, G=G, h=G @ x + slack, A=A, b=A @ x)
    return data | dict(lb=np.zeros(n), ub=np.full(n, np.inf), x=x, status=Status.OPTIMAL)


def draw(rng, n, r, m, dtype, projection=False):
    """One problem of any kind and any status."""
    single = np.dtype(dtype) == np.float32
    rank = n if rng.random() < 0.5 else rng.integers(0, n)
    P, basis = curvature(rng, n, 10.0 ** rng.uniform(0, 3 if single else 8), rank)
    geometry = rng.choice(GEOMETRIES)
    problem = plant(rng, n, r, m, np.eye(n) if projection else P, geometry)
    fate = rng.random()
    if fate < 0.15 and rank < n and not projection:
        problem = make_unbounded(rng, plant(rng, n, r, m, P), basis[:, -1])
    if 0.1 < fate < 0.3:
        problem = make_infeasible(rng, problem)
    elif fate > 0.97 and not projection:
        dent = (P[:, None] @ basis[:, -1]).ravel() @ basis[:, -1] + 10.0 ** rng.uniform(-3, 0)
        problem |= dict(P=P - dent * np.outer(basis[:, -1], basis[:, -1]), status=Status.NONCONVEX)
    objective = 1.0 if projection else rng.choice([1e-6, 1.0, 1e6])
    shift = rng.choice([0, 0, 100 if single else 1e6])
    problem = rescale(rng, problem, rng.choice([1.0, 1e6]), objective, shift)
    if 0.95 < fate < 0.97:
        key = rng.choice(["q", "G", "h", "lb"])
        problem[key].flat[rng.integers(problem[key].size)] = np.nan
        problem["status"] = Status.INVALID_INPUT
    return problem | dict(geometry=geometry)


ROW_KINDS = ("clean", "repeated", "rescaled", "conic")


def projections_by_kind(rng, n, r, count):
    """y at distance 10, and G and h like the paper's, with a leading axis over ROW_KINDS."""
    G, h = sphere(rng, 4, count, r, n), np.ones((4, count, r))
    G[1, :, r // 2 :] = G[1, :, : r // 2]
    h[2] = 10 ** rng.uniform(-5, 5, (count, r))
    G[2] *= h[2, ..., None]
    h[3] = 0
    return 10 * sphere(rng, 4, count, n), G, h


def cast(problem, dtype):
    data = {k: v for k, v in problem.items() if k in ("P", "q", *BLOCKS)}
    return problem | {k: jax.tree.map(lambda a: a.astype(dtype), v) for k, v in data.items()}


def stack(problems, dtype=np.float64):
    return cast({key: np.stack([p[key] for p in problems]) for key in problems[0]}, dtype)


def region_of(problem):
    return jaxset.Polyhedron(**{key: problem[key] for key in BLOCKS if key in problem})


def solve(problem, projection=False, is_linear=False, **options):
    if is_linear:
        return jaxset.solve_lp(problem["q"], region_of(problem), **options)
    if projection:
        return jaxset.project(-problem["q"], region_of(problem), **options)
    return jaxset.solve_qp(problem["P"], problem["q"], region_of(problem), **options)


def is_an_lp(problem):
    return "P" in problem and not np.any(*jax.tree.leaves(problem["P"]))


def solver_for(problem, **options):
    """`solve`, with the narrowest verb that suits problems like this one."""
    is_linear = is_an_lp(problem)
    return functools.partial(solve, projection="P" not in problem, is_linear=is_linear, **options)


def as_rows(problem, batch):
    """All constraints as C x <= h or = h in float64, with the range of each multiplier."""
    n = problem["q"].shape[-1]
    eye = np.eye(n)
    blocks = []
    for C, side, sign, low in (
        ("G", "h", 1, 0),
        ("A", "b", 1, -np.inf),
        (-eye, "lb", -1, 0),
        (eye, "ub", 1, 0),
    ):
        if side in problem:
            C = np.asarray(problem[C] if isinstance(C, str) else C, float)
            shape = (*batch, C.shape[-2])
            high = problem.get("penalty", np.inf) if side == "h" else np.inf
            ends = [
                np.broadcast_to(v, shape)
                for v in (sign * np.asarray(problem[side], float), low, high)
            ]
            blocks.append([np.broadcast_to(C, (*shape, n)), *ends])
    return [np.concatenate(parts, len(batch)) for parts in zip(*blocks, strict=True)]


def is_a_vertex(problem, x, units=1.0):
    """Whether the rows that are tight at one x fix it in every direction that any row limits."""
    C, h, _, _ = as_rows(problem, ())
    is_row, slack = np.isfinite(h) & C.any(1), np.abs(C @ x - h)
    terms = np.abs(C) @ np.abs(x) + np.abs(h) + np.abs(C * units).max(1) * np.abs(x / units).max()
    tol = (1e-5 if x.dtype == np.float32 else 1e-12) * terms
    C = C[is_row] * units
    C /= np.abs(C).max(1, keepdims=True)
    return np.linalg.matrix_rank(C[(slack <= tol)[is_row]]) == np.linalg.matrix_rank(C)


def _times(matrix, v):
    return (matrix @ v[..., None])[..., 0]


@np.errstate(invalid="ignore", over="ignore")
def unjustified(problem, solution):
    """Which problems are OPTIMAL, INFEASIBLE or UNBOUNDED on evidence that does not prove it."""
    s = jax.tree.map(lambda a: np.asarray(a, float), solution)
    tol = 2e-5 if solution.x.dtype == np.float32 else 1e-11
    problem, s = _one_sided(problem, s) if "h_lower" in problem else (problem, s)
    # All is judged in the units that the problem was planted in.
    units = np.broadcast_to(problem.get("units", 1.0), s.x.shape)
    q = np.asarray(problem["q"], float) * units
    P = np.asarray(problem.get("P", np.eye(q.shape[-1])), float)
    C, h, low, high = as_rows(problem, s.status.shape)
    P, C = P * units[..., None] * units[..., None, :], C * units[..., None, :]
    ray = s.ray / units
    s = dataclasses.replace(s, x=s.x / units, ray=ray / np.abs(ray).max(-1, keepdims=True))
    norm, size = np.linalg.norm(C, axis=-1), np.abs(s.x).max(-1, keepdims=True)

    duals = np.concatenate(s.duals, -1)
    excess = _times(C, s.x) - h
    # A row is judged by its own terms, and a few roundings of x's size for those in a conflict.
    own = np.where(np.isfinite(h), np.abs(h), 0) + _times(np.abs(C), np.abs(s.x)) + (norm == 0)
    allowed = tol * (own + norm * (size + 1e-3) / 32)
    optimal = ((duals >= low) & (duals <= high)).all(-1)
    optimal &= ((excess <= allowed) | (duals == high)).all(-1)
    optimal &= ((excess >= -allowed) | (duals == low)).all(-1)
    gradient = _times(P, s.x) + q + _times(C.mT, duals)
    terms = _times(np.abs(P), np.abs(s.x)) + np.abs(q) + _times(np.abs(C.mT), np.abs(duals))
    optimal &= (np.abs(gradient) <= tol * terms).all(-1)

    w = np.concatenate(s.certificate, -1)
    infeasible = ((w >= low) & ((w == 0) | (high == np.inf))).all(-1)
    infeasible &= np.abs(_times(C.mT, w)).max(-1) <= tol * (np.abs(w) * norm).sum(-1)
    infeasible &= np.where(w != 0, w * h, 0).sum(-1) < 0

    rise = np.where(np.isfinite(h), _times(C, s.ray), 0)
    rise = np.where(low < 0, np.abs(rise), rise)
    slope = (q * s.ray).sum(-1) + np.where(rise > tol * norm, high * rise, 0).sum(-1)
    unbounded = (slope < 0) & (np.abs(_times(P, s.ray)).max(-1) <= tol * np.abs(P).sum(-1).max(-1))

    # A row whose own sides cross has a certificate of 1 on it alone.
    crossed = np.asarray(problem.get("crossed", False)) & np.equal(solution.certificate.ineq, 1)
    infeasible |= crossed.any(-1) & (np.count_nonzero(w, axis=-1) == 1)
    claims = (
        (Status.OPTIMAL, optimal),
        (Status.INFEASIBLE, infeasible),
        (Status.UNBOUNDED, unbounded),
    )
    return np.any([(s.status == status) & ~proof for status, proof in claims], 0)


def undecided(solution):
    return np.isin(solution.status, (Status.MAX_STEPS, Status.INACCURATE))


def misplaced(problem, solution):
    """Which problems are OPTIMAL away from the planted x, in the units that it was planted in."""
    units = problem.get("units", 1.0)
    error = np.abs((np.asarray(solution.x, float) - problem["x"]) / units).max(-1)
    size = np.maximum(np.abs(problem["x"] / units).max(-1), 1)
    tol = 5e-4 if solution.x.dtype == np.float32 else 1e-10
    return np.asarray(solution.ok) & ~(error <= tol * size)


def weighted_x(varied, problem, weights, projection=False, **options):
    """A loss for `jax.grad`, with the solution beside it. `varied` has q and the rows' sides."""
    solution = solve(problem | varied, projection, **options)
    return (solution.x_or(0) * weights).sum(), solution


@np.errstate(invalid="ignore", divide="ignore")
def wrong_gradients(problem, solution, weights, slopes):
    """Which gradients of `weighted_x` are not finite or are wrong, and which could be judged.

    The right one solves the KKT system of the active rows. Those systems that are well conditioned
    in the units that the problem was planted in are judged.
    """
    (count, n), single = problem["q"].shape, solution.x.dtype == np.float32
    units = np.broadcast_to(problem.get("units", 1.0), (count, n))
    P = np.asarray(problem.get("P", np.eye(n)), float) * units[..., None] * units[:, None]
    C, _, _, _ = as_rows(problem | {"h": 0 * solution.duals.ineq, "lb": 0, "ub": 0}, (count,))
    fixed = np.equal(problem.get("lb", -np.inf), problem.get("ub", np.inf))
    at_bounds = sum(a for a in (fixed, *solution.active[1:]) if np.size(a)) + np.zeros((count, n))
    held = np.c_[solution.active.ineq, np.ones_like(solution.duals.eq), at_bounds] > 0
    picks = np.argsort(~held, -1, kind="stable")[:, :n]
    used = np.take_along_axis(held, picks, 1)
    C = np.take_along_axis(C, picks[..., None], 1) * units[:, None] * used[..., None]
    norm, size = np.where(used, np.linalg.norm(C, axis=-1), 1), np.abs(P).max((1, 2))[:, None]
    size = np.where(size > 0, size, 1)
    K = np.block(
        [
            [P / size[..., None], C.mT / norm[:, None]],
            [C / norm[..., None], np.eye(n) * ~used[..., None]],
        ]
    )
    judged = solution.ok & (held.sum(-1) <= n) & np.isfinite(K).all((1, 2))
    values = np.abs(np.linalg.eigvalsh(np.where(judged[:, None, None], K, np.eye(2 * n))))
    judged &= values.max(-1) < (300 if single else 1e5) * values.min(-1)
    top = np.c_[weights * units, np.zeros((count, n))][..., None]
    right = np.linalg.solve(np.where(judged[:, None, None], K, np.eye(2 * n)), top)[..., 0]
    in_sides = np.c_[
        slopes["h"] + slopes.get("h_lower", 0), np.full((count, held.shape[-1]), np.nan)
    ]
    got = np.c_[-slopes["q"] * size / units, np.take_along_axis(in_sides, picks, 1) * norm]
    error = np.nanmax(np.abs(got - right) * np.c_[np.ones_like(used), used], -1)
    wrong = judged & ~(error <= (1e-3 if single else 1e-8) * np.abs(right).max(-1))
    return wrong | ~np.isfinite(np.concatenate(list(slopes.values()), -1)).all(-1), judged


def false_statuses(problem, solution):
    """Which problems got a status that is unproven, or is not the planted one."""
    wrong = (np.asarray(solution.status) != problem["status"]) & ~undecided(solution)
    return wrong | unjustified(problem, solution)


def false_once_soft(problem, solution):
    """The same for planted problems whose rows have since been given penalties.

    That may fill an empty region or free a ray, and changes no other status.
    """
    status, was = np.asarray(solution.status), problem["status"]
    is_filled = (was == Status.INFEASIBLE) & (status == Status.OPTIMAL)
    is_freed = np.isin(was, (Status.OPTIMAL, Status.INFEASIBLE)) & (status == Status.UNBOUNDED)
    return false_statuses(
        problem | dict(status=np.where(is_filled | is_freed, status, was)), solution
    )
