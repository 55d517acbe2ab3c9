"""The package keeps the layout that docs/code.md describes."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "jaxset"


def imports(path):
    """The dotted name of everything that a file imports, wherever in the file it does so."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def stages():
    """The place of each file or folder in the table of docs/code.md."""
    folders = (ROOT / "docs/code.md").read_text("utf-8").split("## Folders")[1]
    table = re.search(r"(^\|.*\n)+", folders, re.MULTILINE)[0]
    cells = [line.split("|")[1] for line in table.splitlines()[2:]]
    return {name: i for i, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}


def test_no_import_runs_up_the_list():
    places = stages()
    assert set(places) == {path.stem for path in PACKAGE.glob("_[a-z]*")}
    for path in PACKAGE.glob("**/*.py"):
        place = places.get(path.relative_to(PACKAGE).parts[0].removesuffix(".py"), -1)
        used = [name.split(".")[1] for name in imports(path) if name.startswith("jaxset.")]
        assert not [name for name in used if places[name] < place], path


def test_few_files_lie_loose_and_each_folder_says_what_it_holds():
    assert len(list(PACKAGE.glob("_[a-z]*.py"))) <= 8
    for path in PACKAGE.glob("*/__init__.py"):
        assert ast.get_docstring(ast.parse(path.read_text("utf-8"))), path


def test_the_benchmarks_stand_without_the_tests():
    for path in (*ROOT.glob("bench/**/*.py"), *ROOT.glob("problems/*.py")):
        assert not [name for name in imports(path) if name.split(".")[0] == "tests"], path
