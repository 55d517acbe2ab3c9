"""Read a program compiled for a GPU, and add up what one call of it launches, moves and computes.

The times are estimates from the constants below. Nothing here has been checked on a GPU.
"""

import collections
import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from bench.compilers import T4
from bench.trip_counts import LABEL, Counts

LAUNCH = 5e-6  # seconds for each kernel
WAIT = 20e-6  # for each test whose outcome the host must read
BANDWIDTH = 0.75 * T4["memory_bandwidth"]
PEAK = 2e9 * T4["core_count"] * T4["fpus_per_core"] * T4["clock_rate_ghz"]  # float32 operations
# The share of the peak that each kind of kernel reaches.
FUSED, PRODUCT, FACTORISATION = 0.25, 0.5, 0.05
PANEL = 32  # a factorisation or a triangular solve launches two kernels for this many columns

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_FREE |= {"opt-barrier", "add-dependency", "copy-done", "async-done"}
_MOVES = _FREE | {
    "broadcast",
    "reshape",
    "transpose",
    "slice",
    "concatenate",
    "pad",
    "copy",
    "iota",
}
_MOVES |= {"dynamic-slice", "dynamic-update-slice", "gather", "reverse", "bitcast-convert"}
_PARTLY_READING = ("slice", "dynamic-slice", "gather")
_LINE = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b(pred|bf16|[fsuc]\d+)\[([\d,]*)\]")


class Line(NamedTuple):
    name: str
    type: str
    kind: str
    operands: list[str]
    settings: str

    @property
    def shape(self) -> list[int]:
        """Of the first result."""
        found = _ARRAY.search(self.type)
        return [int(size) for size in found[2].split(",") if size] if found else []

    @property
    def bytes(self) -> int:
        """Of all results but a library's workspace."""
        return sum(
            math.prod(int(size) for size in shape.split(",") if size)
            * (1 if dtype == "pred" else int(dtype.lstrip("bfsuc")) // 8)
            for dtype, shape in _ARRAY.findall(self.type)
            if not (dtype == "s8" and self.kind == "custom-call")
        )

    def setting(self, pattern: str) -> str | None:
        found = re.search(pattern, self.settings)
        return found and found[1]


Computation = dict[str, Line]


@dataclasses.dataclass
class Cost:
    launches: float = 0
    waits: float = 0
    bytes: float = 0
    operations: float = 0
    seconds: float = 0

    def add(self, other: "Cost", times: float) -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + times * value)


def _kernel(moved: float, operations: float = 0, share: float = FUSED, launches: int = 1) -> Cost:
    running = max(moved / BANDWIDTH, operations / (share * PEAK))
    return Cost(launches, 0, moved, operations, launches * LAUNCH + running)


def _parse(text: str) -> tuple[dict[str, Computation], str]:
    computations, entry = {}, ""
    for row in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", row):
            lines = computations[header[2]] = {}
            entry = header[2] if header[1] else entry
        elif found := _LINE.match(row):
            _, name, type_, kind, operands, settings = found.groups()
            lines[name] = Line(
                name, type_, kind, re.findall(r"%([^\s,]+)", operands), settings or ""
            )
    return computations, entry


def _operations(line: Line, around: Computation) -> int:
    if line.kind in _MOVES:
        return 0
    first = around[line.operands[0]].shape if line.operands else []
    if line.kind == "dot":
        axes = line.setting(r"lhs_contracting_dims=\{([\d,]*)\}").split(",")
        return 2 * math.prod(line.shape) * math.prod(first[int(axis)] for axis in axes if axis)
    if line.kind == "reduce":
        return math.prod(first) * len(line.operands) // 2
    if line.kind == "reduce-window":
        return math.prod(line.shape) * math.prod(
            map(int, line.setting(r"size=([\dx]+)").split("x"))
        )
    return math.prod(around[line.operands[-1]].shape if line.kind == "scatter" else line.shape)


def _fusion(line: Line, body: Computation) -> Cost:
    """Each array is read or written once, and only in the part that is sliced or updated."""
    users = collections.defaultdict(list)
    for inner in body.values():
        for operand in inner.operands:
            users[operand].append(inner)

    def read(array: Line) -> int:
        parts = []
        for user in users[array.name]:
            first = user.operands[0] == array.name
            if user.kind == "bitcast":
                parts.append(read(user))
            elif not (first and user.kind in ("dynamic-update-slice", "scatter")):
                parts.append(user.bytes if first and user.kind in _PARTLY_READING else array.bytes)
        return min(sum(parts), array.bytes)

    root = list(body.values())[-1]
    written = 0
    for result in [body[name] for name in root.operands] if root.kind == "tuple" else [root]:
        result = body[result.operands[0]] if result.kind == "bitcast" else result
        part = {"dynamic-update-slice": 1, "scatter": -1}.get(result.kind)
        written += result.bytes if part is None else body[result.operands[part]].bytes
    moved = written + sum(read(a) for a in body.values() if a.kind == "parameter")
    share = PRODUCT if any(inner.kind == "dot" for inner in body.values()) else FUSED
    return _kernel(moved, sum(_operations(inner, body) for inner in body.values()), share)


def _library(line: Line, around: Computation, moved: int) -> Cost:
    target, first = line.setting(r'custom_call_target="([^"]+)"'), around[line.operands[0]].shape
    if "matmul" in target or "gemm" in target:
        axes = re.findall(r"\d+", line.setting(r'lhs_contracting_dimensions":\[([^]]*)\]'))
        operations = 2 * math.prod(line.shape) * math.prod(first[int(axis)] for axis in axes)
        return _kernel(moved, operations, PRODUCT)
    if "cub" in target.lower().replace("cublas", ""):  # a radix sort or a scan
        return _kernel(4 * moved, launches=4)
    n, entries = first[-1], math.prod(first)
    panels = 2 * -(-n // PANEL)
    if "triangularSolve" in target:  # a batch also needs its arrays of pointers
        return _kernel(
            moved, n * math.prod(line.shape), FACTORISATION, panels + 2 * (entries > n * n)
        )
    if "potrf" in target or "getrf" in target:
        operations = entries * n / (3 if "potrf" in target else 1.5)
        return _kernel(moved, operations, FACTORISATION, panels + (entries > n * n))
    if "syev" in target:  # the reduction to a tridiagonal matrix goes column by column
        return _kernel(n * moved / 6, 9 * entries * n, FACTORISATION, 4 * n)
    if "lu_pivots" in target:
        return _kernel(moved)
    raise ValueError(f"The cost of the library call {target} is not known.")


def _label(line: Line) -> int | None:
    found = line.setting(rf'op_name="[^"]*{LABEL}(\d+)\)+/(?:while|cond)"')
    return None if found is None else int(found)


def _called(line: Line) -> list[str]:
    """A loop's test and body, a conditional's branches in order, or what a call calls."""
    if listed := line.setting(r"branch_computations=\{([^}]*)\}"):
        return re.findall(r"%([^\s,]+)", listed)
    keys = ("condition", "body", "false_computation", "true_computation", "to_apply", "calls")
    return [name for key in keys if (name := line.setting(rf"\b{key}=%([^\s,]+)"))]


def launched(text: str, counts: Counts) -> Iterator[tuple[Line, float, Cost]]:
    """Each kernel, library call and test of a program, how often it runs, and its cost."""
    computations, entry = _parse(text)

    def runs(label: int, outcome: int, per: list[int]) -> float:
        """For each time that it is reached. A function that is called twice has one label."""
        return counts[label, outcome] / max(sum(counts[label, other] for other in per), 1)

    def walk(name: str, times: float) -> Iterator[tuple[Line, float, Cost]]:
        around = computations[name]
        for line in around.values() if times else ():
            called, label = _called(line), _label(line)
            if line.kind == "while" and (known := line.setting(r'known_trip_count":\{"n":"(\d+)')):
                yield from walk(called[1], times * int(known))
            elif line.kind in ("while", "conditional") and label is None:
                raise ValueError(f"{line.name} has no label: {line.settings[:300]}")
            elif line.kind == "while":
                trips = runs(label, 1, [0])
                yield line, times * (trips + 1), Cost(waits=1, seconds=WAIT)
                yield from walk(called[0], times * (trips + 1))
                yield from walk(called[1], times * trips)
            elif line.kind == "conditional":
                yield line, times, Cost(waits=1, seconds=WAIT)
                for index, branch in enumerate(called):
                    yield from walk(branch, times * runs(label, index, list(range(len(called)))))
            elif line.kind in ("call", "async-start"):
                yield from walk(called[0], times)
            elif line.kind == "fusion":
                yield line, times, _fusion(line, computations[called[0]])
            elif line.kind not in _FREE:
                moved = line.bytes + sum(around[operand].bytes for operand in line.operands)
                if line.kind == "custom-call":
                    yield line, times, _library(line, around, moved)
                elif line.kind == "sort":  # a bitonic sort passes over long arrays several times
                    passes = max(math.ceil(math.log2(max(line.shape) / 2048 + 1)), 1) ** 2
                    yield line, times, _kernel(passes * moved, launches=passes)
                else:
                    yield line, times, _kernel(moved, _operations(line, around))

    return walk(entry, 1)


def total(text: str, counts: Counts) -> Cost:
    cost = Cost()
    for _, times, each in launched(text, counts):
        cost.add(each, times)
    return cost
