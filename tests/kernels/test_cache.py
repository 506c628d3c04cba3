import os
import subprocess
import sys

import pytest

from hebbtorch.kernels import cache

PROGRAM = """
import sys, torch
from hebbtorch.kernels import layout
from hebbtorch.kernels.packed import Job, pack
job = Job(pack(torch.full((1, 1, 300), 0.5)), layout.PROJECT, torch.zeros(1, 1, dtype=torch.long))
print(round(job(given=torch.ones(1, 300)).item(), 5), "numba" in sys.modules)
"""


def test_processes_that_start_together_compile_and_later_ones_only_load(tmp_path):
    def start():
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
        return subprocess.Popen([sys.executable, "-c", PROGRAM], stdout=-1, stderr=-1, **options)

    together = [process.communicate(timeout=200) for process in [start(), start()]]
    assert ("0.5 True\n", "Compiling hebbtorch's kernels. This takes some seconds, once.\n") in together
    assert all(printed.startswith("0.5") for printed, _ in together)
    assert [path.suffix for path in tmp_path.iterdir()] == [".kernel"]
    assert start().communicate(timeout=200) == ("0.5 False\n", "")


@pytest.fixture
def compile_quickly(monkeypatch, tmp_path):
    """An install in which nothing can be written, and a compiler that returns at once."""

    class Machine:
        def emit_object(self, module):
            return b"machine code"

    (tmp_path / "install").write_text("a file, since permissions do not bind root")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "install")
    monkeypatch.setattr("hebbtorch.kernels.loops.build.translate", lambda *_: None)
    cache._announce.cache_clear()
    return lambda: cache._compile("floats", "a.kernel", Machine())


def test_a_read_only_install_keeps_its_kernels_in_the_users_cache(compile_quickly, tmp_path):
    assert compile_quickly() == cache._read("a.kernel") == b"machine code"
    assert os.listdir(tmp_path / "home/hebbtorch") == ["a.kernel"]


def test_with_nowhere_to_write_the_run_goes_on_and_names_the_remedy(compile_quickly, tmp_path, capsys):
    (tmp_path / "home").write_text("")
    assert compile_quickly() == b"machine code"
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


@pytest.mark.parametrize("damage", [lambda code: code[:-1], lambda code: code[:-1] + b"!", lambda code: b""])
def test_a_damaged_file_counts_as_missing(compile_quickly, tmp_path, damage):
    compile_quickly()
    path = tmp_path / "home/hebbtorch/a.kernel"
    path.write_bytes(damage(path.read_bytes()))
    assert cache._read("a.kernel") is None


def test_an_edit_to_any_loop_asks_for_other_code(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    (tmp_path / "loops").mkdir()
    names = set()
    for text in ("x = 1", "x = 2"):
        (tmp_path / "loops/helper.py").write_text(text)
        names.add(cache._fingerprint())
    assert len(names) == 2
