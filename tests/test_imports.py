"""Imports run one way, and heavy libraries load only when they are needed."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "hebbtorch"
DIRECT = {
    "kernels": [],
    "couplings": ["kernels"],
    "cells": ["kernels", "couplings"],
    "model": ["cells", "couplings"],
    "spectra": ["model"],
    "solvers": ["kernels"],
    "dynamics": ["kernels", "model", "spectra", "solvers"],
    "theory": ["model"],
    "meanfield": ["model", "dynamics", "theory"],
    "analysis": ["kernels", "model", "spectra", "solvers", "dynamics", "meanfield"],
    "nn": ["model", "dynamics", "theory"],
    "reading": [],
    "series": ["model", "spectra", "theory"],
    "runs": [],
    "plots": [],
}
HELPERS = {path.stem for path in PACKAGE.glob("_[a-z]*.py")}


def imported(path):
    """Dotted names, less those that are imported for annotations alone."""

    def visit(node):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            for child in ast.iter_child_nodes(node):
                yield from visit(child)

    return list(visit(ast.parse(path.read_text(encoding="utf-8"))))


def ours(path):
    return {[*name.split("."), "the root"][1] for name in imported(path) if name.split(".")[0] == "hebbtorch"}


def sources(*packages):
    return [path for package in packages for path in (PACKAGE / package).rglob("*.py")]


def test_the_table_names_every_package():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*DIRECT, "app"}


@pytest.mark.parametrize("package", DIRECT)
def test_a_package_imports_only_those_below_it(package):
    allowed = {package, *DIRECT[package], *HELPERS}
    if "model" in allowed:  # a network hands out its cell and its coupling, so its users may name those
        allowed |= {"cells", "couplings"}
    assert {name for path in sources(package) for name in ours(path)} <= allowed


def test_the_helpers_import_no_package_and_the_root_no_command():
    assert {name for helper in HELPERS for name in ours(PACKAGE / f"{helper}.py")} <= HELPERS
    assert not ours(PACKAGE / "__init__.py") & {"app", "plots"}


def test_only_the_loops_import_numba():
    users = [path for path in sources("") if any(name.startswith("numba") for name in imported(path))]
    assert {path.parent.relative_to(PACKAGE).as_posix() for path in users} == {"kernels/loops"}


def test_no_code_above_the_model_knows_the_kinds_of_coupling():
    interface = tuple(f"hebbtorch.couplings.{name}." for name in ("base", "factors", "products", "iterative"))
    for path in sources("spectra", "dynamics", "analysis", "theory", "meanfield", "nn", "series", "app"):
        named = [name for name in imported(path) if name.startswith("hebbtorch.couplings")]
        assert all(name.startswith(interface) for name in named), path
        text = path.read_text(encoding="utf-8")
        assert not re.search(
            r"\b(net|coupling|factors)\._|isinstance\((self\.)?(coupling|factors)\b", text
        ), path


def test_no_code_above_the_cells_asks_which_cell_it_has():
    """The command must say what its theories cover, and `net.form` must answer."""
    asking = r"\.form\b|\bis_plain\(|isinstance\([^)]*\b(Current|Rate|Leaky|Wrapper|Adapting|Filtered|Depressing)\b"
    above = sources("model", "spectra", "solvers", "dynamics", "analysis", "nn", "app")
    found = {
        path.relative_to(PACKAGE).as_posix() for path in above if re.search(asking, path.read_text("utf-8"))
    }
    assert found == {"model/network.py", "app/build.py", "app/laws.py", "app/schema.py"}


def loaded_by(program, folder):
    words = [sys.executable, "-c", f"{program}\nimport sys\nprint(*sys.modules)"]
    return set(subprocess.run(words, cwd=folder, check=True, capture_output=True, text=True).stdout.split())


def test_importing_and_a_small_run_load_nothing_heavy(tmp_path):
    program = """
import hebbtorch as ht
net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 1000, 0.02, batch=3, seed=0)
ht.simulate(net, net.patterns[:, 0], 0.5)"""
    heavy = {"hydra", "tensorboard", "matplotlib", "pandas", "numba", "llvmlite", "scipy.linalg", "sympy"}
    assert not heavy & loaded_by(program, tmp_path)


def test_a_job_without_plots_loads_no_matplotlib(tmp_path):
    program = """
import sys
from hebbtorch.app.main import main
sys.argv[1:] = "network.neurons=200 network.alpha=0.05 task.duration=0.05 plots=false".split()
main()"""
    assert not {"matplotlib", "pandas", "numba", "sympy"} & loaded_by(program, tmp_path)
