"""Race other solvers on the problems that people put in models. Times are microseconds each."""

import dataclasses
import functools
import time

import jax
import numpy as np

import jaxset
from bench import peers
from bench.forms import is_own, one_sided
from bench.timing import best_times, compile_timed, megabytes
from jaxset._batch import tuning
from problems import planted, workloads

IN_A_SCAN = ("safety_filter", "unmixing", "control")
FIRST_CALLS = ("learned_solver", "capped_simplex", "portfolio_each", "safety_filter")
CLOSED_OVER = ("learned_solver", "large_solver", "large_portfolio")
_SAMPLE = 2**21  # a peer, whose time is in proportion to the batch, gets this over n^2 problems


def solve(problem: dict) -> jaxset.Solution:
    return planted.solve(problem, projection="P" not in problem)


def _draw(name: str, **sizes: int) -> dict:
    return workloads.ALL[name](np.random.default_rng(0), **sizes)


@functools.cache
def _forward(name: str) -> tuple:
    """The compiled call, which several tables share, and the seconds that its first call took."""
    return compile_timed(solve, _draw(name))


@functools.cache
def _reference(name: str) -> np.ndarray:
    return peers.reference(_draw(name))


def _sample(problem: dict) -> dict:
    count = max(_SAMPLE // problem["q"].shape[-1] ** 2, 8)
    return {key: a[:count] if is_own(key, a) else a for key, a in problem.items()}


def _best_moreau(problem: dict, wanted: np.ndarray) -> dict:
    """The faster of its solvers that is within 1e-3, if either is."""
    calls = (peers.with_moreau(problem, solver) for solver in ("active_set", "ipm"))
    call = peers.fastest(calls, lambda x: np.abs(x - wanted).max() <= 1e-3)
    return dict(moreau=call) if call else {}


def _qpax_first_call(name: str) -> float:
    return compile_timed(peers.qpax_with_equalities, *one_sided(_draw(name)))[1]


def race(name: str) -> dict:
    problem = _draw(name)
    sample, (batch, n) = _sample(problem), problem["q"].shape
    ours, first_call = _forward(name)
    solution, wanted = ours(), _reference(name)
    error = float(np.abs(solution.x - wanted).max())
    right = solution.ok.all() and error <= (1e-8 if jax.config.jax_enable_x64 else 1e-3)
    others = dict(DAQP=peers.with_daqp(sample)) | _best_moreau(sample, wanted[: len(sample["q"])])
    seconds = best_times(dict(jaxset=ours) | others, 5)
    mine, theirs = (
        1e6 * seconds["jaxset"] / batch,
        {k: 1e6 * seconds[k] / len(sample["q"]) for k in others},
    )
    return {
        "workload": name,
        "n": n,
        "matrices": "shared" if workloads.ALL[name] in workloads.SHARED else "each",
        "batch": batch,
        "jaxset": mine,
        "DAQP": theirs["DAQP"],
        "moreau": theirs.get("moreau", "inexact"),
        "over the fastest": min(theirs.values()) / mine if right else "WRONG",
        "error": f"{error:.0e}",
        "compile s": first_call,
        "over qpax's": first_call / _qpax_first_call(name),
        "MB": megabytes(ours),
    }


def first_call(name: str) -> dict:
    """A value with its gradient: outside jit, then with a shorter batch, and under jit."""

    def loss(q: jax.Array, problem: dict) -> jax.Array:
        return (solve(problem | dict(q=q)).x ** 2).sum()

    def seconds(problem: dict) -> float:
        start = time.perf_counter()
        jax.block_until_ready(jax.value_and_grad(loss)(problem["q"], problem))
        return time.perf_counter() - start

    problem = jax.device_put(_draw(name))
    count = len(problem["q"]) * 3 // 4 - 1
    fewer = {key: a[:count] if is_own(key, a) else a for key, a in problem.items()}
    jax.clear_caches()
    first, shorter = seconds(problem), seconds(fewer)
    whole, under_jit = compile_timed(jax.value_and_grad(loss), problem["q"], problem)
    with tuning.in_a_chunk(has_fallback=False):
        quick = compile_timed(jax.value_and_grad(loss), problem["q"], problem)[0]
    calls = dict(outside=lambda: jax.block_until_ready(solve(problem)), inside=_forward(name)[0])
    calls["outside"]()
    outside, inside = best_times(calls).values()
    kernels = [call.compiled.as_text().count(" fusion(") for call in (quick, whole)]
    return {
        "workload": name,
        "outside jit, s": first,
        "another batch size, s": shorter,
        "under jit, s": under_jit,
        "qpax's solve under jit, s": _qpax_first_call(name),
        "kernels without and with the fallbacks": "{}, {}".format(*kernels),
        "later solves' speed over jit's": inside / outside,
    }


def gradients(name: str) -> dict:
    """The value and its gradient in q."""
    problem = _draw(name)
    sample, loss = _sample(problem), lambda q, rest: (solve(rest | dict(q=q)).x ** 2).sum()
    calls = dict(
        both=compile_timed(jax.value_and_grad(loss), problem["q"], problem)[0],
        forward=_forward(name)[0],
        DAQP=peers.with_daqp(sample),
    )
    both, forward, theirs = best_times(calls, 5).values()
    each, theirs = both / len(problem["q"]), theirs / len(sample["q"])
    figures = {"over the forward time": both / forward, "speed over DAQP's forward": theirs / each}
    return {"workload": name, "jaxset": 1e6 * each} | figures


def closed_over(name: str) -> dict:
    """With the shared arrays as constants of the program, and not as its arguments."""
    problem = _draw(name)
    own = {key: a for key, a in problem.items() if is_own(key, a)}
    constant, usual = compile_timed(lambda own: solve(problem | own), own)[0], _forward(name)[0]
    is_right = constant().ok.all() and np.abs(constant().x - usual().x).max() <= 1e-9
    mine, theirs = best_times(dict(constant=constant, usual=usual), 9).values()
    gain = {"speed over the usual call": theirs / mine if is_right else "WRONG"}
    return {"workload": name, "jaxset": 1e6 * mine / len(problem["q"])} | gain


def float32(name: str) -> dict:
    problem = _draw(name)
    with planted.enable_x64(False):
        call = compile_timed(solve, problem)[0]
        solution, (seconds,) = jax.device_get(call()), best_times(dict(jaxset=call), 5).values()
    ok = solution.status == jaxset.Status.OPTIMAL
    error = np.abs(solution.x - _reference(name))[ok].max()
    figures = {"not OPTIMAL": int((~ok).sum()), "error": f"{error:.0e}"}
    return {"workload": name, "jaxset": 1e6 * seconds / len(ok)} | figures


def _spoilt(problem: dict) -> dict[str, dict]:
    """The batch with one problem that is not valid, and with one that has no point, if it can."""
    found = {"NaN": problem | dict(q=problem["q"].copy())}
    found["NaN"]["q"][1, 0] = np.nan
    if "h" in problem and is_own("h", problem["h"]):
        found["empty"] = problem | dict(h=problem["h"].copy())
        found["empty"]["h"][1] = -1e3
    return found


def tenfold(name: str) -> dict:
    """Ten times the batch, and then the usual one with a bad problem in it."""
    problem, usual = _draw(name), _forward(name)[0]
    large = compile_timed(solve, _draw(name, batch=10 * len(problem["q"])))[0]
    bad = {
        k: dataclasses.replace(usual, arguments=jax.device_put((p,)))
        for k, p in _spoilt(problem).items()
    }
    seconds = best_times(dict(usual=usual, large=large) | bad, 3)
    growth = {
        "time": seconds["large"] / seconds["usual"],
        "memory": megabytes(large) / megabytes(usual),
    }
    worst = max(seconds[kind] for kind in bad) / seconds["usual"]
    return {"workload": name, **growth, "MB": megabytes(large), "time with a bad problem": worst}


def empty_regions() -> dict:
    """The time of a batch of portfolios, in some of which the caps leave no room for the budget."""
    problem = _draw("large_portfolio")
    order = np.random.default_rng(0).permutation(count := len(problem["q"]))

    def with_empty(empty: int) -> dict:
        return problem | dict(h=np.where(order[:, None] < empty, 0.19, problem["h"]))

    usual = compile_timed(solve, with_empty(0))[0]
    calls = {"none": usual}
    for name, empty in {"one": 1, "a tenth": count // 10, "half": count // 2}.items():
        calls[name] = dataclasses.replace(usual, arguments=jax.device_put((with_empty(empty),)))
        assert np.array_equal(calls[name]().status, order < empty)
    seconds = best_times(calls, 5)
    return {"workload": "large_portfolio"} | {k: t / seconds["none"] for k, t in seconds.items()}


def in_a_scan(name: str) -> dict:
    """One problem for each step, as in a simulation."""
    problem = _draw(name, batch=512)

    def run(problem: dict) -> jaxset.Solution:
        own = {key: a for key, a in problem.items() if is_own(key, a)}
        return jax.lax.map(lambda one: solve(problem | one), own)

    ours = compile_timed(run, problem)[0]
    ours().raise_on_failure()
    mine, theirs = (
        1e6 * t / 512 for t in best_times(dict(a=ours, b=peers.with_daqp(problem))).values()
    )
    return {"workload": name, "jaxset": mine, "DAQP": theirs, "over DAQP": theirs / mine}
