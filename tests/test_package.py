"""The package as a whole: its layers, its imports and its docstrings."""

import ast
import inspect
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

import bksens
from bksens.report import Summary

PACKAGE = Path(bksens.__file__).parent


def test_the_layers_keep_to_their_arrows():
    code = "from importlinter import cli; raise SystemExit(cli.lint_imports(no_cache=True))"
    command = [sys.executable, "-X", "utf8", "-c", code]
    run = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, encoding="utf-8")
    assert run.returncode == 0, run.stdout + run.stderr


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count."""
    graph = grimp.build_graph("bksens", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "bksens.errors" in imports["bksens"]
    TopologicalSorter(imports).prepare()  # Raises CycleError, which lists the circle.


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_names(tree):
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                yield name
            case ast.Name(id=name, ctx=ast.Store()):
                yield name
            case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                yield name


def reached_names(tree):
    """Each line and name by which the code reaches into an object other than its own."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=ast.Name(id="self" | "cls") | ast.Call(ast.Name(id="super"))):
                pass
            case ast.Attribute(attr=name) | ast.alias(name=name):
                yield node.lineno, name
            case ast.Call(ast.Name(id="getattr" | "hasattr"), [_, ast.Constant(str(name)), *_]):
                yield node.lineno, name


def private_reads(sources):
    """Where a folder uses a private name that it does not define, and another folder does."""
    trees = {path: ast.parse(text) for path, text in sources.items()}
    # statsmodels' wrapper has an attribute that shares its name with a method of the models.
    owners = defaultdict(set, _results={"interop"})
    for path, tree in trees.items():
        for name in filter(is_private, defined_names(tree)):
            owners[name].add(path.parts[0])
    return [
        f"{path.as_posix()}:{line} {name}"
        for path, tree in trees.items()
        for line, name in sorted(reached_names(tree))
        if name in owners and path.parts[0] not in owners[name]
    ]


def test_no_folder_reads_the_private_names_of_another():
    sources = {
        path.relative_to(PACKAGE): path.read_text(encoding="utf-8")
        for path in PACKAGE.rglob("*.py")
    }
    found = private_reads(sources)
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    "code",
    ["fit._rows", "self.fit._rows = 1", "getattr(fit, '_rows')", "from bksens.one.a import _rows"],
)
def test_each_way_to_a_private_name_is_found(code):
    owner = {Path("one/a.py"): "self._rows = 0"}
    assert private_reads(owner | {Path("two/b.py"): code}) == ["two/b.py:1 _rows"]
    assert private_reads(owner | {Path("one/deeper/b.py"): code}) == []


def test_slow_libraries_wait_until_they_are_used():
    code = "import sys, bksens; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "bksens.results" in loaded
    assert not loaded & {
        "cvxpy",
        "matplotlib",
        "statsmodels",
        "sklearn",
        "scipy.stats",
        "scipy.optimize",
    }


def test_every_public_function_class_and_method_has_a_docstring():
    names = [getattr(bksens, name) for name in bksens.__all__]
    public = [each for each in names if callable(each)]
    public += [Summary, bksens.datasets.load_chong, bksens.datasets.simulate]
    for kind in list(filter(inspect.isclass, public)):
        members = inspect.getmembers(kind, lambda m: inspect.isfunction(m) or inspect.ismethod(m))
        public += [member for name, member in members if not name.startswith("_")]
    assert [each.__qualname__ for each in public if not each.__doc__] == []
