import json
import re
import runpy
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.test_docstrings import EXPORTED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOK = ROOT / "docs/tour.ipynb"


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run_as_printed(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    Path("example.py").write_text(examples(page), encoding="utf-8")
    assert "ht" in runpy.run_path("example.py")
    plt.close("all")
    if page.name == "README.md":
        assert re.fullmatch(r".*301, 30, 40.*1\.50[23].*1\.5075.*", capsys.readouterr().out, re.DOTALL)


def test_the_notebook_runs_and_its_network_follows_the_theory():
    plt.switch_backend("agg")
    names = {}
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert len(plt.get_fignums()) == 4
    plt.close("all")
    assert (names["run"].overlaps.argmax(0)[:12].diff() > 0).all()
    last_lap = names["laps"].overlaps[-100:]  # the text promises lap after lap
    assert (last_lap.amax(0) - last_lap.amin(0)).min() > 0.1
    assert names["values"].real.max().item() == pytest.approx(names["law"].right_edge().item(), rel=0.03)
    assert (names["sample"].overlaps - names["theory"].overlaps).abs().max() < 0.03


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: (.*)", "".join(page.read_text("utf-8") for page in PAGES), re.MULTILINE)
    exported = ["hebbtorch" + name.removeprefix("ht") for name in EXPORTED]
    assert sorted(listed) == sorted(exported)


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "hebbtorch").rglob("__init__.py")
    }
    assert set(listed) == found | {"hebbtorch.conf"}
