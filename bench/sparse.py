"""Race other solvers on large sparse problems. Times are milliseconds a problem."""

from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import jaxset
from bench import peers
from bench.timing import best_times, compile_timed, megabytes
from jaxset._cli.models import read_mat
from problems import planted, sparse_workloads
from problems.sparse_workloads import objective, one_of, optimality

_SAMPLE = 16  # the peers solve so many of a batch
_PEERS = "PIQP", "OSQP", "moreau", "HiGHS"


def _listed(problem: dict) -> list[dict]:
    own = [key for key, a in problem.items() if jax.tree.leaves(a)[0].ndim > 1]
    first, count = one_of(problem, 0), min(len(problem["q"]), _SAMPLE)
    return [first | {key: one_of(problem, i)[key] for key in own} for i in range(count)]


def _with_slacks(each: list[dict]) -> list[dict]:
    """Soft rows with equal sides become equalities, with a variable for each way of missing."""
    if "penalty" not in (first := each[0]):
        return each
    (m, n), price = first["G"].shape, first["penalty"]
    identity = scipy.sparse.eye_array(m)
    A = scipy.sparse.hstack([first["G"], -identity, identity], "csr")
    P = scipy.sparse.block_diag([first["P"], scipy.sparse.csr_array((2 * m, 2 * m))], "csr")
    shared = dict(P=P, A=A, b=first["h"], lb=np.repeat([-np.inf, 0], [n, 2 * m]))
    return [shared | dict(q=np.r_[one["q"], price, price]) for one in each]


def _peers(each: list[dict], best: np.ndarray) -> dict:
    """Those within 1e-5 of the best values. PIQP takes the fastest of its factorisations."""
    posed, n = _with_slacks(each), len(each[0]["q"])

    def is_right(xs: np.ndarray) -> bool:
        values = [objective(one, x[:n]) for one, x in zip(each, np.asarray(xs, float), strict=True)]
        return (np.abs(values - best) <= 1e-5 * np.maximum(np.abs(best), 1)).all()

    # The others form products of the rows, which a long row would fill.
    rows = [posed[0][key] for key in "AG" if key in posed[0]]
    is_short = all(np.diff(M.indptr).max(initial=0) <= 32 for M in rows)
    each_row = (a for M in rows for a in np.split(M.indices, M.indptr[1:-1]))
    is_banded = all(np.ptp(a) <= 100 for a in each_row if len(a))
    kinds = ["sparse_ldlt"] + ["sparse_ldlt_cond"] * is_short + ["sparse_multistage"] * is_banded
    calls = dict(PIQP=peers.fastest((peers.with_piqp(posed, True, kkt=k) for k in kinds), is_right))
    others = dict(OSQP=peers.with_osqp(posed), moreau=peers.with_sparse_moreau(posed))
    if not posed[0]["P"].count_nonzero():
        others["HiGHS"] = peers.with_highs(posed)
    calls |= {name: call for name, call in others.items() if is_right(call())}
    return {name: call for name, call in calls.items() if call}


def race(name: str) -> dict:
    problem = sparse_workloads.ALL[name](np.random.default_rng(0))
    (batch, n), solve, each = problem["q"].shape, planted.solver_for(problem), _listed(problem)
    ours, seconds = compile_timed(solve, problem)
    both = compile_timed(jax.grad(lambda problem: (solve(problem).x ** 2).sum()), problem)[0]
    tight = peers.with_piqp(_with_slacks(each), True, 1e-11)()
    solution, best = (
        ours(),
        np.array([objective(a, x[:n]) for a, x in zip(each, tight, strict=True)]),
    )
    others = _peers(each, best)
    times = best_times(dict(jaxset=ours, gradient=both) | others, 3)
    times = {k: 1e3 * t / (len(each) if k in others else batch) for k, t in times.items()}
    right = solution.ok.all() and optimality(problem, solution).max() <= 1e-11
    right &= np.allclose(
        solution.value[: len(each)] - _constant(problem)[: len(each)], best, 1e-8, 1e-8
    )
    with planted.enable_x64(False):
        rounded = planted.cast(problem, np.float32)
        single = jax.device_get(jax.jit(solve)(rounded))
    right &= (optimality(rounded, single)[single.ok] <= 2e-5).all()
    jax.clear_caches()
    return {
        "workload": name,
        "n": n,
        "batch": batch,
        **{k: times.get(k, "") for k in ("jaxset", *_PEERS)},
        "over the fastest": min(times[k] for k in others) / times["jaxset"] if right else "WRONG",
        "with all gradients": times["gradient"] / times["jaxset"],
        "compile, s": seconds,
        "not OPTIMAL in float32": int((~single.ok).sum()),
    }


def _constant(problem: dict) -> np.ndarray:
    """What a projection's value has beyond that of its quadratic."""
    return ("P" not in problem) * (problem["q"] ** 2).sum(-1) / 2


def growth(n: int) -> dict:
    """Eight long paths."""
    problem = sparse_workloads.smooth_path(np.random.default_rng(0), 8, n)
    call, seconds = compile_timed(planted.solver_for(problem), problem)
    solution = call()
    right = solution.ok.all() and optimality(problem, solution).max() <= 1e-11
    time = 1e3 * best_times(dict(jaxset=call), 2)["jaxset"] / 8 if right else "WRONG"
    return {"n": n, "jaxset": time, "analyse and compile, s": seconds, "MB": megabytes(call)}


def public_files(folder: Path | None) -> list[Path]:
    names = ("maros_meszaros_sparse", "power_grids") if folder else ()
    return [path for name in names for path in sorted((folder / name).glob("*.mat"))]


def public(path: Path) -> dict:
    """One problem alone. A peer has no time if it misses jaxset's objective."""
    arrays = {key: a for key, a in read_mat(path, ["buses"]).items() if key != "offset"}
    problem = {key: jaxset.Sparse(a) if key in "PG" else a for key, a in arrays.items()}
    problem["q"] = problem["q"][None]
    ours = compile_timed(planted.solve, problem)[0]
    solution, one = ours(), one_of(problem, 0)
    equal = one["h"] == one["h_lower"]
    apart = dict(A=one["G"][equal], b=one["h"][equal]) | {
        k: one[k][~equal] for k in ("G", "h", "h_lower")
    }
    others = _peers([one | apart], np.asarray(solution.value))
    times = {k: 1e3 * t for k, t in best_times(dict(jaxset=ours) | others, 1).items()}
    is_wrong = solution.ok.item() and not optimality(problem, solution) <= 1e-9
    status = "WRONG" if is_wrong else jaxset.Status(solution.status.item()).name
    jax.clear_caches()
    figures = {k: times.get(k, "") for k in ("jaxset", *_PEERS[:-1])}
    return {"problem": path.stem, "n": len(one["q"]), "status": status} | figures
