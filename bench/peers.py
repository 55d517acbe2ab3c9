"""The other solvers, each called in its fastest way. A builder gives a call that returns x.

A problem is a dict as in `problems/workloads.py`.
"""

from collections.abc import Callable, Iterable

import daqp
import highspy
import jax
import jax.numpy as jnp
import moreau
import numpy as np
import osqp
import piqp
import qpax
import scipy.sparse

from bench.forms import curvature_of, is_own, one_sided, sides_of, stacked
from bench.timing import best_times

_EQUALITY = 5  # DAQP's flag


def _for_daqp(problem: dict) -> tuple:
    """Bounds stay bounds, and a two-sided row stays one row."""
    n = problem["q"].shape[-1]
    G, A = (problem.get(key, np.zeros((0, n))) for key in "GA")
    counts = n * ("lb" in problem or "ub" in problem), G.shape[-2], A.shape[-2]
    upper = sides_of(problem, *zip(("ub", "h", "b"), counts, [1e30] * 3, strict=True))
    lower = sides_of(problem, *zip(("lb", "h_lower", "b"), counts, [-1e30] * 3, strict=True))
    sense = np.repeat([0, 0, _EQUALITY], counts).astype(np.intc)
    P, C, q = map(np.ascontiguousarray, (curvature_of(problem), stacked([G, A]), problem["q"]))
    return P, q, C, upper, lower, sense


def _one_by_one(problem: dict, **settings: float) -> Callable:
    P, q, C, upper, lower, sense = _for_daqp(problem)
    each = [
        (P[i] if P.ndim > 2 else P, q[i], C[i] if C.ndim > 2 else C, upper[i], lower[i])
        for i in range(len(q))
    ]
    return lambda: [daqp.solve(*data, sense.copy(), **settings)[0] for data in each]


def reference(problem: dict) -> np.ndarray:
    return np.array(_one_by_one(problem, primal_tol=1e-11, eq_reduction=-1)())


def _by_model(problem: dict, is_cold: bool, **settings: float) -> Callable:
    P, q, C, upper, lower, sense = _for_daqp(problem)
    model, same = daqp.Model(), (upper == upper[0]).all() and (lower == lower[0]).all()
    model.settings = settings
    model.setup(P, q[0], C, upper[0], lower[0], sense.copy())
    start = dict(sense=sense) if is_cold else {}
    updates = [
        dict(f=q[i], **start) | ({} if same else dict(bupper=upper[i], blower=lower[i]))
        for i in range(len(q))
    ]

    def solve_one(update: dict) -> np.ndarray:
        model.update(**update)
        return model.solve()[0]

    return lambda: [solve_one(update) for update in updates]


def fastest(calls: Iterable[Callable], is_right: Callable) -> Callable | None:
    """Among the calls whose answers are right."""
    right = {str(i): call for i, call in enumerate(calls) if is_right(np.asarray(call()))}
    seconds = best_times(right, 2)
    return right[min(seconds, key=seconds.get)] if right else None


def with_daqp(problem: dict) -> Callable:
    """With the equalities eliminated or not, and for shared matrices from cold or the last set."""
    reductions = (1, -1) if "A" in problem else (-1,)
    if any(np.ndim(problem.get(key)) > 2 for key in "PGA"):
        calls = (_one_by_one(problem, eq_reduction=r) for r in reductions)
    else:
        calls = (_by_model(problem, c, eq_reduction=r) for r in reductions for c in (True, False))
    wanted = reference(problem)
    return fastest(calls, lambda x: np.abs(x - wanted).max() <= 1e-3)


def _each(problem: dict) -> tuple[list[dict], list[str]]:
    """Each problem's arrays, and the keys of those that differ between problems.

    Sparse problems come as a list already, in which what they share is one object.
    """
    if isinstance(problem, list):
        return problem, [
            key for key, a in problem[0].items() if a is not problem[-1][key] or key == "q"
        ]
    own = [key for key, a in problem.items() if is_own(key, a)]
    return [problem | {key: problem[key][i] for key in own} for i in range(len(problem["q"]))], own


def with_piqp(problem: dict, is_sparse: bool, tol: float = 1e-8, kkt: str = "") -> Callable:
    names = dict(P="P", q="c", A="A", b="b", G="G", h="h_u", h_lower="h_l", lb="x_l", ub="x_u")
    matrix = scipy.sparse.csc_matrix if is_sparse else np.asfortranarray
    each, own = _each(problem)
    first, *updates = (
        {names[k]: matrix(one[k]) if k in "PGA" else one[k] for k in keys}
        for one, keys in [(each[0], each[0]), *((one, own) for one in each)]
    )
    solver = piqp.SparseSolver() if is_sparse else piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol / 10
    if kkt:
        solver.settings.kkt_solver = getattr(piqp.KKTSolver, kkt)
    solver.setup(**first)

    def solve_one(update: dict) -> np.ndarray:
        solver.update(**update)
        solver.solve()
        return solver.result.x.copy()

    return lambda: [solve_one(update) for update in updates]


def with_highs(problem: dict) -> Callable:
    """For LPs. If only the costs change, it goes on from the last basis."""
    (each, own), solver = _each(problem), highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    n = len(each[0]["q"])

    def model_of(one: dict) -> highspy.HighsLp:
        G, A = (one.get(key, np.zeros((0, n))) for key in "GA")
        rows, lp = (
            scipy.sparse.vstack([*map(scipy.sparse.csc_matrix, (G, A))], "csc"),
            highspy.HighsLp(),
        )
        lp.num_row_, lp.num_col_, lp.col_cost_ = *rows.shape, one["q"]
        lp.col_lower_, lp.col_upper_ = one["lb"], one.get("ub", np.full(n, np.inf))
        lp.row_lower_ = np.r_[np.full(G.shape[0], -np.inf), one.get("b", [])]
        lp.row_upper_ = np.r_[one.get("h", []), one.get("b", [])]
        matrix = lp.a_matrix_
        matrix.start_, matrix.index_, matrix.value_ = rows.indptr, rows.indices, rows.data
        return lp

    models, columns = list(map(model_of, each)), np.arange(n, dtype=np.int32)
    solver.passModel(models[0])

    def solve_one(i: int) -> np.ndarray:
        if own == ["q"]:
            solver.changeColsCost(n, columns, each[i]["q"])
        else:
            solver.passModel(models[i])
        solver.run()
        return solver.getSolution().col_value

    return lambda: [solve_one(i) for i in range(len(each))]


def _all_rows(one: dict) -> tuple:
    """A sparse problem's rows and bounds as one matrix, with its sides."""
    identity, blocks = scipy.sparse.eye_array(len(one["q"])), []
    for M, low, high in (
        (one.get("A"), "b", "b"),
        (one.get("G"), "h_lower", "h"),
        (identity, "lb", "ub"),
    ):
        if low in one or high in one:
            absent = np.full(M.shape[0], np.inf)
            blocks.append((M, one.get(low, -absent), one.get(high, absent)))
    matrices, low, high = zip(*blocks, strict=True)
    return scipy.sparse.vstack(matrices, "csr"), np.concatenate(low), np.concatenate(high)


def with_osqp(each: list[dict]) -> Callable:
    rows, solver, updates = list(map(_all_rows, each)), osqp.OSQP(), []
    for one, (C, low, high) in zip(each, rows, strict=True):
        values = dict(Ax=C.tocsc().data) if {"A", "G"} & set(_each(each)[1]) else {}
        updates.append(dict(q=one["q"], l=low, u=high, **values))
    P, C = (scipy.sparse.csc_matrix(M) for M in (scipy.sparse.triu(each[0]["P"]), rows[0][0]))
    settings = dict(eps_abs=1e-6, eps_rel=1e-6, polishing=True, max_iter=20_000, verbose=False)
    solver.setup(P, each[0]["q"], C, *rows[0][1:], **settings)

    def solve_one(update: dict) -> np.ndarray:
        solver.update(**update)
        return solver.solve(raise_error=False).x

    return lambda: [solve_one(update) for update in updates]


def with_sparse_moreau(each: list[dict]) -> Callable:
    _, low, high = _all_rows(each[0])
    equal, upper, lower = (
        low == high,
        (low < high) & (high < np.inf),
        (low < high) & (low > -np.inf),
    )
    matrices, sides = [], []
    for C, low, high in map(_all_rows, each):
        matrices.append(scipy.sparse.vstack([C[equal], C[upper], -C[lower]], "csr"))
        sides.append(np.r_[high[equal], high[upper], -low[lower]])
    P, C, q = each[0]["P"], matrices[0], np.array([one["q"] for one in each])
    cones = moreau.Cones(
        num_zero_cones=int(equal.sum()), num_nonneg_cones=int(upper.sum() + lower.sum())
    )
    settings = moreau.Settings(solver="ipm", batch_size=len(q), device="cpu")
    compiled = moreau.CompiledSolver(
        *C.shape[::-1], P.indptr, P.indices, C.indptr, C.indices, cones, settings
    )
    differs, values = {"A", "G"} & set(_each(each)[1]), (P.data, C.data)
    if differs:
        values = np.tile(P.data, (len(q), 1)), np.array([M.data for M in matrices])
    compiled.setup(*values)

    def solve() -> np.ndarray:
        if differs:
            compiled.setup(*values)
        return compiled.solve(q, np.array(sides)).x

    return solve


def with_moreau(problem: dict, solver: str = "active_set") -> Callable:
    P, q, A, b, G, h = one_sided(problem)
    matrices, sides = (P, stacked([A, G])), np.concatenate([b, h], -1)
    patterns = [(M != 0).reshape(-1, *M.shape[-2:]).any(0) for M in matrices]
    indices = [
        a
        for pattern in map(scipy.sparse.csr_array, patterns)
        for a in (pattern.indptr, pattern.indices)
    ]
    cones = moreau.Cones(num_zero_cones=b.shape[-1], num_nonneg_cones=h.shape[-1])
    settings = moreau.Settings(solver=solver, batch_size=len(q), device="cpu")
    compiled = moreau.CompiledSolver(q.shape[-1], sides.shape[-1], *indices, cones, settings)
    values = [np.ascontiguousarray(M[..., at]) for M, at in zip(matrices, patterns, strict=True)]
    if any(M.ndim > 2 for M in matrices):
        values = [np.broadcast_to(a, (len(q), a.shape[-1])).copy() for a in values]
    compiled.setup(*values)

    def solve() -> np.ndarray:
        if any(
            M.ndim > 2 for M in matrices
        ):  # matrices that differ by problem are part of its work
            compiled.setup(*values)
        return compiled.solve(q, sides).x

    return solve


def qpax_with_equalities(*data: jax.Array) -> jax.Array:
    """Of P, q, A, b, G and h. It is differentiable, and at qpax's default tolerance."""
    axes = [0 if a.ndim > rank else None for a, rank in zip(data, (2, 1) * 3, strict=True)]
    return jax.vmap(qpax.solve_qp_primal, axes)(*data)


def qpax_x(P: jax.Array, q: jax.Array, G: jax.Array, h: jax.Array) -> jax.Array:
    return qpax_with_equalities(P, q, jnp.zeros((0, q.shape[-1])), jnp.zeros(0), G, h)
