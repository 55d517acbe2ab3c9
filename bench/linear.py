"""Race other solvers on LPs and on QPs with a singular P. Times are microseconds a problem."""

import functools

import jax
import numpy as np

import jaxset
from bench import peers
from bench.timing import best_times, compile_timed
from problems import planted, workloads

_PEERS = ("PIQP dense", "PIQP sparse", "moreau", "HiGHS")
_WITH_SPARSE_ROWS = ("grid_path", "wide_grid_path", "assignment", "turnover")


def _draw(name: str) -> dict:
    return workloads.LINEAR[name](np.random.default_rng(0))


def race(name: str) -> dict:
    """A peer counts if it is within 1e-5 of the best value on 98% of the problems."""
    problem = _draw(name)
    (batch, n), is_lp = problem["q"].shape, not problem["P"].any()

    def value(x: np.ndarray) -> np.ndarray:
        return ((x @ problem["P"] / 2 + problem["q"]) * x).sum(-1)

    def error(x: np.ndarray) -> np.ndarray:
        return np.abs(value(np.array(x)) - best) / np.maximum(np.abs(best), 1)

    ways = dict(solve_qp=(planted.solve, problem))
    if is_lp:
        ways["solve_lp"] = planted.solver_for(problem), problem
    if name in _WITH_SPARSE_ROWS:
        matrices = {k: jaxset.Sparse(a) for k, a in problem.items() if k in "PGA"}
        ways["Sparse"] = planted.solver_for(problem), problem | matrices
    ours = {k: compile_timed(*way)[0] for k, way in ways.items()}
    # At so tight a tolerance PIQP can stall on a degenerate LP.
    exact = peers.with_highs(problem) if is_lp else peers.with_piqp(problem, True, 1e-11)
    best = value(np.array(exact()))
    calls = [
        *(peers.with_piqp(problem, a) for a in (False, True)),
        peers.with_moreau(problem, "ipm"),
    ]
    others = dict(zip(_PEERS, calls + [exact] * is_lp, strict=False))
    others = {k: f for k, f in others.items() if (error(f()) <= 1e-5).mean() >= 0.98}
    times = {k: 1e6 * t / batch for k, t in best_times(ours | others, 3).items()}
    right = all(s.ok.all() and error(s.x).max() <= 1e-8 for s in (f() for f in ours.values()))
    mine = min(times[k] for k in ours)
    dense = min(times[k] for k in ours if k != "Sparse")
    with planted.enable_x64(False):
        single = jax.device_get(jax.jit(planted.solve)(problem))
    right &= not planted.unjustified(planted.cast(problem, "float32"), single).any()
    return {
        "workload": name,
        "n": n,
        "batch": batch,
        **{k: times.get(k, "") for k in ("solve_qp", "solve_lp", "Sparse", *_PEERS)},
        "dense, over PIQP dense": times.get("PIQP dense", np.nan) / dense,
        "over the fastest": min(times[k] for k in others) / mine if right else "WRONG",
        "not OPTIMAL in float32": int((~single.ok).sum()),
    }


def soft(name: str) -> dict:
    """jaxset has soft rows, and the peers a slack variable for each."""
    problem, slack = (make(np.random.default_rng(0)) for make in workloads.SOFT[name])
    batch, n = problem["q"].shape
    ours = compile_timed(planted.solve, problem)[0]
    x = np.array(peers.with_piqp(slack, True, 1e-11)())
    best = ((x @ slack["P"] / 2 + slack["q"]) * x).sum(-1)
    right = ours().ok.all() and np.abs(ours().value - best).max() <= 1e-8 * np.abs(best).max()
    calls = [peers.with_piqp(slack, a) for a in (False, True)] + [peers.with_moreau(slack, "ipm")]
    others = dict(zip(_PEERS, calls, strict=False))
    times = {k: 1e6 * t / batch for k, t in best_times(dict(jaxset=ours) | others, 5).items()}
    lead = min(times[k] for k in others) / times["jaxset"] if right else "WRONG"
    return {"workload": name, "n": n, "batch": batch, **times, "over the fastest": lead}


def smoothed(name: str, smoothing: float) -> dict:
    """An LP's value, with the smoothed gradient of a loss in x."""
    problem, options = _draw(name), dict(is_linear=True, smoothing=smoothing)

    def loss(q: jax.Array, rest: dict) -> jax.Array:
        return (planted.solve(rest | dict(q=q), **options).x ** 2).sum()

    calls = dict(
        both=compile_timed(jax.value_and_grad(loss), problem["q"], problem)[0],
        forward=compile_timed(functools.partial(planted.solve, **options), problem)[0],
    )
    both, forward = (1e6 * t / len(problem["q"]) for t in best_times(calls, 3).values())
    figures = {"jaxset": both, "over the forward time": both / forward}
    return {"workload": name, "smoothing": smoothing} | figures
