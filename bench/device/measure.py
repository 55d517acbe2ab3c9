"""One row of the table: judge and time jaxset, and then each peer."""

import sys
import time
from collections.abc import Callable, Iterable

import jax
import numpy as np

from bench.device import cases, judges, workers
from bench.device.trials import Size
from bench.timing import best_times

PEER_MISSES = 0.01  # the share of a batch that a peer may miss by more than 1e-3, and still count
_TIMING = 0.25  # seconds for which a call is repeated


def _seconds(call: Callable, line: workers.Line) -> float:
    with line.turn():
        (first,) = best_times(dict(call=call), 1).values()
        (rest,) = best_times(dict(call=call), min(int(_TIMING / first), 100)).values()
    return min(first, rest)


def _race(ways: Iterable[Iterable[Callable]], errors: Callable, line: workers.Line) -> dict:
    """The fastest way that is accurate, or else the most accurate. A way's calls grow tighter."""
    found = []
    for calls in ways:
        tried = []
        for call in calls:
            tried.append((float(np.mean(~(errors(call()) <= judges.LIMITS["float32"]))), call))
            if tried[-1][0] <= PEER_MISSES:
                break
        misses, call = min(tried, key=lambda pair: pair[0])
        found.append(dict(misses=misses, seconds=_seconds(call, line)))
    return min(found, key=lambda a: (max(a["misses"], PEER_MISSES), a["seconds"]))


def measure(line: workers.Line, case: str, size: str, dtype: str) -> None:
    print(f"== {case}, {size} batch, {dtype}", file=sys.stderr, flush=True)
    jax.config.update("jax_enable_x64", dtype == "float64")
    device, chosen = jax.devices()[0], cases.CASES[case]
    batch = Size(cases.TRAINING_BATCH, 1)
    if size == "full":
        batch = Size(chosen.distinct, 1 if device.platform == "cpu" else chosen.copies)
    name = f"{device.device_kind} ({device.platform}), jax {jax.__version__}"
    line.send(device=name, batch=batch.distinct * batch.copies)

    trial, began = chosen.trial(batch, dtype), time.process_time()
    result = trial.call()
    line.send(first=time.process_time() - began)
    verdict = trial.judge(result)
    line.send(wrong=verdict.wrong, unsolved=verdict.unsolved, error=verdict.error)
    line.send(seconds=_seconds(trial.call, line))

    found = {}
    for name, ways in trial.rivals.items():
        line.send(peers=found | {name: {}})  # so that a crash is seen to be the peer's
        try:
            found[name] = _race(ways, verdict.errors_of, line)
        except Exception as error:
            found[name] = dict(failure=workers.last_line(error))
    line.send(peers=found)
