"""Run the cases, and keep their table up to date on disk."""

import functools
import json
import os
from collections.abc import Sequence
from pathlib import Path

from bench.device import cases, workers
from bench.device.measure import PEER_MISSES, measure
from bench.timing import shown, table

_PATIENCE = 150  # seconds; the slowest compilation for a GPU takes about one minute
_RESERVE = 5  # seconds, to start and to end the processes


def is_a_fault(row: dict) -> bool:
    """Whether jaxset was wrong, crashed or hung. What happens in a peer is not its fault."""
    return bool(row.get("wrong")) or (
        row.get("end") not in (None, workers.OUT_OF_TIME) and "seconds" not in row
    )


def _peer_cell(found: dict | None, batch: int) -> object:
    if found is None or "seconds" not in found:
        return "" if found is None else "failed" if found else "unfinished"
    time = shown(1e6 * found["seconds"] / batch)
    return time if found["misses"] <= PEER_MISSES else f"{time} ({found['misses']:.0%} off)"


def _cells(row: dict, peers: Sequence[str]) -> dict:
    found, ours = row.get("peers", {}), row.get("seconds")
    right = [a["seconds"] for a in found.values() if a.get("misses", 1) <= PEER_MISSES]
    remarks = [f"{row[k]:,} {k.upper()}" for k in ("wrong", "unsolved") if row.get(k)]
    remarks += [row["end"].replace("|", "/")] if row.get("end") else []
    return {
        "case": row["case"],
        "dtype": row["dtype"],
        "batch": row.get("batch", row["size"]),
        "jaxset": 1e6 * ours / row["batch"] if ours else "",
        **{name: _peer_cell(found.get(name), row.get("batch", 1)) for name in peers},
        "over the fastest": f"{shown(min(right) / ours)}x" if right and not row["wrong"] else "",
        "error": f"{row['error']:.0e}" if "error" in row else "",
        "first call, CPU s": round(row["first"]) if "first" in row else "",
        "answers": "; ".join(remarks) or ("right" if "error" in row else ""),
    }


def page(rows: Sequence[dict]) -> str:
    device = next((row["device"] for row in rows if "device" in row), "No device has answered")
    peers = list(dict.fromkeys(name for row in rows for name in row.get("peers", ())))
    return f"{device}. Microseconds a problem.\n\n{table([_cells(row, peers) for row in rows])}\n"


def run(minutes: float, folder: Path, only: Sequence[str] | None, size: int) -> list[dict]:
    """A dictionary for each row of the table."""
    # The processes share the device's memory, and LAPACK's idle threads would spin.
    os.environ.update(XLA_PYTHON_CLIENT_PREALLOCATE="false", OPENBLAS_NUM_THREADS="1")
    names = only or list(cases.CASES)
    for name in filter(cases.missing, names):
        print(f"{name} is left out, since {cases.missing(name)} is not installed.", flush=True)
    rows = cases.rows([name for name in names if not cases.missing(name)])
    tasks = [workers.Task(functools.partial(measure, **row), row["size"] == "full") for row in rows]
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / "log.txt"
    log.write_text("")
    for index, fields in workers.run(tasks, 60 * minutes - _RESERVE, size, _PATIENCE, log):
        rows[index] |= fields
        (folder / "results.json").write_text(json.dumps(rows, indent=1))
        (folder / "results.md").write_text(page(rows))
        if "end" in fields and fields["end"] != workers.OUT_OF_TIME:
            cells = _cells(rows[index], ())
            print("{case}, {dtype}, batch {batch}: {answers}".format(**cells), flush=True)
    return rows
