"""Write measured tables into the manual, and the README's rows from them."""

import platform
import re
from pathlib import Path

import jax

from bench.timing import table

ROOT = Path(__file__).parent.parent
_LEAD = "over the fastest"
_BY_HAND = "jaxset's time over that"
# Columns that only the full results have.
_LEFT_OUT = {"error", "errors", "qpax's error", "qpth's error", "over qpax's", "MB", "compile s"}
# The start of a row of the README, its table, a test of that table's rows, and its column.
_HEADLINES = (
    ("QP layers, shared", "models", lambda row: row["matrices"] == "shared", _LEAD),
    ("QP layers, with", "models", lambda row: row["matrices"] == "each", _LEAD),
    ("projections in 2", "race", lambda row: True, _LEAD),
    ("LPs and", "linear", lambda row: True, _LEAD),
    ("sparse problems", "sparse", lambda row: True, _LEAD),
    ("CVXPY layers", "cvxpy", lambda row: True, "JAX over moreau"),
    ("capped sparsemax", "by-hand", lambda row: "attention" in row["layer"], _BY_HAND),
    ("entropic transport", "by-hand", lambda row: "transport" in row["layer"], _BY_HAND),
)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{len(names)} cores of an {names[0]}" if names else platform.processor()


def _replace(path: Path, pattern: str, text: str) -> None:
    path.write_text(
        re.sub(pattern, lambda match: match[1] + text, path.read_text("utf-8")), "utf-8"
    )


def write(name: str, rows: list[dict]) -> None:
    """Replace what stands between this table's markers, if the manual has it."""
    if any("WRONG" in row.values() for row in rows):
        raise ValueError(f"The table {name} has a wrong answer:\n{table(rows)}")
    shown = [{key: a for key, a in row.items() if key not in _LEFT_OUT} for row in rows]
    text = f"\n{table(shown)}\n\n*jax {jax.__version__}, {_processor()}.*\n"
    _replace(ROOT / "docs/performance.md", rf"(<!-- {name} -->\n)(?s:.*?)(?=<!-- end -->)", text)
    for start, source, counts, column in _HEADLINES:
        if source == name:
            ratios = [row[column] for row in rows if counts(row)]
            ratios = [1 / a for a in ratios] if column == _BY_HAND else ratios
            cell = f"{min(ratios):.2g} to {max(ratios):.2g} |"
            _replace(ROOT / "README.md", rf"(?m)^(\| {start}[^|]*\|[^|]*\| ).*$", cell)
